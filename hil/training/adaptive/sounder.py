"""Reading pairs of beams within a budget of slots. Alice always sends."""

import math
from collections.abc import Iterable
from typing import NamedTuple

from hil.array.interface import NODES
from hil.training.adaptive.cells import Pair, PairTree
from hil.training.adaptive.likelihood import pilot_evidence
from hil.training.detection import snr_db
from hil.training.prober import Prober
from hil.training.probes import Probe

# Noise alone gathers this much evidence for a pilot less than once in exp(11) = 60,000 tries.
_PILOT_NATS = 11.0
_NOISE_NATS = -2.0
_TINY = 1e-100


class Level(NamedTuple):
    """The mean of a pair's readings. `drive` is the share of her full power that Alice sent."""

    power: float
    noise: float
    searched_bins: int
    drive: float
    readings: int = 1

    @property
    def amplitude(self) -> float:
        return math.sqrt(max(self.power - self.noise, 0.0))

    @property
    def snr_db(self) -> float:
        return snr_db(self.power, self.noise)

    def merged(self, new: "Level") -> "Level":
        readings = self.readings + 1
        return Level(
            self.power + (new.power - self.power) / readings,
            self.noise + (new.noise - self.noise) / readings,
            max(self.searched_bins, new.searched_bins),
            new.drive,
            readings,
        )


class Sounder:
    """`levels` holds every pair read so far, and `left` the slots that may still be spent."""

    def __init__(self, prober: Prober, slots: int) -> None:
        self.prober = prober
        self.tree = PairTree(prober.ends)
        self.left = slots
        self.levels: dict[Pair, Level] = {}
        self.chains = prober.ends["bob"].capabilities.rf_chains

    def read(self, pairs: Iterable[Pair]) -> dict[Pair, Level]:
        """New readings of as many of these pairs as the budget allows."""
        slots = self._share_slots(pairs)[: self.left]
        if not slots:
            return {}
        self.left -= len(slots)
        probes = [Probe("alice", (slot[0].alice,), tuple([p.bob for p in slot])) for slot in slots]
        fresh = {}
        for slot, m in zip(slots, self.prober.measure(probes), strict=True):
            for pair, power, noise, bins in zip(
                slot, m.powers, m.noises, m.searched_bins, strict=True
            ):
                level = fresh[pair] = Level(power, max(noise, _TINY), bins, max(m.drives[0], _TINY))
                self.levels[pair] = (
                    self.levels[pair].merged(level) if pair in self.levels else level
                )
        return fresh

    def hears(self, pair: Pair, first: Level | None = None) -> bool:
        """Wald's test for a pilot: read the pair until it is plain which, or the slots run out."""
        nats = 0.0
        while _NOISE_NATS < nats < _PILOT_NATS and (level := first or self.read([pair]).get(pair)):
            nats += pilot_evidence(level.power / level.noise, level.searched_bins)
            first = None
        return nats >= _PILOT_NATS

    def explain(self, pair: Pair, reason: str, since: Pair | None = None) -> None:
        """Give the reason for each node whose beam is not the one in `since`."""
        for node, beam, before in zip(NODES, pair, since or (None, None), strict=True):
            if beam != before:
                self.prober.explain(node, beam, reason)

    def _share_slots(self, pairs: Iterable[Pair]) -> list[list[Pair]]:
        """While Alice keeps her beam, Bob reads as many faces at once as he has RF chains."""
        slots: list[list[Pair]] = []
        for pair in pairs:
            for slot in slots:
                if (
                    slot[0].alice == pair.alice
                    and len(slot) < self.chains
                    and all(other.bob.face != pair.bob.face for other in slot)
                ):
                    slot.append(pair)
                    break
            else:
                slots.append([pair])
        return slots
