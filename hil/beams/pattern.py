"""Patterns of many codewords at once, and the part of the sky that each beam and face serves."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from hil.beams.geometry import FACE_EDGE_SINE, Floats, Panel, Weights, face_azimuth_deg, wrap_deg
from hil.beams.tree import BeamTree


class Cell(NamedTuple):
    """What a beam is meant to cover: the low edge, centre and high edge along each axis.

    Azimuths are measured from the face's normal.
    """

    azimuth_deg: Floats
    elevation_deg: Floats


def edges_deg(cells: int) -> Floats:
    """The borders of `cells` cells along one axis of a face."""
    return np.degrees(np.arcsin(np.linspace(-FACE_EDGE_SINE, FACE_EDGE_SINE, cells + 1)))


def cell_of(tree: BeamTree, stage: int, beam: int) -> Cell:
    rows, columns = tree.shapes[stage]
    row, column = divmod(beam - 1, columns)
    return Cell(edges_deg(2 * columns)[2 * column :][:3], edges_deg(2 * rows)[2 * row :][:3])


def row_at(tree: BeamTree, stage: int, elevation_deg: float) -> range:
    """The beams of a stage that serve this elevation, or come nearest to it."""
    rows, columns = tree.shapes[stage]
    row = int(np.searchsorted(edges_deg(rows)[1:-1], elevation_deg, side="right"))
    return range(row * columns + 1, (row + 1) * columns + 1)


def nearest_face(faces: Sequence[int], azimuth_deg: ArrayLike) -> tuple[NDArray[np.intp], Floats]:
    """Which of `faces` looks most nearly that way, and the azimuth from its normal."""
    normals_deg = np.array([face_azimuth_deg(face) for face in faces])
    offsets_deg = wrap_deg(np.asarray(azimuth_deg)[..., None] - normals_deg)
    nearest = np.abs(offsets_deg).argmin(axis=-1)
    return np.array(faces)[nearest], np.take_along_axis(offsets_deg, nearest[..., None], -1)[..., 0]


def cut_gains(
    panel: Panel, codewords: Weights, azimuths_deg: Floats, elevation_deg: float
) -> Floats:
    """Each codeword's gain along one elevation, of shape (codewords, azimuths)."""
    vertical, horizontal = panel.factors(azimuths_deg, elevation_deg)
    return np.asarray(np.abs((vertical.conj() @ codewords) @ horizontal.conj().T) ** 2)


def best_gains(
    panel: Panel, codewords: Weights, azimuths_deg: Floats, elevations_deg: Floats
) -> Floats:
    """The highest gain among the codewords, of shape (elevations, azimuths)."""
    if len(codewords) == 1:
        return panel.gain(codewords[0], azimuths_deg, elevations_deg[:, None])
    return np.array(
        [cut_gains(panel, codewords, azimuths_deg, up).max(axis=0) for up in elevations_deg]
    )
