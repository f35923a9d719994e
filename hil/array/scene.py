"""The changing part of a simulated room, as the core sees it."""

from abc import abstractmethod
from typing import Annotated, Protocol

import msgspec
from msgspec import Meta

from hil.array.interface import Node
from hil.array.positioner import Positioner

Angle = Annotated[float, Meta(ge=-1e9, le=1e9)]


class Scene(msgspec.Struct, frozen=True):
    """The tracking step, and how far each node's table has turned."""

    step: Annotated[int, Meta(ge=0, le=10**9)] = 0
    alice_turn_deg: Angle = 0.0
    bob_turn_deg: Angle = 0.0

    def turn_deg(self, node: Node) -> float:
        return self.alice_turn_deg if node == "alice" else self.bob_turn_deg


class VirtualTable(Positioner):
    """A positioner that moves a simulated room, and can also step its motion."""

    scene = Scene()

    @abstractmethod
    def show(self, scene: Scene) -> None:
        """Put the room in this state."""

    def turn(self, node: Node, angle_deg: float) -> None:
        self.show(msgspec.structs.replace(self.scene, **{f"{node}_turn_deg": float(angle_deg)}))

    def advance(self, step: int) -> None:
        self.show(msgspec.structs.replace(self.scene, step=step))


class Air(Protocol):
    """Simulated nodes share no memory, so the controller carries the signal between them."""

    def restart(self) -> None:
        """Go back to the seed."""

    def show(self, scene: Scene) -> None: ...

    def export_signal(self, sender: Node) -> bytes: ...

    def import_signal(self, sender: Node, signal: bytes) -> None: ...
