"""Signs that the model does not hold at all, which no regime can express."""

import math
from collections import Counter

import numpy as np

from hil.training.adaptive.patterns import Indices
from hil.training.adaptive.sounder import Pair, Sounder, moved

# Neighbours overlap a beam at least this much, and may read this share of what that predicts.
_OVERLAP, _LEAST_SHARE = 0.1, 0.3
# A pilot this many standard deviations over the floor cannot sink into it by chance.
_PLAIN_DEVIATIONS = 20
_DEEPEST_FADE, _LAST_READINGS = 0.01, 3


def unread_if_sharper(sounder: Sounder, best: Pair) -> list[Pair]:
    """If fixed beams prove sharper than stated, no reading speaks for another pair.

    Return the pairs that must then be read themselves.
    """
    level, choices, is_sharper = sounder.levels[best], [], False
    for side, node in enumerate(sounder.nodes):
        own = np.array([best[side]])
        if node.skies[0].aperture.takes_weights:
            choices.append(own.tolist())
            continue
        choices.append(list(range(len(node.beams))))
        read: Indices = np.array([b for b in choices[-1] if moved(best, side, b) in sounder.levels])
        shares = [
            sounder.levels[moved(best, side, beam)].signal / (overlap * level.signal + 1e-300)
            for beam, overlap in zip(read.tolist(), node.overlaps(read, own)[:, 0], strict=True)
            if beam != best[side] and overlap > _OVERLAP
        ]
        is_sharper |= max(shares, default=1) < _LEAST_SHARE
    if not is_sharper:
        return []
    return [(a, b) for a in choices[0] for b in choices[1] if (a, b) not in sounder.samples]


def pairs_at_a_ceiling(sounder: Sounder) -> int:
    """How many pairs gave the very same highest power, unless the meter rounds its readings."""
    counts = Counter(p for each in sounder.samples.values() for p in {s.power for s in each} if p)
    top = counts.pop(max(counts), 1) if counts else 1
    return top if max(counts.values(), default=1) == 1 else 1


def has_vanished(sounder: Sounder, pair: Pair) -> bool:
    """Whether a plain pilot is gone from fresh readings, as a long burst is once it has ended."""
    level = sounder.levels[pair]
    deviation = math.sqrt(level.flicker)
    if sounder.is_frozen or level.signal < _PLAIN_DEVIATIONS * deviation:
        return False
    (sent, heard), gone = sounder.beams(pair), False
    for _ in range(min(_LAST_READINGS, sounder.left)):
        (sample,) = sounder.sample((sent,), (heard,))
        if sample.power > level.floor + min(
            _DEEPEST_FADE * level.signal + 3 * deviation, 10 * deviation
        ):
            return False
        gone |= sample.power > 0
    return gone
