"""One face's measured errors: an entry of a calibration run, and a part of its file."""

from typing import Annotated, NamedTuple

import numpy as np
from msgspec import Meta, Struct, field

from hil.array.interface import Mode, Node
from hil.beams.geometry import Floats, Weights, from_polar
from hil.bench.section import Decibels, Degrees, Face
from hil.limits import MAX_AXIS_ELEMENTS

# An element under this share of the typical amplitude is weak, and is not made up for.
WEAK_AMPLITUDE = 0.5

_AXIS = Meta(min_length=1, max_length=MAX_AXIS_ELEMENTS)


class Place(NamedTuple):
    node: Node
    face: int
    mode: Mode

    def __str__(self) -> str:
        return f"{self.node} face {self.face} {self.mode}"


class Quality(Struct, frozen=True, kw_only=True):
    """Residuals are rms. Gains are measured towards the peer, over the mean element's."""

    residual_deg: float
    residual_db: float
    gain_before_db: float
    gain_after_db: float
    snr_db: float


class FaceErrors(Struct, frozen=True, kw_only=True):
    """What one face adds to the signal in one mode. Elements are (row, column), counted from 1.

    `azimuths_deg` are where the peer stood, from the face's normal. Along `untested_axes`, mirrored
    or swapped wiring would have passed for element errors.
    """

    node: Node
    face: Face
    mode: Mode
    date: str
    method: str
    slots: int
    peer_elevation_deg: Degrees
    azimuths_deg: Annotated[list[Degrees], Meta(min_length=1)] = field(
        default_factory=lambda: [0.0]
    )
    untested_axes: list[str] = field(default_factory=lambda: ["azimuth", "elevation"])
    quality: Quality
    dead: list[tuple[int, int]]
    weak: list[tuple[int, int]]
    gain_db: Annotated[list[Annotated[list[Decibels], _AXIS]], _AXIS]
    phase_deg: list[list[Degrees]]

    def __post_init__(self) -> None:
        widths = [list(map(len, grid)) for grid in (self.gain_db, self.phase_deg)]
        if widths[0] != widths[1] or len(set(widths[0])) > 1:
            raise ValueError(f"the rows of {self.place} differ in length")

    @property
    def place(self) -> Place:
        return Place(self.node, self.face, self.mode)

    @property
    def errors(self) -> Weights:
        return from_polar(self.gain_db, self.phase_deg)

    @property
    def level_db(self) -> float:
        """The typical element's gain, on a scale that the node's faces share in this mode."""
        return round(float(20 * np.log10(typical_amplitude(np.abs(self.errors)))), 2) + 0.0


def typical_amplitude(amplitudes: Floats) -> float:
    """The median of the elements that work, even where most do not."""
    return float(np.median(amplitudes[amplitudes >= 0.3 * np.sqrt(np.mean(amplitudes**2))]))
