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
_MIXED_STARTS = 2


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
        return _spread(cell, order=2 if stage else 8)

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


def _spread(cells: Weights, order: float) -> Floats:
    """Phases whose weakest direction is strong, over a block of `_wavefronts`."""
    points = cells.reshape(-1, cells.shape[-1])
    plain: Floats = _co_phase(points[None])[0]
    points = points[points.any(axis=1)]
    if np.abs(points @ np.exp(-1j * plain)).min(initial=1) ** 2 >= 0.4:
        return plain
    strengths = np.abs(points).mean(axis=0) * points.shape[1]
    # Mixtures of the wavefronts suit elements that face different ways.
    turns = np.arange(_MIXED_STARTS * len(points)) ** 2 * 0.6180339887 % 1
    mixed = np.angle(np.exp(2j * np.pi * turns).reshape(_MIXED_STARTS, -1) @ points)
    starts = np.vstack([*_defocused(cells, strengths), mixed])[:, None]
    descent = Descent(np.ones((1, 1), np.complex128), points[None], starts, strengths)
    descent.settle(order)
    return np.asarray(descent.phases[descent.best(), 0])


def _defocused(cells: Weights, strengths: Floats) -> list[Floats]:
    """Bowls and saddles of phase, which widen a beam without the holes of a random start.

    How fast an element's phase turns along an axis tells its place in the array.
    """
    rows, columns, _, size = cells.shape
    middle = cells[(rows - 1) // 2 : rows // 2 + 1, (columns - 1) // 2 : columns // 2 + 1]
    centre = _co_phase(middle.reshape(1, -1, size))[0]
    bowls = []
    for line in (cells, cells.swapaxes(0, 1)):
        steps = (line[1:] * line[:-1].conj()).reshape(-1, size)
        turn = np.angle(np.exp(-1j * np.angle(steps.sum(axis=1))) @ steps)
        turn -= np.average(turn, weights=strengths)
        reach = np.sqrt(3 * np.average(turn**2, weights=strengths))
        bowls.append(turn**2 * len(line) / (4 * reach + 1e-9))
    roughness = np.arange(size) ** 2 * 0.6180339887 % 1 - 0.5  # no start rests on a symmetry
    shapes = ((0.9, 0.9), (-1.0, 1.0), (1.2, -1.2), (-1.2, -1.2))
    return [centre + up * bowls[0] + across * bowls[1] + roughness for up, across in shapes]
