"""The benches and sweeps behind the paper's figures."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from matplotlib.figure import Figure

from hil.assembly.codebooks import build_codebook
from hil.beams.geometry import Panel
from hil.beams.tree import BeamTree
from hil.experiments.sweep import sweep
from hil.plots import paper
from hil.records.sweep import Point

FIGURE_COUNT = 5
# The default strategy has no vectorised path, so it gets one trial in this many.
_DEFAULT_THINNING = 5


@dataclass
class PaperFigures:
    """`quick` coarsens every grid. `runs` collects the folders of the sweeps' records."""

    trials: int
    quick: bool = False
    runs_folder: Path | None = None
    runs: list[str] = field(default_factory=list)

    def __iter__(self) -> Iterator[tuple[str, Figure]]:
        """Each figure with its name, made when it is asked for."""
        points = 31 if self.quick else 181
        yield "narrow-beams", paper.narrow_beams_figure(Panel(8, 8), BeamTree(8, 8), points)
        codebooks = {
            design: build_codebook({"array": {"ny": 16, "nz": 16}, "codebook": {"design": design}})
            for design in ("paper", "inverse")
        }
        yield "wide-beams", paper.wide_beams_figure(codebooks, points)
        yield "gain-against-beams", paper.gain_figure(Panel(16, 16), range(12, 33, 4), points)
        yield "alignment-rate", self._alignment()
        yield "default-against-paper", self._comparison()

    def _alignment(self) -> Figure:
        points = self._sweep(
            {"training": {"strategy": "paper"}, "sim": {"power_limit": "total"}},
            range(-10, 31, 20 if self.quick else 5),
            self.trials,
            {"codebook.beams_per_axis": [4, 8, 16], "codebook.design": ["paper", "inverse"]},
        )
        return paper.alignment_figure(points, _title("total"))

    def _comparison(self) -> Figure:
        snr_db = range(-15, 26, 20 if self.quick else 5)
        vary = {"training.repeats": [1, 2]}
        theirs = self._sweep({"training": {"strategy": "paper"}}, snr_db, self.trials, vary)
        ours = self._sweep({}, snr_db, max(self.trials // _DEFAULT_THINNING, 1), {})
        curves = {
            "adaptive (the default)": ours,
            "paper": theirs[: len(snr_db)],
            "paper, each probe twice": theirs[len(snr_db) :],
        }
        return paper.comparison_figure(curves, _title("per-element"))

    def _sweep(
        self, bench: dict[str, Any], snr_db: range, trials: int, vary: dict[str, Any]
    ) -> list[Point]:
        result = sweep(
            bench | {"records": {"folder": self.runs_folder, "note": "For hil figures."}},
            snr_db=snr_db,
            trials=trials,
            vary=vary,
            workers=1 if self.quick else None,
        )
        self.runs.append(result.run)
        return result.points


def _title(power_limit: str) -> str:
    return f"8\N{MULTIPLICATION SIGN}8 elements, {power_limit} power limit; bars are 95% intervals"
