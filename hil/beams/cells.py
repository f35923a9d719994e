"""The part of the sky that each of a codebook's beams serves. Azimuths are from the normal."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from hil.beams.codebook import Codebook
from hil.beams.fixed import FixedBeams
from hil.beams.geometry import FACE_EDGE_SINE, FACE_HALF_WIDTH_DEG, Floats, Panel, to_db
from hil.beams.pattern import best_gains, peak_deg

_LOBE_OFFSETS_DEG = np.linspace(0, 90, 361)


class Cell(NamedTuple):
    """The low edge, centre and high edge along each axis."""

    azimuth_deg: Floats
    elevation_deg: Floats


def cell_of(codebook: Codebook, stage: int, beam: int) -> Cell:
    """A designed beam's share of the range. For any other, its main lobe down to half power."""
    panel = codebook.panel
    if isinstance(panel, FixedBeams):
        half_deg = panel.widths_deg[beam - 1] / 2
        across, up = codebook.aim_deg(beam)
        return Cell(_round(across, half_deg), _round(up, None if panel.fans else half_deg))
    if not codebook.is_designed:
        return _main_lobe(codebook, stage, beam)
    rows, columns = codebook.tree.shapes[stage]
    row, column = divmod(beam - 1, columns)
    across_deg, up_deg = _edges_deg(codebook, 0, 2 * columns), _edges_deg(codebook, 1, 2 * rows)
    return Cell(across_deg[2 * column :][:3], up_deg[2 * row :][:3])


def row_at(codebook: Codebook, stage: int, elevation_deg: float) -> list[int]:
    """The beams of a stage that serve this elevation, or come nearest to it."""
    if codebook.is_designed:
        rows, columns = codebook.tree.shapes[stage]
        row = int(np.searchsorted(_edges_deg(codebook, 1, rows)[1:-1], elevation_deg, "right"))
        return list(range(row * columns + 1, (row + 1) * columns + 1))
    beams = np.arange(len(codebook.stages[stage])) + 1
    low, _, high = np.array([cell_of(codebook, stage, n).elevation_deg for n in beams.tolist()]).T
    misses_deg = np.maximum(low - elevation_deg, elevation_deg - high)
    return list(beams[misses_deg <= max(misses_deg.min() + 1e-6, 0)].tolist())


def gain_range_db(codebook: Codebook, stage: int, beams: Sequence[int]) -> tuple[float, float]:
    """The highest and lowest gain of the best of these beams, within their cells.

    A whole stage answers for the whole range, so that a hole between a user's beams shows.
    """
    panel, codewords = codebook.panel, codebook.stages[stage][np.array(beams) - 1]
    if codebook.is_designed:
        rows, columns = codebook.tree.shapes[stage]
        # An even count of steps puts every cell's centre and corners on the grid.
        up, across = max(128 // rows, 2), max(128 // columns, 2)
        grid = _edges_deg(codebook, 0, columns * across), _edges_deg(codebook, 1, rows * up)
        gains = best_gains(panel, codewords, *grid)
        inside = np.zeros(gains.shape, dtype=bool)
        for row, column in (divmod(beam - 1, columns) for beam in beams):
            inside[row * up :][: up + 1, column * across :][:, : across + 1] = True
        return float(to_db(gains[inside].max())), float(to_db(gains[inside].min()))
    cells = [cell_of(codebook, stage, beam) for beam in beams]
    peak = max(
        float(panel.gain(codeword, cell.azimuth_deg[1], cell.elevation_deg[1]))
        for codeword, cell in zip(codewords, cells, strict=True)
    )
    if len(beams) == len(codebook.stages[stage]):
        grids = [(_edges_deg(codebook, 0, 256), _edges_deg(codebook, 1, 128))]
    else:
        grids = [(_filled(cell.azimuth_deg), _filled(cell.elevation_deg)) for cell in cells]
    worst = min(best_gains(panel, codewords, *_told_apart(codebook, *g)).min() for g in grids)
    return float(to_db(peak)), float(to_db(worst))


def _round(centre_deg: float, half_deg: float | None) -> Floats:
    """With no width, the axis is one that the array cannot tell apart."""
    return np.asarray(centre_deg + np.arange(-1.0, 2) * (half_deg or FACE_HALF_WIDTH_DEG))


def _filled(edges_deg: Floats) -> Floats:
    return np.linspace(edges_deg[0], edges_deg[-1], 9)


def _edges_deg(codebook: Codebook, axis: int, cells: int) -> Floats:
    """The borders of `cells` cells: even in sine on a grid, and in angle otherwise."""
    if isinstance(codebook.panel, Panel):
        return np.degrees(np.arcsin(np.linspace(-FACE_EDGE_SINE, FACE_EDGE_SINE, cells + 1)))
    low, high = codebook.panel.range_deg[axis]
    margin_deg = 0 if high > low else FACE_HALF_WIDTH_DEG
    return np.linspace(low - margin_deg, high + margin_deg, cells + 1)


def _told_apart(codebook: Codebook, across_deg: Floats, up_deg: Floats) -> tuple[Floats, Floats]:
    """Along an axis that the array cannot tell apart, one angle stands for all."""
    (left, right), (low, high) = codebook.panel.range_deg
    return across_deg if right > left else np.array([left]), up_deg if high > low else np.array(
        [low]
    )


def _main_lobe(codebook: Codebook, stage: int, beam: int) -> Cell:
    panel, codeword = codebook.panel, codebook.codeword(stage, beam)
    narrow = stage == codebook.tree.depth
    centre = codebook.aim_deg(beam) if narrow else peak_deg(panel, codeword)
    half_power = panel.gain(codeword, *centre) / 2

    def edges_deg(axis: int) -> Floats:
        low, high = panel.range_deg[axis]
        if low == high:
            return _round(centre[axis], None)
        limit_deg = max(90, high)
        sides = np.clip(centre[axis] + np.outer((-1, 1), _LOBE_OFFSETS_DEG), -limit_deg, limit_deg)
        gains = panel.gain(codeword, *((centre[0], sides) if axis else (sides, centre[1])))
        within = np.cumprod(gains >= half_power, axis=1).sum(axis=1)
        return np.array([sides[0, within[0] - 1], centre[axis], sides[1, within[1] - 1]])

    return Cell(edges_deg(0), edges_deg(1))
