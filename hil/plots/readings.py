"""A run's readings as columns, so that plots need assume nothing of the order of its probes."""

from array import array
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from hil.array.interface import NODES, Node
from hil.beams.geometry import Floats
from hil.records.reader import Run
from hil.training.probes import Beam, CustomBeam, Decision, End, Measurement

Integers = NDArray[np.int64]

CUSTOM_STAGE = -1
_SEVERAL_FACES = Beam(0, CUSTOM_STAGE, 0)


@dataclass(frozen=True, eq=False)
class Readings:
    """One row a reading. `levels` are powers over the noise, linear.

    `beams` lists every setting that was seen, and `used[node]` points into it for each row. A
    custom beam has CUSTOM_STAGE, and sending on several faces at once has face 0. `times_s` has
    one row a slot, and `decisions` gives each with the count of slots before it.
    """

    slots: Integers
    levels: Floats
    noises: Floats
    received_by: dict[Node, NDArray[np.bool_]]
    beams: list[Beam]
    used: dict[Node, Integers]
    times_s: Floats
    decisions: list[tuple[int, Decision]]

    def best_levels(self, node: Node, rows: NDArray[np.bool_] | None = None) -> dict[Beam, float]:
        """The level of each beam of `node`, with the peer's beam that suited it best.

        Repeats of a pair are averaged.
        """
        kept = slice(None) if rows is None else rows
        own, count = self.used[node][kept], len(self.beams)
        peers = (self.used["alice"] + self.used["bob"])[kept] - own
        pairs, places = np.unique(own * count + peers, return_inverse=True)
        means = np.bincount(places, self.levels[kept]) / np.bincount(places)
        best = np.full(count, -1.0)
        np.maximum.at(best, pairs // max(count, 1), means)
        return {beam: float(v) for beam, v in zip(self.beams, best, strict=True) if v >= 0}


def load_readings(run: Run) -> Readings:
    indices: dict[Beam, int] = {}

    def index(beam: Beam | CustomBeam) -> int:
        key = beam if isinstance(beam, Beam) else Beam(beam.face, CUSTOM_STAGE, 0)
        return indices.setdefault(key, len(indices))

    # Packed, since an exhaustive scan can have millions of readings.
    rows, levels, noises, times_s = array("q"), array("d"), array("d"), array("d")
    decisions = []
    for time_s, item in run.events():
        if isinstance(item, Decision):
            decisions.append((len(times_s), item))
        elif isinstance(item, Measurement):
            times_s.append(time_s)
            sender, send, receive = item.probe
            sent = index(send[0] if len(send) == 1 else _SEVERAL_FACES)
            for beam, power, noise in zip(receive, item.powers, item.noises, strict=True):
                rows.extend((len(times_s), sender == "alice", sent, index(beam)))
                levels.append(power / noise)
                noises.append(noise)
    slots, alice_sends, senders, receivers = np.asarray(rows, dtype=np.int64).reshape(-1, 4).T
    received_by = {node: alice_sends == (node == "bob") for node in NODES}
    used = {node: np.where(received_by[node], receivers, senders) for node in NODES}
    columns = slots, np.asarray(levels), np.asarray(noises)
    return Readings(*columns, received_by, list(indices), used, np.asarray(times_s), decisions)


def in_codebook(end: End, beam: Beam) -> bool:
    """A user's strategy may explain a beam that does not exist."""
    face, stage, number = beam
    stages = end.codebook.on(face).stages
    return face in end.faces and 0 <= stage < len(stages) and 1 <= number <= len(stages[stage])
