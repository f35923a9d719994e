"""Patterns of many codewords at once, and where each one peaks."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike, NDArray

from hil.beams.aperture import Aperture
from hil.beams.fixed import FixedBeams
from hil.beams.geometry import Floats, Panel, Weights, face_azimuth_deg, wrap_deg
from hil.beams.responses import Responses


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
    if isinstance(panel, FixedBeams):  # whose codewords only pick a port
        ports = codewords.real.argmax(axis=-1).ravel()
        return np.asarray(panel.responses(azimuths_deg, elevation_deg).real.T[ports] ** 2)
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
    if isinstance(panel, FixedBeams) and panel.fans:
        cut = cut_gains(panel, codewords, azimuths_deg, 0).max(axis=0)  # it holds for all
        return np.broadcast_to(cut, (len(elevations_deg), len(cut)))
    return np.array(
        [cut_gains(panel, codewords, azimuths_deg, up).max(axis=0) for up in elevations_deg]
    )


def peak_deg(panel: Aperture, codeword: Weights) -> tuple[float, float]:
    """The direction, from the face's normal, in which a codeword's gain is highest."""

    def best(gains: Floats, across: Floats, up: Floats) -> tuple[float, float]:
        across, up = np.broadcast_arrays(across, up)
        # Of equal lobes, the one nearest the normal.
        place = np.where(gains >= gains.max() * (1 - 1e-9), np.hypot(across, up), np.inf).argmin()
        return float(across.flat[place]), float(up.flat[place])

    if isinstance(panel, Responses):
        ahead = np.abs(panel.azimuths_deg) <= max(90, panel.range_deg[0][1])
        gains = np.abs(panel.values @ codeword.conj().ravel()) ** 2 * ahead
        step_deg, start = 5.0, best(gains, panel.azimuths_deg, panel.elevations_deg)
    else:
        step_deg, start = 90.0, (0.0, 0.0)
    for steps in (max(90, 2 * max(panel.shape)) if step_deg == 90 else 20, 4):
        offsets_deg = np.linspace(-step_deg, step_deg, 2 * steps + 1)
        across, up = (
            np.clip(centre + offsets_deg, -max(90, high), max(90, high))
            if high > low
            else np.array([low])
            for centre, (low, high) in zip(start, panel.range_deg, strict=True)
        )
        start = best(panel.gain(codeword, across, up[:, None]), across, up[:, None])
        step_deg /= steps
    return start
