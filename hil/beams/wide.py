"""The paper's wide beams: a least-squares fit to a flat top with a buffer zone round it."""

import numpy as np

from hil.beams.geometry import FACE_EDGE_SINE, Floats, Panel, Weights
from hil.beams.narrow import cell_centres
from hil.beams.tree import BeamTree
from hil.errors import InputError


def least_squares_beams(
    panel: Panel, tree: BeamTree, *, ridge: float, buffer_width: int, buffer_gain: float
) -> list[Weights]:
    """Unit-norm codewords for every stage above the narrow one.

    The matrix A is never formed: along one row of the grid the vertical factor is constant.
    """
    if tree.depth == 0:
        return []
    up, across = _grid_sines(tree.rows, panel.nz), _grid_sines(tree.columns, panel.ny)
    vertical = panel.line(panel.nz, up)
    horizontal = panel.line(panel.ny, np.outer(np.sqrt(1 - up**2), across))

    gram = np.tensordot(
        vertical[:, :, None] * vertical[:, None, :].conj(),
        horizontal.transpose(0, 2, 1) @ horizontal.conj(),
        axes=(0, 0),
    )
    gram = gram.transpose(0, 2, 1, 3).reshape(panel.size, panel.size)
    gram[np.diag_indices(panel.size)] += ridge * len(up) * len(across)

    running = np.pad(horizontal.cumsum(axis=1), ((0, 0), (1, 0), (0, 0)))

    def steering_sum(stage: int, beam: int, margin: int) -> Weights:
        rows, columns = tree.cell(stage, beam)
        bottom, top = _grid_span(rows, len(up), margin)
        left, right = _grid_span(columns, len(across), margin)
        row_sums: Weights = running[bottom:top, right] - running[bottom:top, left]
        return vertical[bottom:top].T @ row_sums

    targets = np.array(
        [
            (1 - buffer_gain) * steering_sum(stage, beam, 0).ravel()
            + buffer_gain * steering_sum(stage, beam, buffer_width).ravel()
            for stage in range(tree.depth)
            for beam in range(1, 2**stage + 1)
        ]
    )
    try:
        codewords = np.ascontiguousarray(np.linalg.solve(gram, targets.T).T)
    except np.linalg.LinAlgError as error:
        raise InputError("The wide beams' fit is singular. Raise codebook.ridge.") from error
    codewords /= np.linalg.norm(codewords, axis=1, keepdims=True)
    return [
        codewords[2**stage - 1 : 2 ** (stage + 1) - 1].reshape(-1, *panel.shape)
        for stage in range(tree.depth)
    ]


def _grid_sines(beams: int, elements: int) -> Floats:
    """Two points for each narrow beam, and as many again over the rest of the half space."""
    if elements == 1:
        return np.zeros(1)
    outer = FACE_EDGE_SINE + (1 - FACE_EDGE_SINE) * (cell_centres(beams) + 1) / 2
    return np.concatenate([-outer[::-1], FACE_EDGE_SINE * cell_centres(2 * beams), outer])


def _grid_span(cell: range, points: int, margin: int) -> tuple[int, int]:
    first_inside = points // 4
    return (
        max(first_inside + 2 * cell.start - margin, 0),
        min(first_inside + 2 * cell.stop + margin, points),
    )
