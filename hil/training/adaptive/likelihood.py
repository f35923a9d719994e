"""How likely a reading is. Powers here are in units of the noise."""

import math
from functools import cache, lru_cache

import numpy as np

from hil.beams.geometry import Floats

# The SNRs that the tables cover, in steps of 1 dB.
LOWEST_DB, HIGHEST_DB = -40, 130
_SNRS_DB = np.arange(LOWEST_DB, HIGHEST_DB + 1.0)
_STEPS_PER_DB = 4
# The weakest pilot that counts as a link.
_PILOT_SNR = 4.0
_PLAINLY_A_PILOT = 100.0


def likelihoods(power: float, searched_bins: int) -> tuple[Floats, Floats]:
    """How much likelier a reading is with the path inside the pair's cell than outside it, and
    its log-likelihood with the path outside.

    Each is a table over the SNR that the pair would have by design, were the path inside.
    """
    power_db = min(10 * math.log10(max(power, 0.01)), HIGHEST_DB)
    return _likelihoods(round(power_db * _STEPS_PER_DB), searched_bins)


def pilot_evidence(power: float, searched_bins: int) -> float:
    """The log of how much better a weak pilot explains the reading than noise does."""
    if power > _PLAINLY_A_PILOT:
        return math.inf
    noise, pilot = _density(max(power, 0.01), np.array([0, _PILOT_SNR]), searched_bins)
    return math.log(pilot / noise)


@lru_cache(4096)
def _likelihoods(step: int, searched_bins: int) -> tuple[Floats, Floats]:
    snrs = 10 ** (_SNRS_DB / 10)
    # The blur bridges the table's steps, which are wider than a strong reading's noise.
    density = _density(10 ** (step / _STEPS_PER_DB / 10), snrs, searched_bins, blur=0.02)
    inside, outside = _departures()
    return (inside @ density) / (outside @ density), np.log(outside @ density)


@cache
def _departures() -> tuple[Floats, Floats]:
    """With the path inside, and outside: the chance of each true SNR, for each SNR by design."""
    error_db = np.arange(-len(_SNRS_DB), len(_SNRS_DB) + 1)

    def shares(weights: Floats) -> Floats:
        return np.asarray(weights / weights.sum())

    # Ripple, and now and then a fade or a fault that the design knows nothing of.
    ripple = shares(np.exp(-0.5 * ((error_db + 1) / 2) ** 2))
    fade = shares(np.exp(-np.abs(error_db + 3) / 5))
    inside = 0.95 * ripple + 0.05 * fade
    # Sidelobes and the slope of the beam's edge, or nothing at all.
    leak = shares((error_db > -35) / (1 + np.exp((error_db + 2) / 1.5)))
    outside = 0.69 * (error_db == error_db[0]) + 0.3 * leak + 0.01 * fade

    index = np.arange(len(_SNRS_DB))
    tables = np.zeros((2, len(index), len(index)))
    true = np.clip(index[:, None] + error_db, 0, index[-1])
    for table, chances in zip(tables, (inside, outside), strict=True):
        np.add.at(table, (index[:, None], true), chances + 1e-9)
    return tables[0], tables[1]


def _density(power: float, snrs: Floats, searched_bins: int, blur: float = 0.0) -> Floats:
    """Rice's density of the power at each SNR, up to a common factor."""
    from scipy.special import chndtr, i0e

    spread = 1 + blur * snrs
    density = np.exp(-((math.sqrt(power) - np.sqrt(snrs)) ** 2) / spread)
    density *= i0e(2 * np.sqrt(power * snrs) / spread) / spread
    if searched_bins > 1 and power < _PLAINLY_A_PILOT:
        # The pilot's bin may have lost to one of the others.
        lost = chndtr(2 * power, 2, 2 * np.minimum(snrs, 1e3))
        density += lost * (searched_bins - 1) / math.expm1(power)
    return np.asarray(density)
