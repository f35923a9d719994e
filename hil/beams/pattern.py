"""Patterns of many codewords at once, and the part of the sky that each beam and face serves."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from hil.beams.aperture import Aperture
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
    panel: Aperture, codewords: Weights, azimuths_deg: Floats, elevation_deg: float
) -> Floats:
    """Each codeword's gain along one elevation, of shape (codewords, azimuths)."""
    if not isinstance(panel, Panel):
        responses = panel.responses(azimuths_deg, elevation_deg)
        return np.asarray(np.abs(codewords.reshape(-1, panel.size).conj() @ responses.T) ** 2)
    vertical, horizontal = panel.factors(azimuths_deg, elevation_deg)
    return np.asarray(np.abs((vertical.conj() @ codewords) @ horizontal.conj().T) ** 2)


def best_gains(
    panel: Aperture, codewords: Weights, azimuths_deg: Floats, elevations_deg: Floats
) -> Floats:
    """The highest gain among the codewords, of shape (elevations, azimuths)."""
    if len(codewords) == 1 and isinstance(panel, Panel):
        return panel.gain(codewords[0], azimuths_deg, elevations_deg[:, None])
    return np.array(
        [cut_gains(panel, codewords, azimuths_deg, up).max(axis=0) for up in elevations_deg]
    )


def peak_deg(panel: Aperture, codeword: Weights) -> tuple[float, float]:
    """The direction, from the face's normal, in which a codeword's gain is highest."""
    # A grid hears behind it as it does ahead, so only a table is searched all round.
    reaches_deg = max(90, panel.range_deg[0][1]), 90
    step_deg = 0.25 if isinstance(panel, Panel) else 1.0
    across, up = (
        np.arange(-reach, reach + step_deg / 2, step_deg) if high > low else np.array([low])
        for (low, high), reach in zip(panel.range_deg, reaches_deg, strict=True)
    )

    def best(across: Floats, up: Floats) -> tuple[float, float]:
        gains = best_gains(panel, codeword[None], across, up)
        # Of equal lobes, the one nearest the normal.
        off_axis = np.where(
            gains >= gains.max() * (1 - 1e-9), np.hypot(across, up[:, None]), np.inf
        )
        row, column = divmod(int(off_axis.argmin()), len(across))
        return float(across[column]), float(up[row])

    azimuth, elevation = best(across, up)
    if isinstance(panel, Panel):
        return azimuth, elevation
    finer = np.linspace(-step_deg, step_deg, 9)
    return best(azimuth + finer * (len(across) > 1), elevation + finer * (len(up) > 1))
