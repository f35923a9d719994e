"""From a bench file to a Bench, and back."""

import os
import re
import tomllib
from collections.abc import Collection, Mapping
from functools import cache
from pathlib import Path
from typing import Any, cast

import msgspec
from msgspec import inspect

from hil.array.interface import NODES
from hil.bench.array_schema import SHAPE_KEYS, TABLE_KEYS, ArraySettings, fit_to_table
from hil.bench.schema import BENCH_VERSION, Bench
from hil.bench.tidy import plain, tidy_table
from hil.errors import InputError
from hil.files.text import read_text
from hil.limits import MAX_AXIS_ELEMENTS, MAX_BENCH_BYTES

BenchSource = Bench | Mapping[str, Any] | str | os.PathLike[str] | None

# Top-level tables that apply to both nodes; a node's own table overrides them key by key.
_SHARED_TABLES = ("array", "frontend", "part")


def load_bench(source: BenchSource = None, overrides: Mapping[str, Any] | None = None) -> Bench:
    """Load a bench file, a mapping laid out like one, or the default bench.

    `overrides` maps dotted keys, such as "sim.snr_db", to new values. None restores a default.
    """
    if isinstance(source, Bench):
        bench = source
    elif source is None or isinstance(source, Mapping):
        bench = _convert(source or {}, "The bench", Path.cwd())
    else:
        path = Path(source)
        bench = _convert(_parse(path), str(path), path.absolute().parent)
    if not overrides:
        return bench
    tables = bench_tables(bench)
    touched: dict[str, dict[str, bool]] = {node: {} for node in NODES}
    for key, value in overrides.items():
        parts = [part.strip() for part in key.split(".")]
        parts[:2] = map(plain, parts[:2])  # deeper ones may be a user's own options
        for root in [tables[node] for node in NODES] if parts[0] in _SHARED_TABLES else [tables]:
            _assign(root, parts, value)
        for node in NODES:
            own = parts[0] == node
            if parts[own : own + 1] == ["array"] and len(parts) > own + 1:
                touched[node][plain(parts[own + 1])] = own
    yielding = {
        f"{node}.array.{key}"
        for node in NODES
        for key in _make_way(tables.get(node), bench.node(node).array, touched[node])
    }
    return _convert(tables, f"The override of {', '.join(overrides)}", Path.cwd(), yielding)


def _make_way(node: object, before: ArraySettings, touched: Mapping[str, bool]) -> set[str]:
    """Clear what overrides of `responses` or `beams` outdate, and return the keys that yield.

    `touched` has the overridden keys of the node's array: True for those set for it alone.
    """
    array = node.get("array") if isinstance(node, dict) else None
    if not isinstance(array, dict):
        return set()
    untouched = set(SHAPE_KEYS) - set(touched)
    if changed := [key for key in TABLE_KEYS if key in touched]:
        stale = {"ny", "nz"} if before.table and not array.get("responses") else set()
        if any(array.get(key) for key in changed):
            stale |= {*TABLE_KEYS, "scan_deg"} if array.get("beams") else {"beams"}
            # Four faces were the default, or the old table's.
            stale |= {"faces"} if before.faces == 4 or before.table else set()
        elif not any(getattr(before, key) for key in changed):
            stale = set()
        else:
            stale |= {"faces", "scan_deg", "ny", "nz"}
        if "responses" in changed and array.get("responses"):
            stale.discard("scan_deg")
        for key in stale - set(touched):
            array.pop(key, None)
    if array.get("beams"):
        return untouched | {k for k in ("ny", "nz") if touched.get("beams") or not touched.get(k)}
    return untouched


def bench_tables(bench: Bench) -> dict[str, Any]:
    """Every key with its value, as plain data that `load_bench` accepts."""
    return cast("dict[str, Any]", msgspec.json.decode(msgspec.json.encode(bench, enc_hook=str)))


def _assign(table: dict[str, Any], parts: list[str], value: object) -> None:
    for part in parts[:-1]:
        inner = {} if table.get(part) is None else table[part]
        if not isinstance(inner, Mapping):
            raise InputError(f"Cannot set {'.'.join(parts)}: {part} is not a table. Set it whole.")
        table[part] = dict(inner)  # a copy, since it may be an earlier override's own value
        table = table[part]
    if value is None and parts[-1] in table:
        del table[parts[-1]]
    else:
        table[parts[-1]] = value


def _parse(path: Path) -> dict[str, Any]:
    text = read_text(path, "bench file", MAX_BENCH_BYTES).replace("\N{NO-BREAK SPACE}", " ")
    try:
        return tomllib.loads(text)
    except (ValueError, RecursionError) as error:
        place = re.search(r"line (\d+)", str(error))
        line = text.split("\n")[int(place[1]) - 1].strip()[:120] if place else ""
        raise InputError(
            f"{path} is not valid TOML: {error}. {f'The line is: {line}. ' if line else ''}"
            'Write key = value, with "straight quotes" round text, points in decimals, '
            "forward slashes in paths, and # before comments."
        ) from error


@cache
def _top_level() -> tuple[inspect.StructType, dict[str, inspect.Type]]:
    struct = cast("inspect.StructType", inspect.type_info(Bench))
    types = {field.name: field.type for field in struct.fields}
    node = cast("inspect.StructType", types["alice"])
    return struct, {f.name: f.type for f in node.fields if f.name in _SHARED_TABLES} | types


def _convert(
    source: Mapping[str, Any], origin: str, folder: Path, yielding: Collection[str] = ()
) -> Bench:
    struct, types = _top_level()
    version = source.get("version", BENCH_VERSION)
    if isinstance(version, int) and version != BENCH_VERSION:
        raise InputError(
            f"{origin}: version is {version!r}, and this release reads version {BENCH_VERSION}. "
            "Upgrade qupa-hil, or correct the key."
        )
    inherited: set[str] = set()
    try:
        tables: dict[str, Any] = tidy_table(source, types, "", folder, struct)
        inherited = _share(tables)
        for node in NODES:
            _fit(tables[node]["array"], f"{node}.array", inherited, yielding)
        return msgspec.convert(tables, Bench, dec_hook=_to_path)
    except (ValueError, RecursionError, msgspec.ValidationError) as error:
        raise InputError(f"{origin}: {_explain(str(error), inherited)}.") from error


def _fit(array: object, key: str, inherited: set[str], yielding: Collection[str]) -> None:
    """A node's own table of responses or beams outranks the array that it would inherit."""
    if not isinstance(array, dict):
        return
    for name in ("ny", "nz"):
        grid = not any(map(array.get, TABLE_KEYS))
        if grid and isinstance(array.get(name), int) and array[name] > MAX_AXIS_ELEMENTS:
            raise ValueError(f"Expected int <= {MAX_AXIS_ELEMENTS} - at `$.{key}.{name}`")
    shared = {name for name in array if f"{key}.{name}" in inherited}
    soft = {name for name in SHAPE_KEYS if f"{key}.{name}" in yielding}
    if any(array.get(name) and name not in shared for name in TABLE_KEYS):
        for name in shared & {*TABLE_KEYS, *["scan_deg"] * ("responses" in shared)}:
            del array[name]
        # No override is ever inherited, so this tells a file's keys from overridden ones.
        soft |= shared | ({"ny", "nz"} if array.get("beams") and not yielding else set())
    elif array.get("beams"):
        soft |= shared & {"ny", "nz"}
    try:
        fit_to_table(array, soft)
    except ValueError as error:
        raise ValueError(f"{error} - at `$.{key}`") from error


def _share(tables: dict[str, Any]) -> set[str]:
    """Move the shared tables into the nodes. Return the keys that a node did not set itself."""
    inherited = set()
    for name in _SHARED_TABLES:
        shared = tables.pop(name, {})
        for node in NODES:
            own = tables.setdefault(node, {})
            if not all(isinstance(t, dict) for t in (shared, own)):
                raise ValueError(f"{name} and {node} must be tables. Write [{name}] or [{node}]")
            if name not in own:
                inherited.add(f"{node}.{name}")
            if isinstance(own.setdefault(name, {}), dict):
                inherited |= {f"{node}.{name}.{key}" for key in shared if key not in own[name]}
                own[name] = shared | own[name]
    return inherited


def _to_path(type_: type, value: object) -> Path:
    if not isinstance(value, str):
        raise ValueError("Expected a path in quotes")
    return Path(value)


def _explain(message: str, inherited: set[str]) -> str:
    """Put the key first, as the user wrote it."""
    match = re.fullmatch(r"(.*) - at `\$\.(.*)`", message, re.DOTALL)
    if not match:
        return message
    problem, key = match.groups()
    if key in inherited:
        key = key.split(".", 1)[1]
    if problem.startswith(("Expected", "Object missing", "Invalid", "Number")):
        problem = problem.replace(" | null", "").replace("`", "").replace("object", "a table")
        problem = f"{problem[0].lower()}{problem[1:]}. Correct it; see docs/bench-file.md"
    return f"{key}: {problem}"
