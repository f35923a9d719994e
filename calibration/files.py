"""The two kinds of calibration file. docs/calibration.md describes them for users."""

import itertools
from datetime import UTC, datetime
from pathlib import Path
from typing import Annotated, NamedTuple, cast

import numpy as np
from msgspec import Meta, Struct

from hil.array.interface import Mode, Node
from hil.array.states import StateTable
from hil.beams.geometry import Floats, Weights
from hil.bench.section import Decibels, Degrees, Face
from hil.files.text import read_bytes, read_versioned, write_bytes, write_json
from hil.limits import MAX_AXIS_ELEMENTS, MAX_STATES

FORMAT = "qupa-hil calibration"
VERSION = 1

# An element under this share of the typical amplitude is weak, and is not made up for.
WEAK_AMPLITUDE = 0.5

Elements = Annotated[int, Meta(ge=1, le=MAX_AXIS_ELEMENTS)]
Hertz = Annotated[float, Meta(gt=0)]


class Place(NamedTuple):
    node: Node
    face: int
    mode: Mode

    def __str__(self) -> str:
        return f"{self.node} face {self.face} {self.mode}"


class ArrayIdentity(Struct, frozen=True):
    """`devices` is as in Capabilities, and empty in simulation."""

    ny: Elements
    nz: Elements
    faces: Face
    spacing_wavelengths: Annotated[float, Meta(gt=0, le=1)]
    devices: dict[str, str] = {}

    def __str__(self) -> str:
        return (
            f"{self.faces} face(s) of ny = {self.ny} by nz = {self.nz}, "
            f"{self.spacing_wavelengths:g} wavelengths apart"
        )

    def conflict(self, other: "ArrayIdentity") -> str:
        """Why `other` cannot be this array, or nothing."""
        if str(self) != str(other):
            return f"it has {self}, and this one has {other}"
        if self.devices and other.devices:
            for name in sorted(self.devices.keys() | other.devices.keys()):
                ours, theirs = (each.devices.get(name, "absent") for each in (self, other))
                if ours != theirs:
                    return f"its {name} is {ours!r}, and this one's is {theirs!r}"
        return ""


class Quality(Struct, frozen=True, kw_only=True):
    """Residuals are rms. Gains are measured towards the peer, over the mean element's."""

    residual_deg: float
    residual_db: float
    gain_before_db: float
    gain_after_db: float
    snr_db: float


class FaceErrors(Struct, frozen=True, kw_only=True):
    """What one face adds to the signal in one mode. Elements are (row, column), counted from 1."""

    node: Node
    face: Face
    mode: Mode
    date: str
    method: str
    slots: int
    peer_elevation_deg: Degrees
    quality: Quality
    dead: list[tuple[int, int]]
    weak: list[tuple[int, int]]
    gain_db: list[list[Decibels]]
    phase_deg: list[list[Degrees]]

    @property
    def place(self) -> Place:
        return Place(self.node, self.face, self.mode)

    @property
    def errors(self) -> Weights:
        return from_polar(np.array(self.gain_db), np.array(self.phase_deg))

    @property
    def level_db(self) -> float:
        """The typical element's gain, on a scale that the node's faces share in this mode."""
        return round(float(20 * np.log10(typical_amplitude(np.abs(self.errors)))), 2) + 0.0


class _File(Struct, frozen=True, kw_only=True, tag_field="kind"):
    format: str = FORMAT
    version: int = VERSION
    date: str


class ElementFile(_File, frozen=True, kw_only=True, tag="elements"):
    """`setup` is a digest of the bench, by which an interrupted run knows its own work."""

    carrier_hz: Hertz
    backend: str
    setup: str
    arrays: dict[Node, ArrayIdentity]
    faces: list[FaceErrors]

    def __post_init__(self) -> None:
        if len({face.place for face in self.faces}) < len(self.faces):
            raise ValueError("a face is listed twice")
        for face in self.faces:
            array = self.arrays.get(face.node)
            if array is None or face.face > array.faces:
                raise ValueError(f"{face.place} is in none of its arrays")
            for grid in (face.gain_db, face.phase_deg):
                if list(map(len, grid)) != [array.ny] * array.nz:
                    raise ValueError(f"{face.place} lacks {array.nz} rows of {array.ny} values")


class State(Struct, frozen=True):
    state: float
    gain_db: Decibels
    phase_deg: Degrees


class StateFile(_File, frozen=True, kw_only=True, tag="states"):
    """A shifter's transmission in each state. A CSV need not say at what frequency."""

    carrier_hz: Hertz | None
    source: str
    states: Annotated[list[State], Meta(min_length=2, max_length=MAX_STATES)]

    def __post_init__(self) -> None:
        if any(a.state >= b.state for a, b in itertools.pairwise(self.states)):
            raise ValueError("its states do not rise")

    def columns(self) -> Floats:
        """States, gains in dB and phases in degrees, a row each."""
        return np.array([(s.state, s.gain_db, s.phase_deg) for s in self.states]).T

    def table(self) -> StateTable:
        states, gain_db, phase_deg = self.columns()
        return StateTable(states, from_polar(gain_db, phase_deg))


def read_calibration(path: Path) -> ElementFile | StateFile:
    either = cast("type[ElementFile | StateFile]", ElementFile | StateFile)
    return read_versioned(path, "calibration file", FORMAT, VERSION, either)


def save_calibration(path: Path, calibration: ElementFile | StateFile) -> Path | None:
    """Write the file. Whatever was there is first copied beside it; return that copy's path."""
    backup = None
    if path.exists() and (earlier := read_bytes(path, "calibration file")):
        names = (path.with_name(f"{path.name}.{n}.bak") for n in itertools.count(1))
        backup = next(name for name in names if not name.exists())
        write_bytes(backup, earlier)
    write_json(path, calibration)
    return backup


def from_polar(gain_db: Floats, phase_deg: Floats) -> Weights:
    return np.asarray(10 ** (gain_db / 20) * np.exp(1j * np.radians(phase_deg)))


def typical_amplitude(amplitudes: Floats) -> float:
    """The median of the elements that work, even where most do not."""
    return float(np.median(amplitudes[amplitudes >= 0.3 * np.sqrt(np.mean(amplitudes**2))]))


def same_carrier(one_hz: float, other_hz: float) -> bool:
    return abs(one_hz - other_hz) <= 1e-3 * other_hz


def now() -> str:
    return datetime.now(UTC).isoformat(timespec="seconds")
