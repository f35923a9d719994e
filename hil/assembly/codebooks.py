"""The codebook that a bench file asks for."""

from functools import lru_cache

from hil.array.interface import NODES, Node
from hil.beams.codebook import Codebook
from hil.beams.geometry import Panel
from hil.beams.narrow import narrow_beams
from hil.beams.phase_only import phase_only_beams
from hil.beams.tree import BeamTree
from hil.beams.wide import least_squares_beams
from hil.bench.load import BenchSource, load_bench
from hil.bench.schema import Bench, CodebookSettings, Design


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
        wide = phase_only_beams(panel, tree)
    else:
        wide = least_squares_beams(
            panel,
            tree,
            ridge=settings.ridge,
            buffer_width=settings.buffer_width if design == "paper" else 0,
            buffer_gain=settings.buffer_gain,
        )
    return Codebook(panel, tree, [*wide, narrow_beams(panel, tree)])
