"""The receiver's floor in stored sweeps, and how many samples each value averages.

Noise that is averaged over N samples has a gamma distribution, whose cube root is nearly normal
(Wilson and Hilferty). So the median and spread of the quiet values' cube roots give both.
"""

import math
from bisect import bisect_left
from typing import NamedTuple

import numpy as np
from scipy.special import stdtrit

from hil.beams.geometry import Floats, to_db
from hil.training.detection import Peak
from hil.training.probes import Beam

_FALSE_STEP_CHANCE = 3e-4  # that a step's strongest value passes for a pilot on noise alone
_SHORT_SEARCH = 24  # readings; a longer search sets itself a higher threshold
_MAX_AVERAGES = 10**6
_MAX_VALUES = 2**20  # looked at
_FEWEST_QUIET = 16
_FEWEST_CHANGES = 64
_FEWEST_FLAT = 8
_LUCK = 2.5  # two standard errors of a spread, times the root of the count
_MAX_DRIFT = 1.5
# Of the median absolute deviation: its ratio to a normal's sigma, and its efficiency.
_MAD_TO_SIGMA, _MAD_EFFICIENCY = 1.4826, 0.37
_ONE_SAMPLE_SPREAD = 0.375


class Floor(NamedTuple):
    """`level` is the mean of noise alone, and `ceiling` what it will hardly ever reach."""

    level: float
    ceiling: float
    averages: int


def estimate_floor(powers: Floats) -> Floor:
    """`powers` is (steps, beams) and linear, with 0 where a capture is lost."""
    beams = powers.shape[1]
    kept = powers[powers.any(axis=1)]
    kept = kept[:: math.ceil(kept.size / _MAX_VALUES)]
    roots = np.cbrt(_unrounded(np.where(kept > 0, kept, np.nan)))
    order = _quietest_first(roots)
    values = roots.ravel()[order]
    chance = _FALSE_STEP_CHANCE / beams
    # More values pin the floor down better, until they begin to hold signal.
    counts = [len(values)]
    while counts[-1] >= 2 * _FEWEST_QUIET:
        counts.append(counts[-1] // 2)
    count = min(counts, key=lambda n: _fit(values[:n], chance, _LUCK / math.sqrt(n)).ceiling)
    floor = _fit(values[:count], chance)

    # Beams differ a little in their floors. The changes within each beam leave that out.
    places = np.sort(order[:count])
    places = places[np.argsort(places % beams, kind="stable")]
    changes = np.diff(roots.ravel()[places])[np.diff(places % beams) == 0]
    if len(changes) >= _FEWEST_CHANGES and (sigma := _sigma(changes) / math.sqrt(2)):
        return floor._replace(averages=_averages(sigma / float(np.median(values[:count]))))
    return floor


def credible_averages(floor: Floor, level: float, beams: int) -> int:
    """The floor's averages, or as many fewer as keep its ceiling from passing for a pilot."""
    counts = range(1, floor.averages + 1)
    return max(bisect_left(counts, True, key=lambda n: _passes(floor.ceiling, level, n, beams)), 1)


def step_floors(powers: Floats, floor: Floor, averages: int) -> Floats:
    """The floor at each step, raised only where noise would otherwise pass for a pilot."""
    beams, level = powers.shape[1], floor.level
    while _passes(floor.ceiling, level, 1, beams):  # too few values to be sure of
        level *= 1.02
    floors = np.full(len(powers), level)
    # A floor drifts. A step that lies a little over it, with no beam standing out, is all floor.
    quartiles = np.quantile(powers, 0.25, axis=1, method="lower")
    for step in np.flatnonzero((level < quartiles) & (quartiles < _MAX_DRIFT * level)):
        top = powers[step].max()
        flat = beams >= _FEWEST_FLAT and not _passes(top, quartiles[step], averages, beams)
        if flat and _passes(top, level, averages, beams):
            floors[step] = np.median(powers[step])
    return floors


def _passes(power: float, level: float, averages: int, beams: int) -> bool:
    return Peak(power, level, 1, Beam(1, 0, 1), averages).is_pilot(min(beams, _SHORT_SEARCH))


def _unrounded(powers: Floats) -> Floats:
    """Values that were rounded, as to whole dB, spread over their rounding's width again."""
    levels_db = to_db(np.unique(powers[np.isfinite(powers)]))
    if 2 * len(levels_db) > powers.size or len(levels_db) < 2:
        return powers
    width_db = min(float(np.median(np.diff(levels_db)[:8])), 1.0)
    dither_db = np.random.default_rng(0).uniform(-width_db / 2, width_db / 2, powers.shape)
    return powers * 10 ** (dither_db / 10)


def _quietest_first(roots: Floats) -> np.typing.NDArray[np.intp]:
    """The measured places, each judged by the other half of its step's beams.

    Judged by its own value, the quietest of pure noise would give too low a floor.
    """
    known = np.isfinite(roots)
    filled = np.where(known, roots, np.nanmedian(roots))
    loudness = np.zeros_like(filled)
    if roots.shape[1] > 1:
        padded = np.pad(filled, ((0, 0), (1, 1)), "reflect")
        loudness = (padded[:, :-2] + padded[:, 2:]) / 2
        for half in (0, 1):
            loudness[:, half::2] += 2 * filled[:, 1 - half :: 2].mean(axis=1, keepdims=True)
    order = np.argsort(loudness, axis=None, kind="stable")
    return order[known.ravel()[order]]


def _fit(roots: Floats, chance: float, margin: float = 0.0) -> Floor:
    """`margin` is the share by which the values may have understated their spread."""
    count, middle = len(roots), float(np.median(roots))
    spread = min(_sigma(roots) / middle, _ONE_SAMPLE_SPREAD)
    # Noise scatters most when it is one sample. The median is then worth half its values.
    samples = count / 2
    reach = samples * (chance ** (-1 / samples) - 1) / math.log(2)
    if count > 3:
        t = -float(stdtrit(_MAD_EFFICIENCY * (count - 1), chance)) * math.sqrt(1 + 2 / count)
        reach = min(reach, (1 + t * spread) ** 3)
    reach **= 1 + margin
    averages = _averages(spread) if count > 3 else 1
    return Floor(middle**3 * (1 + 3 * spread**2), middle**3 * reach, averages)


def _sigma(values: Floats) -> float:
    return _MAD_TO_SIGMA * float(np.median(np.abs(values - np.median(values))))


def _averages(spread: float) -> int:
    return max(int(1 / max(9 * spread**2, 1 / _MAX_AVERAGES) + 0.3), 1)
