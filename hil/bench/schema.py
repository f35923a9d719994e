"""A bench: both nodes, their arrays and hardware, and how they train."""

import math
import re
from pathlib import Path
from typing import Annotated, Literal

from msgspec import Meta, field

from hil.array.interface import NODES, Mode, Node
from hil.beams.aperture import Aperture
from hil.beams.geometry import Panel
from hil.beams.tree import BeamTree
from hil.bench.board_schema import BoardSettings, PartSettings, WiringSettings
from hil.bench.radio_schema import Adar1000Settings, FrontendSettings, PilotSettings, RadioSettings
from hil.bench.section import CodeName, Face, Options, Section
from hil.bench.sim_schema import Direction, SimSettings
from hil.bench.training_schema import TrackingSettings, TrainingSettings
from hil.limits import (
    MAX_AXIS_ELEMENTS,
    MAX_BEAMS_PER_AXIS,
    MAX_CODEBOOK_WEIGHTS,
    MAX_FACE_ELEMENTS,
    MAX_SLOTS,
)

BENCH_VERSION = 1

Backend = Literal["sim", "emulated", "hardware"]
Design = Literal["paper", "inverse", "phase-only"]
Elements = Annotated[int, Meta(ge=1, le=MAX_AXIS_ELEMENTS)]
Bits = Annotated[int, Meta(ge=1, le=16)]


def check_address(address: str) -> None:
    match = re.fullmatch(r"tcp://([\w.*-]+|\[[0-9a-fA-F:]+\]):(\d{1,5})", address, re.ASCII)
    if not match or not 0 < int(match[2]) < 2**16:
        raise ValueError(f'{address!r} is not an address. Write it as "tcp://127.0.0.1:5601"')


class ArraySettings(Section, frozen=True, kw_only=True):
    ny: Elements = 8
    nz: Elements = 8
    spacing_wavelengths: Annotated[float, Meta(ge=0.1, le=1)] = 0.5
    faces: Face = 4
    rf_chains: Annotated[int, Meta(ge=1, le=4)] = 4
    phase_bits: Bits | None = None
    amplitude_control: bool = True
    attenuator_bits: Annotated[int, Meta(ge=1, le=10)] | None = None
    attenuator_step_db: Annotated[float, Meta(gt=0, le=60)] = 0.5
    state_table: Path | None = None

    def __post_init__(self) -> None:
        if self.ny * self.nz > MAX_FACE_ELEMENTS:
            raise ValueError(f"ny times nz is over the limit of {MAX_FACE_ELEMENTS}. Lower them")
        if 1 < self.rf_chains < self.faces:
            raise ValueError(f"set rf_chains to 1 (a face switch) or {self.faces} (one a face)")
        if self.attenuator_bits and not self.amplitude_control:
            raise ValueError("attenuator_bits contradicts amplitude_control = false. Keep one")

    @property
    def panel(self) -> Panel:
        return Panel(self.ny, self.nz, self.spacing_wavelengths)

    @property
    def chains(self) -> int:
        """The RF chains that have a face to serve."""
        return min(self.rf_chains, self.faces)


class CodebookSettings(Section, frozen=True, kw_only=True):
    design: Design | None = None
    beams_per_axis: Annotated[int, Meta(ge=1, le=MAX_BEAMS_PER_AXIS)] | None = None
    ridge: Annotated[float, Meta(ge=0, le=1000)] = 0.01
    buffer_width: Annotated[int, Meta(ge=0, le=MAX_BEAMS_PER_AXIS)] = 1
    buffer_gain: Annotated[float, Meta(ge=0, le=1)] = 0.5
    file: Path | None = None

    def __post_init__(self) -> None:
        if self.beams_per_axis and self.beams_per_axis.bit_count() != 1:
            raise ValueError("the tree is binary. Make beams_per_axis a power of two")
        if self.file and self.design:
            raise ValueError("design and file each set the codebook. Keep one")


class CalibrationSettings(Section, frozen=True, kw_only=True):
    files: tuple[Path, ...] = ()


class SafetySettings(Section, frozen=True, kw_only=True):
    max_tx_gain_db: Annotated[float, Meta(ge=-89.75, le=0)] = 0.0


class LinkSettings(Section, frozen=True, kw_only=True):
    keys: Path | None = None
    controller: str = "controller"
    timeout_s: Annotated[float, Meta(ge=0.1, le=3600)] = 6.0


class PositionerSettings(Section, frozen=True, kw_only=True):
    """On hardware: a user's class, or the virtual table of `hil emulate`, or else the operator."""

    driver: CodeName | None = None
    options: Options = field(default_factory=dict)
    address: str | None = None

    def __post_init__(self) -> None:
        if self.address is not None:
            check_address(self.address)
        if self.driver and self.address:
            raise ValueError("driver and address each set the positioner. Keep one")


class RecordSettings(Section, frozen=True, kw_only=True):
    folder: Path | None = None
    note: str = ""
    keep_iq: bool = False


class NodeSettings(Section, frozen=True, kw_only=True):
    address: str | None = None
    peer: Direction | None = None
    array: ArraySettings = field(default_factory=ArraySettings)
    frontend: FrontendSettings = field(default_factory=FrontendSettings)
    part: PartSettings = field(default_factory=PartSettings)
    wiring: WiringSettings = field(default_factory=WiringSettings)
    radios: Annotated[tuple[RadioSettings, ...], Meta(max_length=4)] = ()
    boards: Annotated[tuple[BoardSettings, ...], Meta(max_length=256)] = ()
    adar1000: Adar1000Settings | None = None
    driver: CodeName | None = None
    options: Options = field(default_factory=dict)

    def __post_init__(self) -> None:
        if self.address is not None:
            check_address(self.address)
        kinds = [name for name in ("boards", "adar1000", "driver") if getattr(self, name)]
        if len(kinds) > 1:
            raise ValueError(f"{' and '.join(kinds)} each steer the array. Keep one")

    @property
    def names_hardware(self) -> bool:
        return bool(self.radios or self.boards or self.adar1000 or self.driver)


class Bench(Section, frozen=True, kw_only=True):
    """A loaded bench file, with the tables that both nodes share merged into each node's own."""

    version: Annotated[int, Meta(ge=1, le=BENCH_VERSION)] = BENCH_VERSION
    alice: NodeSettings = field(default_factory=NodeSettings)
    bob: NodeSettings = field(default_factory=NodeSettings)
    codebook: CodebookSettings = field(default_factory=CodebookSettings)
    training: TrainingSettings = field(default_factory=TrainingSettings)
    tracking: TrackingSettings = field(default_factory=TrackingSettings)
    calibration: CalibrationSettings = field(default_factory=CalibrationSettings)
    sim: SimSettings = field(default_factory=SimSettings)
    pilot: PilotSettings = field(default_factory=PilotSettings)
    safety: SafetySettings = field(default_factory=SafetySettings)
    link: LinkSettings = field(default_factory=LinkSettings)
    positioner: PositionerSettings = field(default_factory=PositionerSettings)
    records: RecordSettings = field(default_factory=RecordSettings)

    def __post_init__(self) -> None:
        if self.alice.address and self.alice.address == self.bob.address:
            raise ValueError("alice.address and bob.address are the same. Give each its own port")
        for node in NODES:
            if self.tree(node).narrow_beams * self.panel(node).size > MAX_CODEBOOK_WEIGHTS:
                raise ValueError(
                    f"narrow beams times elements is over the limit of {MAX_CODEBOOK_WEIGHTS}. "
                    "Lower codebook.beams_per_axis"
                )

        if self.training.strategy == "exhaustive":
            pairs = math.prod(self.tree(n).narrow_beams * self.node(n).array.faces for n in NODES)
            if pairs // self.bob.array.chains > MAX_SLOTS:
                raise ValueError(
                    f"an exhaustive scan is over the limit of {MAX_SLOTS} slots. "
                    "Lower codebook.beams_per_axis, or choose another training.strategy"
                )

    def node(self, name: Node) -> NodeSettings:
        return self.alice if name == "alice" else self.bob

    def panel(self, node: Node) -> Panel:
        return self.node(node).array.panel

    def aperture(self, node: Node, face: int = 1, mode: Mode = "rx") -> Aperture:
        return self.panel(node)

    def tree(self, node: Node) -> BeamTree:
        return BeamTree.for_panel(self.panel(node), self.codebook.beams_per_axis)

    @property
    def design(self) -> Design:
        """The paper's strategy gets the paper's codebook unless the file says otherwise."""
        default: Design = "paper" if self.training.strategy == "paper" else "phase-only"
        return self.codebook.design or default

    @property
    def default_backend(self) -> Backend:
        return "hardware" if self.alice.names_hardware or self.bob.names_hardware else "sim"
