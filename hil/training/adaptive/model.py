"""The model of a reading, which every part of the strategy shares. See docs/adaptive.md."""

from typing import Any, NamedTuple

import numpy as np

from hil.beams.geometry import Floats

# One value, or an array of them.
Real = Any

# The chance that a lone reading is a burst or a lost capture, and that two which agree both are.
_STRAY, _STRAY_TWICE = 0.01, 1e-4
# A stray reading may be anywhere within 60 dB, which is this many nepers of amplitude.
_STRAY_NEPERS = 7.0


class Level(NamedTuple):
    """The readings of one pair of beams, or of many if the fields are arrays.

    `amplitude` is the mean root of `count` powers, and `squares` their sum of squares about it.
    With no pilot a power has the mean `floor` and the variance `flicker`; the floor's own estimate
    has the variance `floor_error`. `noise` is the part that beats with a pilot. A `frozen` pair
    gave the very same power twice, so that reading it again tells nothing.
    """

    amplitude: Real
    count: Real
    squares: Real
    floor: Real
    flicker: Real
    floor_error: Real
    noise: Real
    frozen: Real

    @property
    def signal(self) -> Real:
        """The pilot's power."""
        return np.maximum(self.amplitude**2 - self.floor, 0)

    @property
    def stray(self) -> Real:
        """The density of this amplitude as a stray reading, times the chance of one."""
        chance = np.where(self.count > 1, _STRAY_TWICE, _STRAY)
        return chance / (_STRAY_NEPERS * np.maximum(self.amplitude, np.sqrt(self.floor)))

    @property
    def unread(self) -> "Level":
        """What one more reading, of any pair, would share with these."""
        return self._replace(count=1, frozen=False)


class Regime(NamedTuple):
    """How far readings stray from the patterns, each as an rms share of an amplitude.

    `scatter` is drawn anew for each reading. `echo` is the field of unresolved paths near the
    main one, and `error` that of faulty elements. Both stay the same when a pair is read again.
    """

    scatter: Real
    echo: Real
    error: Real


class Moments(NamedTuple):
    """An amplitude's mean, its variance that lasts, and that of each reading."""

    mean: Floats
    lasting: Floats
    passing: Floats

    def variance(self, level: Level) -> Floats:
        return np.asarray(self.lasting + self.passing / level.count)


def moments(level: Level, signal: Real, misfit: Real, scatter: Real = 0.0) -> Moments:
    """For a field of power `signal`, plus a fixed complex Gaussian field of power `misfit`.

    The power's first two moments are exact, and its root is taken as normal.
    """
    steady = signal + misfit
    power = steady + level.floor
    quarter = 0.25 / power
    lasting = (misfit * (signal + steady) + level.floor_error) * quarter
    fading = 1 - 1 / (1 + scatter**2) ** 2  # Rice's, for K = 1 / scatter ** 2
    passing = (steady * (fading * steady + 2 * level.noise) + level.flicker) * quarter
    return Moments(np.sqrt(power - lasting - passing), lasting, passing)


def density(level: Level, expected: Moments) -> Floats:
    """Of the amplitude, if the reading is no stray."""
    return normal(level.amplitude - expected.mean, expected.variance(level))


def normal(deviation: Real, variance: Real) -> Floats:
    return np.asarray(np.exp(-0.5 * deviation**2 / variance) / np.sqrt(2 * np.pi * variance))


def superpose(power: Real, misfit: Real, other: Real, other_misfit: Real) -> tuple[Real, Real]:
    """Two fields of unknown phase: the stronger is the signal, and the weaker joins the misfit."""
    return np.maximum(power, other), np.minimum(power, other) + misfit + other_misfit


def first_best(scores: Floats) -> int:
    """The first of equals, so that a replay on a machine that rounds otherwise chooses alike."""
    top = scores.max()
    return int(np.argmax(scores >= top - 1e-7 * abs(top)))


def ranked(scores: Floats, count: int) -> Any:
    """The places of the highest scores, likewise."""
    return np.argsort(
        -(scores / (np.abs(scores).max() + 1e-300)).astype(np.float32), kind="stable"
    )[:count]
