"""What a run folder holds. docs/experiments.md describes it for users."""

from typing import Any, Literal

from msgspec import Struct

from hil.array.interface import Capabilities, Node
from hil.training.probes import Beam

FORMAT = "qupa-hil run"
VERSION = 1

HEADER_FILE = "run.json"
EVENTS_FILE = "events.jsonl"
ENDING_FILE = "result.json"
TRIALS_FILE = "trials.csv"


def codebook_file(node: Node) -> str:
    """Bob's is left out when it is Alice's too."""
    return f"codebook-{node}.npz"


def aperture_file(node: Node) -> str:
    """For an array that is no grid. Bob's is left out when it is Alice's too."""
    return f"aperture-{node}.npz"


class NodeHeader(Struct, frozen=True, omit_defaults=True):
    """Fixed beams need no codebook file. A `flat` codebook has no wide beams."""

    capabilities: Capabilities
    spacing_wavelengths: float
    beam_rows: int
    beam_columns: int
    array: Literal["grid", "responses", "beams"] = "grid"
    flat: bool = False


class CalibrationUsed(Struct, frozen=True):
    """The run folder holds a copy of the n-th as calibration-n.json."""

    name: str
    sha256: str


class Header(Struct, frozen=True, kw_only=True):
    format: str = FORMAT
    version: int = VERSION
    kind: str
    started: str
    note: str
    seed: int
    backend: str
    versions: dict[str, str]
    nodes: dict[Node, NodeHeader]
    calibration: list[CalibrationUsed]
    bench: dict[str, Any]
    # Of a built-in strategy. Records that lack it are of revision 1.
    strategy_revision: int | None = None


class Line(Struct, frozen=True, tag_field="type", omit_defaults=True):
    pass


class WeightsLine(Line, frozen=True, tag="weights"):
    """A custom codeword, stored once: little-endian complex128, compressed with zlib."""

    id: int
    data: bytes


# [face, stage, number] from the codebook, or [face, id of a weights line].
StoredSetting = tuple[tuple[int, ...], ...]


class ProbeLine(Line, frozen=True, tag="probe"):
    """`iq` has each reading's first sample in its node's SigMF file, count, and gain in dB."""

    time_s: float
    sender: Node
    send: StoredSetting
    receive: StoredSetting
    powers: tuple[float, ...]
    noises: tuple[float, ...]
    searched_bins: tuple[int, ...]
    drives: tuple[float, ...]
    iq: tuple[tuple[int, int, float], ...] = ()
    averages: tuple[int, ...] = ()


class DecisionLine(Line, frozen=True, tag="decision"):
    time_s: float
    node: Node
    beam: Beam
    reason: str


class EntryLine(Line, frozen=True, tag="entry"):
    """A partial result in the terms of the run's kind, such as one step of tracking."""

    time_s: float
    data: dict[str, Any]


AnyLine = WeightsLine | ProbeLine | DecisionLine | EntryLine
Status = Literal["done", "failed", "interrupted", "unfinished"]


class Ending(Struct, frozen=True, kw_only=True):
    """Absent while the run goes on, and after it was killed."""

    format: str = FORMAT
    version: int = VERSION
    status: Status
    error: str = ""
    result: dict[str, Any] | None = None
