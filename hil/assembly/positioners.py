"""The positioner of a bench on hardware."""

import sys

from hil.array.interface import Node
from hil.array.positioner import Positioner
from hil.errors import InputError
from hil.link.controller import LinkProber


class Operator(Positioner):
    """Asks a person to turn the node, with RF off while they stand beside it."""

    def __init__(self, prober: LinkProber) -> None:
        self._prober = prober
        self._angles_deg: dict[Node, float] = {}

    def turn(self, node: Node, angle_deg: float) -> None:
        angle_deg = round(angle_deg, 1) % 360
        if self._angles_deg.get(node) == angle_deg:
            return
        self._prober.silence()
        print(
            f"RF is off. Turn {node} to {angle_deg:g} degrees from home, anticlockwise seen from "
            "above. Step clear, then press Enter.",
            file=sys.stderr,
        )
        if not (sys.stdin and sys.stdin.readline()):
            raise InputError(
                f"Nobody is at the keyboard to turn {node}. "
                "Run this in a terminal, or set positioner.driver in the bench file."
            )
        self._angles_deg[node] = angle_deg
