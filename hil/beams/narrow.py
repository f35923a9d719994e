"""The paper's narrow beams, its two benchmarks, and Proposition 1."""

from typing import Literal

import numpy as np

from hil.beams.geometry import FACE_EDGE_SINE, FACE_HALF_WIDTH_DEG, Floats, Panel, Weights
from hil.beams.tree import BeamTree

NarrowLayout = Literal["paper", "uniform-real", "uniform-virtual"]


def cell_centres(count: int) -> Floats:
    """The centres of `count` equal cells between -1 and 1."""
    return (2 * np.arange(count, dtype=np.float64) + 1) / count - 1


def narrow_directions_deg(tree: BeamTree, layout: NarrowLayout = "paper") -> tuple[Floats, Floats]:
    """Each beam's azimuth from the face's normal, and its elevation, in the order of beams."""
    across, up = np.meshgrid(cell_centres(tree.columns), cell_centres(tree.rows))
    if layout == "uniform-real":
        return across.ravel() * FACE_HALF_WIDTH_DEG, up.ravel() * FACE_HALF_WIDTH_DEG
    elevation = np.arcsin(up.ravel() * FACE_EDGE_SINE)
    azimuth_sine = across.ravel() * FACE_EDGE_SINE
    if layout == "uniform-virtual":
        azimuth_sine = azimuth_sine / np.cos(elevation)
    return np.degrees(np.arcsin(azimuth_sine)), np.degrees(elevation)


def narrow_beams(panel: Panel, tree: BeamTree, layout: NarrowLayout = "paper") -> Weights:
    """Unit-norm codewords, shape (beams, nz, ny)."""
    return np.asarray(panel.steering(*narrow_directions_deg(tree, layout)) / np.sqrt(panel.size))


def proposition_1(panel: Panel, tree: BeamTree) -> float:
    """The paper's worst-case figure. It is an amplitude, and slightly optimistic."""

    def dirichlet(elements: int, offset: float) -> float:
        half_phase = np.pi * panel.spacing_wavelengths * offset
        return float(np.sin(elements * half_phase) / (elements * np.sin(half_phase)))

    vertical_offset = FACE_EDGE_SINE / tree.rows
    beta = 1.0 if tree.rows % 2 else np.sqrt(1 - vertical_offset**2)
    horizontal_offset = beta * FACE_EDGE_SINE / tree.columns
    return dirichlet(panel.nz, vertical_offset) * dirichlet(panel.ny, horizontal_offset)


def best_amplitudes(
    panel: Panel, tree: BeamTree, layout: NarrowLayout = "paper", points: int = 181
) -> Floats:
    """The best beam's amplitude, 1 when perfectly aimed, on an even grid of angles over the face.

    Its minimum is the measured counterpart of Proposition 1.
    """
    angles_deg = np.linspace(-FACE_HALF_WIDTH_DEG, FACE_HALF_WIDTH_DEG, points)
    beam_vertical, beam_horizontal = panel.factors(*narrow_directions_deg(tree, layout))
    best = np.empty((points, points))
    for row, elevation_deg in enumerate(angles_deg):
        vertical, horizontal = panel.factors(angles_deg, elevation_deg)
        both = (horizontal @ beam_horizontal.conj().T) * (beam_vertical.conj() @ vertical)
        best[row] = np.abs(both).max(axis=1) / panel.size
    return best
