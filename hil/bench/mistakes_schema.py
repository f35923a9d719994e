"""The [sim.mistakes] tables: how the emulated devices differ from what the bench says."""

from typing import Annotated, Literal

from msgspec import Meta, field

from hil.bench.board_schema import WiringSettings
from hil.bench.section import Decibels, Face, Section

Board = Annotated[int, Meta(ge=1)]


class NodeMistakes(Section, frozen=True, kw_only=True):
    """`wiring`, `direction` and `lo_error_ppm` say how things really are, whatever the node's own
    tables say. So the line that mends a real bench mends this one too.
    """

    wiring: WiringSettings | None = None
    direction: Literal["lead", "lag"] | None = None
    swapped_boards: tuple[Board, Board] | None = None
    stuck_faces: Annotated[tuple[Face, ...], Meta(max_length=4)] = ()
    lo_error_ppm: Annotated[float, Meta(ge=-1e5, le=1e5)] | None = None
    saturation_snr_db: Decibels | None = None
    unplugged: bool = False


class Mistakes(Section, frozen=True, kw_only=True):
    alice: NodeMistakes = field(default_factory=NodeMistakes)
    bob: NodeMistakes = field(default_factory=NodeMistakes)
