"""Holding a link from one step of time to the next. See docs/tracking.md."""

import math
from typing import Literal, NamedTuple

from hil.array.interface import NODES
from hil.bench.training_schema import TrackingSettings, TrainingSettings
from hil.training.adaptive.cells import Pair
from hil.training.adaptive.climb import SIDES, Climb
from hil.training.adaptive.sounder import Level, Sounder
from hil.training.prober import Prober
from hil.training.strategies import Strategy, run_strategy

State = Literal["trained", "held", "moved", "handed-over", "lost", "recovered"]

_SLOTS_PER_LOOK = 48
# A neighbour seldom gains unless the pair's own power changes, so looks can be this rare.
_CHANGE_DB = 0.5
_STEPS_PER_LOOK = 5


class Status(NamedTuple):
    """What a step did. There is no pair and no SNR while the link is lost."""

    state: State
    pair: Pair | None = None
    snr_db: float | None = None


class Tracker:
    """Call `step` once in every `tracking.interval_s`. `strategy` does the training."""

    def __init__(
        self,
        prober: Prober,
        strategy: Strategy,
        training: TrainingSettings,
        tracking: TrackingSettings,
    ) -> None:
        self._prober, self._strategy = prober, strategy
        self._training, self._tracking = training, tracking
        self._pair: Pair | None = None
        self._lost = False
        # The pair that training last replaced. If its path was only blocked, it will be back.
        self._former: Pair | None = None
        self._highest_db = self._last_look_db = -math.inf
        self._steps_since_look = self._steps_since_training = 0

    def step(self) -> Status:
        self._steps_since_look += 1
        self._steps_since_training += 1
        sounder = Sounder(self._prober, _SLOTS_PER_LOOK)
        pair = self._pair and self._follow(sounder, self._pair)
        if pair is None or self._needs_training(sounder.levels[pair]):
            status = self._train(pair)
        else:
            status = self._adopt(sounder, pair)
        self._lost = status.pair is None
        return status

    def _follow(self, sounder: Sounder, pair: Pair) -> Pair | None:
        """The pair to use now, from among this one and those near it. None if all are silent."""
        heard = sounder.hears(pair)
        steady = abs(_power_db(sounder.levels[pair]) - self._last_look_db) < _CHANGE_DB
        if heard and steady and self._steps_since_look < _STEPS_PER_LOOK:
            return pair

        others = [self._former]
        if not heard:  # as when the path has crossed a seam, at either node
            others += [sounder.tree.beside(pair, node, *side) for node in NODES for side in SIDES]
        sounder.read(other for other in others if other)
        start = max(sounder.levels, key=lambda each: sounder.levels[each].power)
        if not (heard or sounder.hears(start)):
            return None
        best = Climb(sounder, start).run()
        chosen = self._choose(sounder, pair, best) if heard else best
        self._last_look_db, self._steps_since_look = _power_db(sounder.levels[chosen]), 0
        return chosen

    def _choose(self, sounder: Sounder, pair: Pair, challenger: Pair) -> Pair:
        lead_db = _power_db(sounder.levels[challenger]) - _power_db(sounder.levels[pair])
        return challenger if lead_db > self._tracking.hysteresis_db else pair

    def _needs_training(self, level: Level) -> bool:
        tracking = self._tracking
        since_s = round(self._steps_since_training * tracking.interval_s, 9)
        dropped = self._highest_db - _power_db(level) > tracking.retrain_drop_db
        return dropped or since_s >= tracking.retrain_interval_s

    def _adopt(self, sounder: Sounder, pair: Pair) -> Status:
        before, self._pair, level = self._pair, pair, sounder.levels[pair]
        self._highest_db = max(self._highest_db, _power_db(level))
        state: State = "held" if pair == before else "moved"
        if self._lost:
            state = "recovered"
        elif any(old.face != new.face for old, new in zip(before or pair, pair, strict=True)):
            state = "handed-over"
        sounder.explain(pair, f"{state}, at {level.snr_db:.1f} dB SNR", since=before)
        return Status(state, pair, level.snr_db)

    def _train(self, followed: Pair | None) -> Status:
        """Train afresh, but keep the followed pair unless the new one is clearly better."""
        outcome = run_strategy(self._strategy, self._prober, self._training)
        found = Pair(outcome.alice, outcome.bob) if outcome.linked else None
        # Fresh readings, since a strategy may have measured the other direction of the link.
        sounder = Sounder(self._prober, _SLOTS_PER_LOOK)
        heard = [pair for pair in dict.fromkeys([followed, found]) if pair and sounder.hears(pair)]
        if not heard:
            return Status("lost")
        pair = self._choose(sounder, heard[0], heard[-1])
        if pair not in (followed, self._pair):
            self._former = self._pair
        self._pair, level = pair, sounder.levels[pair]
        self._highest_db = self._last_look_db = _power_db(level)
        self._steps_since_look = self._steps_since_training = 0
        return Status("trained", pair, level.snr_db)


def _power_db(level: Level) -> float:
    # Not the SNR: that carries the scatter of the noise estimate.
    return 10 * math.log10(max(level.power, level.noise))
