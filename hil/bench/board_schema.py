"""The tables of a bench file that describe serial boards. docs/boards.md explains each key."""

from pathlib import Path
from typing import Annotated, Literal

from msgspec import Meta

from hil.bench.section import Degrees, Face, Section
from hil.errors import InputError

Volts = Annotated[float, Meta(ge=-1000, le=1000)]
Seconds = Annotated[float, Meta(ge=0.05, le=30)]
Line = Annotated[int, Meta(ge=1)]


class PartSettings(Section, frozen=True, kw_only=True):
    """`[part]`: what is behind each channel. Absent keys come from the profile, then `[array]`."""

    profile: Annotated[str, Meta(max_length=100)] | None = None
    profile_file: Path | None = None
    bits: Annotated[int, Meta(ge=1, le=16)] | None = None
    direction: Literal["lead", "lag"] | None = None
    attenuator_bits: Annotated[int, Meta(ge=0, le=10)] | None = None
    attenuator_step_db: Annotated[float, Meta(gt=0, le=60)] | None = None
    layout: Annotated[str, Meta(max_length=1000)] | None = None
    first_address: Annotated[int, Meta(ge=0, le=255)] | None = None
    dac_volts: tuple[Volts, Volts] | None = None
    degrees_per_volt: Degrees | None = None

    def __post_init__(self) -> None:
        if self.profile is not None and self.profile_file is not None:
            raise ValueError("profile and profile_file are both given. Keep one.")
        if self.dac_volts and self.dac_volts[0] == self.dac_volts[1]:
            raise ValueError(
                "dac_volts holds one voltage twice. Give those of the lowest and highest code."
            )


class BoardSettings(Section, frozen=True, kw_only=True):
    """One `[[alice.boards]]`."""

    port: Annotated[str, Meta(min_length=1, max_length=1000)]
    baud: Annotated[int, Meta(ge=9600, le=12_000_000)] = 115_200
    identity: Annotated[str, Meta(max_length=32)] | None = None
    channels: Annotated[int, Meta(ge=1, le=65_535)] | None = None
    settling_us: Annotated[float, Meta(ge=0, le=500_000)] = 100.0
    timeout_s: Seconds = 1.5
    boot_timeout_s: Seconds = 3.0


class WiringSettings(Section, frozen=True, kw_only=True):
    """`[alice.wiring]`: which channel drives which element."""

    rotation_deg: Annotated[tuple[Literal[0, 90, 180, 270], ...], Meta(max_length=4)] = ()
    mirrored_faces: Annotated[tuple[Face, ...], Meta(max_length=4)] = ()
    map_file: Path | None = None
    face_order: Annotated[tuple[Face, ...], Meta(max_length=4)] = ()
    # Each is a face, and the row and column of two of its elements.
    swapped_elements: tuple[tuple[Face, Line, Line, Line, Line], ...] = ()

    def cabled_face(self, face: int) -> int:
        """The number, on its cables, of the panel that stands where `face` should."""
        return self.face_order[face - 1] if self.face_order else face

    def check_fits(self, faces: int, shape: tuple[int, int], node: str) -> None:
        if self.face_order and sorted(self.face_order) != list(range(1, faces + 1)):
            raise InputError(
                f"{node}'s face_order is {list(self.face_order)}. Name each of 1 to {faces} once."
            )
        for swap in self.swapped_elements:
            if any(n > top for n, top in zip(swap, (faces, *shape, *shape), strict=True)):
                raise InputError(
                    f"{node}'s swapped_elements has {list(swap)}. Write [face, row, column, row, "
                    f"column], within {faces} face(s), {shape[0]} rows and {shape[1]} columns."
                )

    def __post_init__(self) -> None:
        if self.map_file is not None and (any(self.rotation_deg) or self.mirrored_faces):
            raise ValueError(
                "map_file already places every element. Remove rotation_deg and mirrored_faces."
            )
