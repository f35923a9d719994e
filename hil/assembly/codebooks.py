"""The codebook that a bench file asks for."""

import os
from contextlib import suppress
from functools import lru_cache
from pathlib import Path

from hil.array.interface import NODES, Node
from hil.beams.codebook import Codebook
from hil.beams.geometry import Panel
from hil.beams.narrow import narrow_beams
from hil.beams.phase_only import DESIGN_VERSION, phase_only_beams
from hil.beams.tree import BeamTree
from hil.beams.wide import least_squares_beams
from hil.bench.load import BenchSource, load_bench
from hil.bench.schema import Bench, CodebookSettings, Design
from hil.errors import InputError


def build_codebook(bench: BenchSource = None, node: Node = "alice") -> Codebook:
    """One node's codebook."""
    bench = load_bench(bench)
    panel, tree = bench.panel(node), bench.tree(node)
    if bench.codebook.file:
        return Codebook.load(bench.codebook.file, panel, tree)
    return _design(panel, tree, bench.design, bench.codebook)


def build_codebooks(bench: Bench) -> dict[Node, Codebook]:
    return {node: build_codebook(bench, node) for node in NODES}


@lru_cache(maxsize=4)
def _design(panel: Panel, tree: BeamTree, design: Design, settings: CodebookSettings) -> Codebook:
    if design == "phase-only":
        return _cached_phase_only(panel, tree)
    wide = least_squares_beams(
        panel,
        tree,
        ridge=settings.ridge,
        buffer_width=settings.buffer_width if design == "paper" else 0,
        buffer_gain=settings.buffer_gain,
    )
    return Codebook(panel, tree, [*wide, narrow_beams(panel, tree)])


def _cached_phase_only(panel: Panel, tree: BeamTree) -> Codebook:
    """The cache only saves time, so one that is damaged or cannot be written is passed over."""
    path = _cache_path(panel, tree)
    if path:
        with suppress(InputError):
            return Codebook.load(path, panel, tree)
    codebook = Codebook(panel, tree, [*phase_only_beams(panel, tree), narrow_beams(panel, tree)])
    if path:
        with suppress(InputError):
            codebook.save(path)
    return codebook


def _cache_path(panel: Panel, tree: BeamTree) -> Path | None:
    folder = Path(os.environ.get("XDG_CACHE_HOME", ""))
    if not folder.is_absolute():
        try:
            folder = Path.home() / ".cache"
        except RuntimeError:  # an account with no home
            return None
    array = f"{panel.ny}x{panel.nz}-{panel.spacing_wavelengths}"
    name = f"phase-only-{DESIGN_VERSION}-{array}-{tree.columns}x{tree.rows}.npz"
    return folder / "qupa-hil" / name
