"""A Bench as the text of a bench file."""

from typing import Any

import tomli_w

from hil.array.interface import NODES
from hil.bench.array_kind import SHAPE_KEYS
from hil.bench.load import bench_tables
from hil.bench.schema import BENCH_VERSION, Bench


def bench_text(bench: Bench) -> str:
    """TOML that loads to the same bench, with most defaults left out."""
    changed = _changes(bench_tables(bench), bench_tables(Bench()))
    for node in NODES:
        if (array := bench.node(node).array).table:  # which has other defaults
            changed[node]["array"] |= {key: getattr(array, key) for key in SHAPE_KEYS}
    return tomli_w.dumps({"version": BENCH_VERSION, **changed})


def _changes(value: Any, default: object) -> Any:
    if isinstance(value, list):
        return [_changes(item, None) for item in value]
    if not isinstance(value, dict):
        return value
    defaults = default if isinstance(default, dict) else {}
    return {
        key: _changes(item, defaults.get(key))
        for key, item in value.items()
        if item is not None and item != defaults.get(key)
    }
