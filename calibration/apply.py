"""Putting a bench's calibration files to work."""

from dataclasses import dataclass

from hil.array.interface import Node, PhasedArray
from hil.array.states import StateTable
from hil.bench.schema import Bench


@dataclass(frozen=True, eq=False)
class NodeCalibration:
    """What the bench's calibration files hold for one node.

    `digests` maps each file's name to the SHA-256 of its contents.
    """

    table: StateTable | None
    digests: dict[str, str]

    def correct(self, array: PhasedArray) -> PhasedArray:
        """`array` behind the element corrections, or itself where there are none."""
        return array


def load_calibration(bench: Bench, node: Node, carrier_hz: float) -> NodeCalibration:
    return NodeCalibration(None, {})
