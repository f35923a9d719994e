"""Directions, faces and steering vectors. docs/method.md gives the conventions."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike, NDArray

Floats = NDArray[np.float64]
Weights = NDArray[np.complex128]
Range = tuple[tuple[float, float], tuple[float, float]]

FACE_HALF_WIDTH_DEG = 45.0
FACE_EDGE_SINE = float(np.sqrt(0.5))


def face_azimuth_deg(face: int) -> float:
    return 90.0 * (face - 1)


def wrap_deg(angle_deg: ArrayLike) -> Floats:
    """The same angle within [-180, 180)."""
    return (np.asarray(angle_deg, dtype=np.float64) + 180.0) % 360.0 - 180.0


def to_db(power: ArrayLike) -> Floats:
    """Power in decibels, with a floor so that zero stays printable."""
    return np.asarray(10 * np.log10(np.maximum(np.asarray(power, dtype=np.float64), 1e-30)))


def from_polar(gain_db: ArrayLike, phase_deg: ArrayLike) -> Weights:
    return np.asarray(10 ** (np.asarray(gain_db) / 20) * np.exp(1j * np.radians(phase_deg)))


def pack(values: Weights) -> bytes:
    """Little-endian complex128, row by row: how weights travel and are stored."""
    return np.asarray(values, dtype="<c16").tobytes()


def unpack(data: bytes, shape: tuple[int, ...] = (-1,)) -> Weights:
    return np.frombuffer(data, dtype="<c16").reshape(shape)


def unit_vectors(azimuth_deg: ArrayLike, elevation_deg: ArrayLike) -> Floats:
    """Shape (..., 3)."""
    azimuth, elevation = np.broadcast_arrays(np.radians(azimuth_deg), np.radians(elevation_deg))
    flat = np.cos(elevation)
    return np.stack([flat * np.cos(azimuth), flat * np.sin(azimuth), np.sin(elevation)], axis=-1)


def directions_deg(vectors: Floats) -> tuple[Floats, Floats]:
    """Azimuth within [0, 360) and elevation of vectors of shape (..., 3)."""
    x, y, z = vectors[..., 0], vectors[..., 1], vectors[..., 2]
    # The second modulo catches a tiny negative angle, which the first rounds up to 360.
    return np.degrees(np.arctan2(y, x)) % 360 % 360, np.degrees(np.arctan2(z, np.hypot(x, y)))


def in_sector(azimuth_deg: ArrayLike, elevation_deg: ArrayLike) -> NDArray[np.bool_]:
    """Whether a direction, with azimuth from the face's normal, is in the face's range."""
    edge_deg = FACE_HALF_WIDTH_DEG + 1e-9
    return (np.abs(wrap_deg(azimuth_deg)) <= edge_deg) & (np.abs(elevation_deg) <= edge_deg)


@dataclass(frozen=True)
class Panel:
    """The Aperture of a regular grid. Azimuths here are measured from the face's normal."""

    ny: int
    nz: int
    spacing_wavelengths: float = 0.5

    @property
    def shape(self) -> tuple[int, int]:
        return self.nz, self.ny

    @property
    def size(self) -> int:
        return self.nz * self.ny

    @property
    def range_deg(self) -> Range:
        edges, ahead = (-FACE_HALF_WIDTH_DEG, FACE_HALF_WIDTH_DEG), (0.0, 0.0)
        return edges if self.ny > 1 else ahead, edges if self.nz > 1 else ahead

    @property
    def takes_weights(self) -> bool:
        return self.size > 1

    @property
    def includes_element_pattern(self) -> bool:
        return False

    def line(self, count: int, cosine: ArrayLike) -> Weights:
        """Phases along a centred line of elements, shape (..., count)."""
        offsets = (np.arange(count) - (count - 1) / 2) * (2 * np.pi * self.spacing_wavelengths)
        return np.asarray(np.exp(1j * np.multiply.outer(cosine, offsets)))

    def factors(self, azimuth_deg: ArrayLike, elevation_deg: ArrayLike) -> tuple[Weights, Weights]:
        """The steering vector's two factors, of shapes (..., nz) and (..., ny)."""
        azimuth, elevation = np.radians(azimuth_deg), np.radians(elevation_deg)
        return (
            self.line(self.nz, np.sin(elevation)),
            self.line(self.ny, np.sin(azimuth) * np.cos(elevation)),
        )

    def steering(self, azimuth_deg: ArrayLike, elevation_deg: ArrayLike) -> Weights:
        """The unit-modulus response a, of shape (..., nz, ny)."""
        vertical, horizontal = self.factors(azimuth_deg, elevation_deg)
        return vertical[..., :, None] * horizontal[..., None, :]

    def responses(self, azimuth_deg: ArrayLike, elevation_deg: ArrayLike) -> Weights:
        steering = self.steering(azimuth_deg, elevation_deg)
        return steering.reshape(*steering.shape[:-2], self.size)

    def response(
        self, codeword: Weights, azimuth_deg: ArrayLike, elevation_deg: ArrayLike
    ) -> Weights:
        """w^H a for one codeword. Pass a grid as a row of azimuths and a column of elevations."""
        azimuth, elevation = np.radians(azimuth_deg), np.radians(elevation_deg)
        columns = self.line(self.nz, np.sin(elevation)) @ codeword.conj()
        phase = 2 * np.pi * self.spacing_wavelengths * np.sin(azimuth) * np.cos(elevation)
        # Horner's rule over the columns needs no array larger than the grid.
        step = np.exp(1j * phase)
        total = np.zeros(np.shape(phase), dtype=np.complex128)
        for column in reversed(range(self.ny)):
            total *= step
            total += columns[..., column]
        return np.asarray(total * np.exp(-0.5j * (self.ny - 1) * phase))

    def gain(self, codeword: Weights, azimuth_deg: ArrayLike, elevation_deg: ArrayLike) -> Floats:
        """|a^H w|^2, linear."""
        return np.abs(self.response(codeword, azimuth_deg, elevation_deg)) ** 2
