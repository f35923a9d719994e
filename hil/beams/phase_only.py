"""Constant-modulus wide beams: each spreads a face's whole power evenly over its cell.

The descent has fixed steps and no line search, so that machines which round differently still
reach the same beams.
"""

import math
from dataclasses import dataclass
from functools import cache

import numpy as np

from hil.beams.geometry import FACE_EDGE_SINE, Floats, Panel, Weights
from hil.beams.tree import BeamTree

# Raise this whenever the design changes, so that cached codebooks are made again.
DESIGN_VERSION = 1

_POINTS_PER_BEAMWIDTH = 6
# A plain steered beam serves a cell that is no wider than this.
_PLAIN_BEAMWIDTHS = 1.0
_STEP = 0.3
_MOMENTUM = 0.9
_ITERATIONS = 100
# The power of the soft minimum: the higher, the more the worst direction counts against the mean.
_FACE_ORDER = 16
_CELL_ORDER = 2
_THREE_BIT_STEP = math.pi / 4
# Phases this near to a 3-bit state are still rounded to it.
_SLACK = 0.2


def phase_only_beams(panel: Panel, tree: BeamTree) -> list[Weights]:
    """Unit-norm codewords for every stage above the narrow one."""
    stages = (_stage_phases(panel, tree, stage) for stage in range(tree.depth))
    return [np.asarray(np.exp(1j * each) / math.sqrt(panel.size), np.complex128) for each in stages]


def _stage_phases(panel: Panel, tree: BeamTree, stage: int) -> Floats:
    rows, columns = tree.shapes[stage]

    @cache
    def design(row: int, column: int) -> Floats:
        # Flipping the elements mirrors the beam, so one quadrant of cells is enough.
        if row < rows // 2:
            return design(rows - 1 - row, column)[::-1]
        if column < columns // 2:
            return design(row, columns - 1 - column)[:, ::-1]
        cell = _Cell(panel, _edges(row, rows, panel.nz), _edges(column, columns, panel.ny))
        return _cell_phases(cell, _CELL_ORDER) if stage else _face_phases(cell)

    return np.array([design(*place) for place in np.ndindex(rows, columns)])


def _edges(index: int, cells: int, elements: int) -> Floats:
    """The sines that bound a cell. An axis of one element cannot steer."""
    if elements == 1:
        return np.zeros(2)
    return np.linspace(-FACE_EDGE_SINE, FACE_EDGE_SINE, cells + 1)[index : index + 2]


@dataclass(frozen=True)
class _Cell:
    """Directions between two sines of elevation, `up`, and two sines of azimuth, `across`."""

    panel: Panel
    up: Floats
    across: Floats

    @property
    def beamwidths(self) -> Floats:
        spans = np.array([np.ptp(self.up), np.ptp(self.across)])
        return np.asarray(spans * self.panel.shape * self.panel.spacing_wavelengths)

    def chirp(self, up_share: float, across_share: float) -> Floats:
        """Quadratic phases that sweep these shares of the cell from edge to edge of the face."""

        def line(elements: int, edges: Floats, share: float) -> Floats:
            place = np.linspace(-1, 1, elements)
            # Beyond one period of the pattern, a sweep would only interfere with itself.
            sweep = share * min(edges[1] - edges[0], 1 / self.panel.spacing_wavelengths)
            return np.asarray((elements - 1) * place * (edges.mean() + sweep * place / 4))

        across = self.across * math.sqrt(1 - self.up.mean() ** 2)
        lines = line(self.panel.nz, self.up, up_share), line(self.panel.ny, across, across_share)
        return np.asarray(math.pi * self.panel.spacing_wavelengths * np.add.outer(*lines))

    def factors(self) -> tuple[Weights, Weights]:
        """The steering factors on a grid over the cell: (rows, nz) and (rows, columns, ny)."""
        up, across = (
            np.linspace(edges[0], edges[1], 3 + int(_POINTS_PER_BEAMWIDTH * width))
            for edges, width in zip((self.up, self.across), self.beamwidths, strict=True)
        )
        return (
            self.panel.line(self.panel.nz, up),
            self.panel.line(self.panel.ny, np.outer(np.sqrt(1 - up**2), across)),
        )


class Descent:
    """Raises a soft minimum of the gain over a grid, from several starts at once.

    `strengths` are the elements' amplitudes over their mean: a strong one takes shorter steps.
    """

    def __init__(
        self, vertical: Weights, horizontal: Weights, starts: Floats, strengths: Floats | float = 1
    ) -> None:
        self._strengths = np.maximum(strengths, 1e-6)
        self._vertical, self._horizontal = vertical, horizontal
        self.phases = starts
        self._velocity = np.zeros_like(starts)
        # Added to every gain, so that a null cannot throw the descent off.
        self._cushion = 0.3 * np.mean(np.abs(self._field(np.exp(-1j * starts))) ** 2)

    def step(self, order: float) -> None:
        multipliers = np.exp(-1j * self.phases)
        field = self._field(multipliers)
        weakness = 1 / (field.real**2 + field.imag**2 + self._cushion)
        shares = weakness**order
        pull = shares / shares.sum(axis=(0, 1)) * weakness * field.conj()
        back = self._vertical.T @ (pull.transpose(0, 2, 1) @ self._horizontal).transpose(1, 0, 2)
        step = _STEP * self.phases[0].size / order / self._strengths
        self._velocity = _MOMENTUM * self._velocity + step * (multipliers * back).imag
        self.phases = self.phases + self._velocity

    def settle(self, order: float) -> None:
        """Fill the cell first, then attend more and more to its weakest directions."""
        for rising in np.linspace(1, 1.5 * order, _ITERATIONS):
            self.step(min(rising, order))

    def best(self) -> int:
        """The start whose weakest direction is strongest."""
        weakest = np.abs(self._field(np.exp(-1j * self.phases))).min(axis=(0, 1))
        # The first of equals, so that rounding noise cannot change the choice.
        return int(np.argmax(weakest >= weakest.max() - 1e-6))

    def _field(self, multipliers: Weights) -> Weights:
        return self._horizontal @ (self._vertical @ multipliers).transpose(1, 2, 0)


def _starts(cell: _Cell, count: int) -> Floats:
    """Bowls and saddles of several depths, roughened so that no start rests on a symmetry."""
    depths = np.linspace(0.8, 1.3, count)
    chirps = np.array([cell.chirp(d, d * (-1) ** n) + n for n, d in enumerate(depths)])
    roughness = np.arange(chirps.size) ** 2 * 0.6180339887 % 1 - 0.5
    return np.asarray(chirps + 2 * roughness.reshape(chirps.shape))


def _cell_phases(cell: _Cell, order: float) -> Floats:
    if cell.beamwidths.max() <= _PLAIN_BEAMWIDTHS:
        return cell.chirp(0, 0)
    descent = Descent(*cell.factors(), _starts(cell, min(8, 1 + 512 // cell.panel.size)))
    descent.settle(order)
    return np.asarray(descent.phases[descent.best()])


def _face_phases(cell: _Cell) -> Floats:
    """The stage-0 beam. It has no gain to spare, so it is judged as 3-bit shifters make it."""
    # Symmetry usually wins, but it forces nulls on very small or widely spaced arrays.
    candidates = np.array([_symmetric_phases(cell), _cell_phases(cell, _FACE_ORDER)])
    return np.asarray(candidates[Descent(*cell.factors(), _nearest_states(candidates)).best()])


def _symmetric_phases(cell: _Cell) -> Floats:
    """With a quarter of the unknowns there are far fewer poor local optima."""
    up, across = (_mirror(elements) for elements in cell.panel.shape)
    vertical, horizontal = cell.factors()
    rows, columns = (points // 2 for points in horizontal.shape[:2])
    quadrant = vertical[rows:] @ up, horizontal[rows:, columns:] @ across
    starts = _starts(cell, min(64, 2 + 10_000 // cell.panel.size))
    descent = Descent(*quadrant, starts[:, : up.shape[1], : across.shape[1]])
    descent.settle(_FACE_ORDER)
    _round_gradually(descent)

    states = descent.phases[[descent.best()]]
    polish = Descent(*quadrant, states)
    for _ in range(_ITERATIONS):
        polish.step(_FACE_ORDER)
        polish.phases = np.clip(polish.phases, states - _SLACK, states + _SLACK)
    return np.asarray(up @ polish.phases[0] @ across.T)


def _nearest_states(phases: Floats) -> Floats:
    return np.round(phases / _THREE_BIT_STEP) * _THREE_BIT_STEP


def _mirror(elements: int) -> Floats:
    """The matrix that copies the first half of a line of elements on to the second."""
    index = np.arange(elements)
    return np.eye((elements + 1) // 2)[np.minimum(index, index[::-1])]


def _round_gradually(descent: Descent) -> None:
    """Fix the phases on 3-bit states, nearest first, while the rest make up for the error."""
    fixed = np.zeros(descent.phases.shape, dtype=bool)
    for reach in np.linspace(0, 1, _ITERATIONS) ** 3 * _THREE_BIT_STEP / 2:
        before = descent.phases
        descent.step(_FACE_ORDER)
        phases = np.where(fixed, before, descent.phases)
        states = _nearest_states(phases)
        fixed |= np.abs(phases - states) <= reach
        descent.phases = np.where(fixed, states, phases)
