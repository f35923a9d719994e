"""A hierarchy of phase-only beams, designed from measured responses alone."""

from functools import lru_cache

import numpy as np

from hil.beams.aperture import Aperture
from hil.beams.geometry import Floats, Range, Weights
from hil.beams.narrow import cell_centres
from hil.beams.phase_only import Descent
from hil.beams.tree import BeamTree
from hil.limits import MAX_BEAMS_PER_AXIS

# What each axis of narrow beams may lose to co-phasing, on average.
_LOSS_DB = 0.2
# Beyond this many weights a finer codebook is slow, and must be asked for.
_WEIGHTS = 2**19
_STARTS = 8


def spread_deg(span_deg: tuple[float, float], count: int) -> Floats:
    """The centres of `count` equal parts of a span."""
    low, high = span_deg
    return low + (high - low) * (cell_centres(count) + 1) / 2


@lru_cache(maxsize=8)
def tree_for(apertures: tuple[Aperture, ...], beams_per_axis: int | None) -> BeamTree:
    """One tree for all of a node's faces: fine enough for the sharpest."""
    rows = columns = size = 1
    for aperture in apertures:
        size = aperture.size
        across, up = (
            beams_per_axis or _beams_along(aperture, axis) if high > low and size > 1 else 1
            for axis, (low, high) in enumerate(aperture.range_deg)
        )
        rows, columns = max(rows, up), max(columns, across)
    while not beams_per_axis and rows * columns * size > _WEIGHTS:
        rows, columns = (rows // 2, columns) if rows >= columns else (rows, columns // 2)
    return BeamTree(rows, columns)


def narrow_from(aperture: Aperture, tree: BeamTree) -> Weights:
    """Each narrow beam co-phases over its whole cell, which evens out a table's noise."""
    cells = _wavefronts(aperture, tree)
    return _codewords(aperture, _co_phase(cells.reshape(tree.narrow_beams, -1, aperture.size)))


def stages_from(aperture: Aperture, tree: BeamTree) -> list[Weights]:
    """Unit-norm codewords for every stage."""
    cells = _wavefronts(aperture, tree)

    def wide(stage: int, beam: int) -> Floats:
        rows, columns = tree.cell(stage, beam)
        cell = cells[rows.start : rows.stop, columns.start : columns.stop]
        return _spread(cell.reshape(-1, aperture.size))

    stages = [[wide(stage, n + 1) for n in range(2**stage)] for stage in range(tree.depth)]
    return [*(_codewords(aperture, np.array(each)) for each in stages), narrow_from(aperture, tree)]


def _codewords(aperture: Aperture, phases: Floats) -> Weights:
    return np.asarray(np.exp(1j * phases) / np.sqrt(aperture.size)).reshape(-1, *aperture.shape)


def _levelled(responses: Weights) -> Weights:
    """Scaled so that co-phasing gives 1 in every direction."""
    return np.asarray(responses / np.maximum(np.abs(responses).sum(-1, keepdims=True), 1e-150))


def _beams_along(aperture: Aperture, axis: int) -> int:
    beams, before_db = 1, np.inf
    while beams < MAX_BEAMS_PER_AXIS:
        loss_db = _loss_db(aperture, axis, beams)
        # A noisy table never gets there, and more beams would only follow its noise.
        if loss_db <= _LOSS_DB or 0.7 * before_db < loss_db < 5 * _LOSS_DB:
            break
        beams, before_db = 2 * beams, loss_db
    return beams


def _loss_db(aperture: Aperture, axis: int, beams: int) -> float:
    """The mean loss to co-phasing along a few lines through the range, with this many beams."""
    along = spread_deg(aperture.range_deg[axis], 4 * MAX_BEAMS_PER_AXIS)
    lines = spread_deg(aperture.range_deg[1 - axis], 3)[:, None]
    responses = aperture.responses(*((lines, along) if axis else (along, lines)))
    cells = _levelled(responses).reshape(3 * beams, -1, aperture.size)
    amplitudes = np.abs(cells @ np.exp(-1j * _co_phase(cells))[..., None])
    known = amplitudes[amplitudes > 0]
    return float(-20 * np.log10(known).mean()) if len(known) else 0.0


def _wavefronts(aperture: Aperture, tree: BeamTree) -> Weights:
    """Levelled responses within each narrow cell, of shape (rows, columns, points, elements)."""
    spans: Range = aperture.range_deg
    each = 2 if min(tree.rows, tree.columns) > 1 else 5
    across, up = (each if high > low else 1 for low, high in spans)
    azimuths_deg = spread_deg(spans[0], across * tree.columns).reshape(1, -1, 1, across)
    elevations_deg = spread_deg(spans[1], up * tree.rows).reshape(-1, 1, up, 1)
    responses = _levelled(aperture.responses(azimuths_deg, elevations_deg))
    return responses.reshape(tree.rows, tree.columns, up * across, aperture.size)


def _co_phase(cells: Weights) -> Floats:
    """For each cell of (points, elements), the phases with the highest mean gain over it."""
    known = cells.any(axis=-1)
    off_centre = np.abs(np.arange(cells.shape[1]) - cells.shape[1] // 2)
    middle = np.where(known, off_centre, cells.shape[1]).argmin(axis=1)
    phases = np.angle(cells[np.arange(len(cells)), middle])
    for _ in range(8):
        fields = cells @ np.exp(-1j * phases)[..., None]
        phases = np.angle((fields.conj().transpose(0, 2, 1) @ cells)[:, 0])
    return np.asarray(phases)


def _spread(cell: Weights) -> Floats:
    """Phases whose weakest direction in a cell of (points, elements) is strong."""
    plain: Floats = _co_phase(cell[None])[0]
    cell = cell[cell.any(axis=1)]
    if np.abs(cell @ np.exp(-1j * plain)).min(initial=1) ** 2 >= 0.4:
        return plain
    # The elements' places are unknown, so each start mixes the cell's own wavefronts.
    turns = np.arange(_STARTS * len(cell)) ** 2 * 0.6180339887 % 1
    mixed = np.angle(np.exp(2j * np.pi * turns).reshape(_STARTS, -1) @ cell)
    starts = np.vstack([plain, mixed])[:, None]
    strengths = np.abs(cell).mean(axis=0) * cell.shape[1]
    descent = Descent(np.ones((1, 1), np.complex128), cell[None], starts, strengths)
    descent.settle(order=2)
    return np.asarray(descent.phases[descent.best(), 0])
