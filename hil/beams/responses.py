"""The Aperture of elements whose responses were measured."""

import numpy as np
from numpy.typing import ArrayLike

from hil.beams.geometry import FACE_HALF_WIDTH_DEG, Floats, Range, Weights, wrap_deg
from hil.beams.sampling import sampling

_BLOCK_WEIGHTS = 2**18
_NOTHING_AHEAD = (
    "it has no responses within the face's range. "
    "Measure azimuth from the face's normal, and elevation from the horizon"
)


class Responses:
    """`values[n]` is each element's response towards the n-th of some distinct directions.

    A row's common phase is never trusted: tables often refer each row to its strongest element.
    """

    takes_weights: bool
    includes_element_pattern = True

    def __init__(
        self,
        shape: tuple[int, int],
        range_deg: Range,
        azimuths_deg: Floats,
        elevations_deg: Floats,
        values: Weights,
    ) -> None:
        self.shape, self.size, self.range_deg = shape, shape[0] * shape[1], range_deg
        self.azimuths_deg, self.elevations_deg, self.values = azimuths_deg, elevations_deg, values
        self.takes_weights = self.size > 1
        self._sampling = sampling(azimuths_deg, elevations_deg)

    @classmethod
    def over(
        cls,
        shape: tuple[int, int],
        scan_deg: float,
        azimuths_deg: Floats,
        elevations_deg: Floats,
        values: Weights,
    ) -> "Responses":
        """Serving what the table covers within `scan_deg`, with a mean element power of 1 there."""
        if values.shape[1] != shape[0] * shape[1]:
            raise ValueError(f"it has {values.shape[1]} elements. Make ny times nz that")
        range_deg = _span(azimuths_deg, scan_deg), _span(elevations_deg, FACE_HALF_WIDTH_DEG)
        made = cls(shape, range_deg, azimuths_deg, elevations_deg, values)
        across, up = (np.linspace(*span, 91 if span[1] > span[0] else 1) for span in range_deg)
        powers = np.array([np.mean(np.abs(made.responses(across, e)) ** 2, -1) for e in up])
        if not powers.any():
            raise ValueError(_NOTHING_AHEAD)
        made.values = values / np.sqrt(powers[powers > 0].mean())
        return made

    def responses(self, azimuth_deg: ArrayLike, elevation_deg: ArrayLike) -> Weights:
        azimuths, elevations = np.broadcast_arrays(wrap_deg(azimuth_deg), elevation_deg)
        samples, shares = self._sampling.corners(azimuths.ravel(), elevations.ravel())
        result = np.empty((len(samples), self.size), dtype=np.complex128)
        step = max(_BLOCK_WEIGHTS // self.size, 1)
        for first in range(0, len(samples), step):
            block = slice(first, first + step)
            result[block] = _blend(self.values[samples[block]], shares[block])
        return result.reshape(*azimuths.shape, self.size)

    def steering(self, azimuth_deg: ArrayLike, elevation_deg: ArrayLike) -> Weights:
        phases = np.angle(self.responses(azimuth_deg, elevation_deg))
        return np.asarray(np.exp(1j * phases).reshape(*phases.shape[:-1], *self.shape))

    def gain(self, codeword: Weights, azimuth_deg: ArrayLike, elevation_deg: ArrayLike) -> Floats:
        return np.abs(self.responses(azimuth_deg, elevation_deg) @ codeword.conj().ravel()) ** 2


def _span(angles_deg: Floats, limit_deg: float) -> tuple[float, float]:
    low, high = float(angles_deg.min()), float(angles_deg.max())
    if low == high:
        return low, high
    if low >= limit_deg or high <= -limit_deg:
        raise ValueError(_NOTHING_AHEAD)
    return max(low, -limit_deg), min(high, limit_deg)


def _blend(corners: Weights, shares: Floats) -> Weights:
    """Common phase, each element's own phase and its amplitude are blended apart.

    A plain mean would lose gain wherever the phase turns between samples.
    """
    turns = np.angle(corners @ corners[:, 0, :, None].conj())[..., 0]
    common = (shares * turns).sum(axis=1, keepdims=True)
    mean = ((shares * np.exp(1j * (common - turns)))[:, None] @ corners)[:, 0]
    amplitudes = (shares[:, None] @ np.abs(corners))[:, 0]
    return np.asarray(mean * (amplitudes / np.maximum(np.abs(mean), 1e-150)))
