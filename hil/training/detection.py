"""Telling a pilot from noise."""

import math
from collections.abc import Iterable
from functools import lru_cache
from typing import NamedTuple

from hil.training.probes import Beam, Measurement

FALSE_LINK_CHANCE = 1e-4
# The floor is itself an estimate; no detector here averages fewer bins than this.
NOISE_BINS = 64


class Peak(NamedTuple):
    """One face's reading, with the beam that took it."""

    power: float
    noise: float
    searched_bins: int
    beam: Beam
    averages: int = 1

    @property
    def snr_db(self) -> float:
        return snr_db(self.power, self.noise)

    def is_pilot(self, looks: int) -> bool:
        """Whether noise alone is most unlikely to give this as the best of `looks` readings."""
        chance = FALSE_LINK_CHANCE / (looks * self.searched_bins)
        return bool(self.power > self.noise * _threshold(chance, self.averages))


@lru_cache(maxsize=1024)
def _threshold(chance: float, averages: int) -> float:
    """The ratio of power to floor that noise exceeds with this chance: an F test."""
    floor_samples = max(NOISE_BINS, averages)
    if averages == 1:
        return float(floor_samples * (chance ** (-1 / floor_samples) - 1))
    from scipy.special import betaincinv

    floors_share = float(betaincinv(floor_samples, averages, chance))
    return floor_samples / averages * (1 / floors_share - 1)


def snr_db(power: float, noise: float) -> float:
    """The SNR that a reading implies, held above -30 dB so that it stays finite."""
    return 10 * math.log10(max(power / noise - 1, 1e-3))


def first_peak(m: Measurement, beam: Beam) -> Peak:
    """The reading of a probe that listened on one face, under this beam's name."""
    return Peak(m.powers[0], m.noises[0], m.searched_bins[0], beam, max(m.averages, default=1))


def peaks(measurements: Iterable[Measurement]) -> list[Peak]:
    """Every reading that was taken with a codebook's beam."""
    return [
        Peak(power, noise, bins, beam, averages)
        for m in measurements
        for power, noise, bins, beam, averages in zip(
            m.powers,
            m.noises,
            m.searched_bins,
            m.probe.receive,
            m.averages or (1,) * len(m.powers),
            strict=True,
        )
        if isinstance(beam, Beam)
    ]
