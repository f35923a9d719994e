"""Simulated arrays on one channel, in this process."""

import math
from functools import cached_property

import numpy as np

from hil.array.interface import NODES, Node, power_of
from hil.assembly.carrier import carrier_hz
from hil.assembly.codebooks import build_codebooks
from hil.beams.geometry import Weights
from hil.bench.schema import Bench
from hil.calibration.apply import load_calibration
from hil.sim_backend.array import SimulatedArray
from hil.sim_backend.channel import Channel
from hil.sim_backend.paper_batch import PaperBatch
from hil.sim_backend.truth import Truth
from hil.training.prober import ArrayProber
from hil.training.probes import Outcome
from hil.training.score import Score


class Simulation:
    """A whole simulated bench without the link, as sweeps use it."""

    def __init__(self, bench: Bench) -> None:
        self.channel = Channel(bench, carrier_hz(bench))
        self.codebooks = build_codebooks(bench)
        calibrations = {node: load_calibration(bench, node, carrier_hz(bench)) for node in NODES}
        self._bare = {n: SimulatedArray(self.channel, n, calibrations[n].table) for n in NODES}
        self.arrays = {node: calibrations[node].correct(self._bare[node]) for node in NODES}

    def prober(self) -> ArrayProber:
        return ArrayProber(self.arrays, self.codebooks)

    def score(self, outcome: Outcome) -> Score | None:
        """The outcome's pair against the best one, as the channel is now."""
        return self._truth.score(outcome.alice, outcome.bob)

    def paper_batch(self) -> PaperBatch | None:
        """A faster way to run trials of `paper`, on the benches where it gives the same results."""
        if self.channel.bench.sim.rays or any(self.arrays[n] is not self._bare[n] for n in NODES):
            return None
        return PaperBatch(self.channel, self._bare, self.codebooks)

    @cached_property
    def _truth(self) -> Truth:
        # On a second bench, so that setting every beam draws none of this one's noise.
        twin = Simulation(self.channel.bench)
        return Truth(self.channel, {node: twin._narrow_multipliers(node) for node in NODES})

    def _narrow_multipliers(self, node: Node) -> list[Weights]:
        array, bare = self.arrays[node], self._bare[node]

        def applied(face: int, codeword: Weights) -> Weights:
            if node == "alice":
                array.transmit({face: codeword})
                return bare.multipliers[face]
            array.receive({face: codeword})
            return bare.multipliers[face] / math.sqrt(power_of(bare.multipliers[face]))

        def on_face(face: int) -> Weights:
            return np.array([applied(face, beam) for beam in self.codebooks[node].stages[-1]])

        faces = array.capabilities.faces
        # Only corrections make the faces differ.
        return [on_face(1)] * faces if array is bare else [on_face(n + 1) for n in range(faces)]
