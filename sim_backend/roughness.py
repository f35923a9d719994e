"""What makes one reading differ from the last: fading, gain jitter, bursts and lost captures."""

import math

import numpy as np

from hil.array.interface import Node
from hil.beams.geometry import Weights
from hil.bench.schema import Bench
from hil.sim_backend.draws import generator


class Roughness:
    """One receiver's draws in one trial. Each effect has its own, so none moves another's."""

    def __init__(self, bench: Bench, trial: int | None, node: Node) -> None:
        self._sim = bench.sim
        self._random = {
            effect: generator(bench, trial, f"{node} {effect}") for effect in bench.sim.roughness
        }

    def fades(self, paths: int) -> Weights | None:
        """A factor of mean power 1 for each path, for one slot. None on a steady channel."""
        if self._sim.rician_k_db is None:
            return None
        scattered = 1 / (1 + 10 ** (self._sim.rician_k_db / 10))
        parts = self._random["rician_k_db"].normal(0, math.sqrt(scattered / 2), 2 * paths)
        return np.asarray(math.sqrt(1 - scattered) + parts.view(np.complex128))

    def jitter(self) -> float:
        """A factor on the signal's amplitude, for one reading."""
        if not self._sim.gain_jitter_db:
            return 1.0
        return math.pow(10, self._random["gain_jitter_db"].normal(0, self._sim.gain_jitter_db) / 20)

    def burst(self) -> complex:
        """The interference in one reading, in units of the noise. Mostly zero."""
        bursts = self._sim.bursts
        if not bursts or self._random["bursts"].random() >= bursts.share:
            return 0j
        return complex(*self._random["bursts"].normal(0, 10 ** (bursts.level_db / 20) / 2**0.5, 2))

    def is_lost(self) -> bool:
        share = self._sim.lost_share
        return share > 0 and self._random["lost_share"].random() < share
