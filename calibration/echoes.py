"""Reflections, which pass for element errors while the peer holds one beam.

Squinting the peer's beam a little each way keeps the direct path, and moves a reflection through
the sidelobes. That shows it, and one fit over all the squints hears the peer as if its aperture
were tapered, which needs no attenuators.
"""

import itertools
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from hil.array.interface import Node, peer_of
from hil.calibration.estimate import Fit, Readings
from hil.calibration.link import Link
from hil.training.probes import CustomBeam

# Smaller faces have no slots to spare.
_MIN_ELEMENTS = 8
# The phase at the aperture's edge, in quarter turns. Each axis costs 2.7 dB.
_SQUINT = 0.85
_RUN_SLOTS = 6


class Squinted(NamedTuple):
    """`beams` numbers the peer's beam in each reading, from 1."""

    readings: Readings
    beams: NDArray[np.intp]

    def surprise(self, fit: Fit) -> float:
        """The variance about the fit over that foreseen."""
        readings = self.readings
        model = readings.expected(readings.rows @ fit.response)
        columns = model[:, None] * (self.beams[:, None] == np.unique(self.beams))
        gains = np.linalg.lstsq(columns, readings.amplitudes)[0]
        scatter = np.sum((readings.amplitudes - columns @ gains) ** 2) / (len(model) - len(gains))
        return float(scatter / fit.foreseen(readings, float(np.sqrt(np.mean(gains**2)))))


def echo_slots(link: Link, node: Node) -> int:
    """How many slots the test takes: none where it cannot be made."""
    size = link.aperture(node).size
    possible = size >= _MIN_ELEMENTS and link.aperture(peer_of(node)).takes_weights
    return 4 * int(np.clip(size // 6, 2, 10)) if possible else 0


def read_squinted(link: Link, node: Node, slots: int, random: np.random.Generator) -> Squinted:
    """Random probes, in short runs for each squint so that drift cannot pass for its gain."""
    peer = link.beams[peer_of(node)]
    ramps = [
        [np.exp(0.5j * np.pi * sign * _SQUINT * (2 * np.arange(n) + 1 - n) / n) for sign in (1, -1)]
        for n in peer.weights.shape
    ]
    squints = [
        CustomBeam(peer.face, peer.weights * np.outer(up, across))
        for up, across in itertools.product(*(each[: len(each[0])] for each in ramps))
    ]
    runs = len(squints) * max(slots // (_RUN_SLOTS * len(squints)), 1)
    count = slots // runs
    taken = [link.read_random(node, count, random, squints[n % len(squints)]) for n in range(runs)]
    return Squinted(Readings.join(taken), np.repeat(1 + np.arange(runs) % len(squints), count))
