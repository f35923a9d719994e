"""Telling a pilot from noise."""

import math
from collections.abc import Iterable
from typing import NamedTuple

from hil.training.probes import Beam, Measurement

_FALSE_LINK_CHANCE = 1e-4
# The floor is itself an estimate; no detector here averages fewer bins than this.
_NOISE_BINS = 64


class Peak(NamedTuple):
    """One face's reading, with the beam that took it."""

    power: float
    noise: float
    searched_bins: int
    beam: Beam

    @property
    def snr_db(self) -> float:
        return snr_db(self.power, self.noise)

    def is_pilot(self, looks: int) -> bool:
        """Whether noise alone is most unlikely to give this as the best of `looks` readings."""
        odds = looks * self.searched_bins / _FALSE_LINK_CHANCE
        return bool(self.power > self.noise * _NOISE_BINS * (odds ** (1 / _NOISE_BINS) - 1))


def snr_db(power: float, noise: float) -> float:
    """The SNR that a reading implies, held above -30 dB so that it stays finite."""
    return 10 * math.log10(max(power / noise - 1, 1e-3))


def peaks(measurements: Iterable[Measurement]) -> list[Peak]:
    """Every reading that was taken with a codebook's beam."""
    return [
        Peak(power, noise, bins, beam)
        for m in measurements
        for power, noise, bins, beam in zip(
            m.powers, m.noises, m.searched_bins, m.probe.receive, strict=True
        )
        if isinstance(beam, Beam)
    ]
