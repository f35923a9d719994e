"""The Aperture of fixed beams: a switch, with one port for each beam."""

import math

import numpy as np
from numpy.typing import ArrayLike

from hil.beams.geometry import Floats, Range, Weights, unit_vectors, wrap_deg

# Half-power width times gain over one element, for a line of elements half a wavelength apart.
_WIDTH_TIMES_GAIN_DEG = 101.5


class FixedBeams:
    """One face's beams, as Gaussian main lobes. `labels` are the user's own numbers for them.

    `ports` is the count on the node's fullest face; the spare ones hear nothing. `fans` says that
    the node's beams share one elevation, and so are taken to hold for every elevation.
    """

    takes_weights = False
    includes_element_pattern = True

    def __init__(
        self,
        labels: tuple[int, ...],
        azimuths_deg: Floats,
        elevations_deg: Floats,
        widths_deg: Floats,
        ports: int,
        fans: bool,
    ) -> None:
        self.labels, self.fans, self.shape, self.size = labels, fans, (1, ports), ports
        self.azimuths_deg, self.elevations_deg = wrap_deg(azimuths_deg), elevations_deg
        self.widths_deg = widths_deg
        self.range_deg: Range = self._span(self.azimuths_deg, 180), self._span(elevations_deg, 90)
        self._peaks = (_WIDTH_TIMES_GAIN_DEG / widths_deg) ** (0.5 if fans else 1)

    @property
    def codewords(self) -> Weights:
        """One-hot, of shape (beams, 1, ports): a view that takes no memory."""
        pulse = np.zeros(2 * self.size - 1, dtype=np.complex128)
        pulse[self.size - 1] = 1
        identity = np.lib.stride_tricks.sliding_window_view(pulse, self.size)[::-1]
        return identity[: len(self.labels), None]

    def offsets_deg(self, azimuth_deg: ArrayLike, elevation_deg: ArrayLike) -> Floats:
        """Each direction's angle from each beam's axis, of shape (..., beams)."""
        azimuths, elevations = np.broadcast_arrays(azimuth_deg, elevation_deg)
        if self.fans:
            return wrap_deg(azimuths[..., None] - self.azimuths_deg)
        axes = unit_vectors(self.azimuths_deg, self.elevations_deg)
        cosines = unit_vectors(azimuths, elevations) @ axes.T
        return np.asarray(np.degrees(np.arccos(np.clip(cosines, -1, 1))))

    def responses(self, azimuth_deg: ArrayLike, elevation_deg: ArrayLike) -> Weights:
        offsets_deg = self.offsets_deg(azimuth_deg, elevation_deg)
        result = np.zeros((*offsets_deg.shape[:-1], self.size), dtype=np.complex128)
        nepers = 2 * math.log(2) * (offsets_deg / self.widths_deg) ** 2
        # Cut off far down, before products of gains underflow.
        result[..., : len(self.labels)] = self._peaks * np.exp(-nepers) * (nepers < 50)
        return result

    def steering(self, azimuth_deg: ArrayLike, elevation_deg: ArrayLike) -> Weights:
        return np.array(self.codewords[self.responses(azimuth_deg, elevation_deg).real.argmax(-1)])

    def gain(self, codeword: Weights, azimuth_deg: ArrayLike, elevation_deg: ArrayLike) -> Floats:
        return np.abs(self.responses(azimuth_deg, elevation_deg) @ codeword.conj().ravel()) ** 2

    def _span(self, centres_deg: Floats, limit_deg: float) -> tuple[float, float]:
        low, high = float(centres_deg.min()), float(centres_deg.max())
        margin_deg = float(self.widths_deg.min()) / 2 if high > low else 0.0
        return max(low - margin_deg, -limit_deg), min(high + margin_deg, limit_deg)
