"""Aperture: what one face's elements hear, whatever kind of array they belong to."""

from collections.abc import Mapping
from typing import Protocol

from numpy.typing import ArrayLike

from hil.beams.geometry import FACE_HALF_WIDTH_DEG, Floats, Range, Weights


class Aperture(Protocol):
    """A regular grid (Panel), measured elements (Responses), or a switch (FixedBeams).

    Azimuths are measured from the face's normal, and the two angles broadcast together.
    """

    def __hash__(self) -> int:
        """An aperture never changes, so it may key a cache."""

    @property
    def shape(self) -> tuple[int, int]:
        """A codeword's shape, (nz, ny)."""

    @property
    def size(self) -> int:
        """How many elements, or ports of the switch."""

    @property
    def range_deg(self) -> Range:
        """Where its beams are meant to find a path: the limits of azimuth, then of elevation.

        They are equal on an axis along which it cannot tell directions apart.
        """

    @property
    def takes_weights(self) -> bool:
        """False for fixed beams and for one element."""

    @property
    def includes_element_pattern(self) -> bool:
        """False for a grid, whose elements' own pattern is not known."""

    def responses(self, azimuth_deg: ArrayLike, elevation_deg: ArrayLike) -> Weights:
        """Each element's response a, of shape (..., size). Zero where nothing is known."""

    def steering(self, azimuth_deg: ArrayLike, elevation_deg: ArrayLike) -> Weights:
        """The codeword at full drive that serves a direction best, of shape (..., nz, ny)."""

    def gain(self, codeword: Weights, azimuth_deg: ArrayLike, elevation_deg: ArrayLike) -> Floats:
        """|a^H w|^2, linear."""


# A node's, by face and mode.
Apertures = Mapping[tuple[int, str], Aperture]


def served_deg(panel: Aperture) -> tuple[float, float]:
    """The azimuths that a face serves: its range, or a quarter turn if it cannot steer."""
    low, high = panel.range_deg[0]
    return (low, high) if high > low else (low - FACE_HALF_WIDTH_DEG, high + FACE_HALF_WIDTH_DEG)
