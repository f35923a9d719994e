"""The table that a node stands on."""

from abc import ABC, abstractmethod

from hil.array.interface import Node


class Positioner(ABC):
    """Turns a node about its vertical axis."""

    @abstractmethod
    def turn(self, node: Node, angle_deg: float) -> None:
        """Return once `node` stands `angle_deg` from home, anticlockwise seen from above.

        A peer at azimuth A in the node's frame at home is then at azimuth A - angle_deg.
        """

    def close(self) -> None:  # noqa: B027
        """Release the device."""
