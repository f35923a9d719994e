"""Holding a link from one step of time to the next. See docs/tracking.md."""

import math
from typing import Literal, NamedTuple

import numpy as np

from hil.beams.geometry import face_azimuth_deg, wrap_deg
from hil.bench.training_schema import TrackingSettings, TrainingSettings
from hil.training.adaptive.contest import settle
from hil.training.adaptive.fit import Fit, Path, View
from hil.training.adaptive.model import Level, first_best
from hil.training.adaptive.pursuit import Pursuit, Sighting
from hil.training.adaptive.sounder import Pair, Sounder
from hil.training.adaptive.steer import steer
from hil.training.prober import Prober
from hil.training.probes import Aim, Beam, Steering
from hil.training.strategies import Strategy, run_strategy

State = Literal["trained", "held", "moved", "handed-over", "lost", "recovered"]

_SLOTS_PER_STEP = 48
# A neighbour seldom gains unless the pair's own power changes, so looks can be this rare.
_CHANGE_DB = 0.5
_STEPS_PER_LOOK = 5
# A jump this large is read again before it is believed.
_JUMP_DB = 3.0
# Far over training's, since the next step mends what this one leaves.
_PRICE = 0.05
_FIRST_PATIENCE_STEPS = 2


class Status(NamedTuple):
    """What a step did. There is no pair and no SNR while the link is lost."""

    state: State
    pair: tuple[Beam, Beam] | None = None
    snr_db: float | None = None
    steering: Steering | None = None


class _Link(NamedTuple):
    pair: Pair
    path: Path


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
        self._link: _Link | None = None
        self._lost = self._is_frozen = False
        # The link that training last replaced. If its path was only blocked, it will be back.
        self._former: _Link | None = None
        self._signal_db = self._highest_db = self._remembered_db = self._last_look_db = -math.inf
        self._patience_steps = _FIRST_PATIENCE_STEPS
        self._steps_since_look = self._steps_since_training = 0

    def step(self) -> Status:
        self._steps_since_look += 1
        self._steps_since_training += 1
        sounder = Sounder(self._prober, _SLOTS_PER_STEP, self._is_frozen)
        link = self._link and self._follow(sounder, self._link)
        self._is_frozen = sounder.is_frozen
        if link is None or self._needs_training(sounder.levels[link.pair]):
            status = self._train(link)
        else:
            status = self._adopt(sounder, link)
        self._lost = status.pair is None
        return status

    def _follow(self, sounder: Sounder, link: _Link) -> _Link | None:
        """The link to use now, from among this one and those near it. None if all are silent."""
        level = sounder.insist(link.pair)
        change_db = abs(_power_db(level) - self._last_look_db)
        if change_db > _JUMP_DB and not sounder.is_frozen:
            sounder.confirm(link.pair)
        heard = sounder.hears(link.pair, looks=1)
        if heard and change_db < _CHANGE_DB and self._steps_since_look < _STEPS_PER_LOOK:
            return link

        others = [self._former] if self._former and self._former.pair != link.pair else []
        if not heard:
            others += _over_the_seams(sounder, link)
        for other in others:
            sounder.insist(other.pair)
        start = max([link, *others], key=lambda each: _power_db(sounder.levels.get(each.pair)))
        if not sounder.hears(start.pair, looks=1):
            return None
        path = View.both(sounder, Pursuit(sounder, start.pair).follow(_sightings(sounder, start)))
        found = settle(sounder, [path], _PRICE, spare=2, trusted=link.pair)
        best = _Link(found[1].best, path) if found else start
        chosen = self._choose(sounder, link if start is not link else _Link(link.pair, path), best)
        self._last_look_db, self._steps_since_look = _power_db(sounder.levels[chosen.pair]), 0
        return chosen

    def _choose(self, sounder: Sounder, link: _Link, challenger: _Link) -> _Link:
        if not sounder.hears(link.pair, looks=1):
            return challenger
        lead_db = _power_db(sounder.levels[challenger.pair]) - _power_db(sounder.levels[link.pair])
        return challenger if lead_db > self._tracking.hysteresis_db else link

    def _needs_training(self, level: Level) -> bool:
        tracking = self._tracking
        since_s = round(self._steps_since_training * tracking.interval_s, 9)
        dropped = self._highest_db - _signal_db(level) > tracking.retrain_drop_db
        # While the link is far under its former power, the old path may be back, or be elsewhere.
        waited = self._is_down(level) and self._steps_since_training >= self._patience_steps
        return dropped or waited or since_s >= tracking.retrain_interval_s

    def _is_down(self, level: Level) -> bool:
        return self._remembered_db - _signal_db(level) > self._tracking.retrain_drop_db

    def _adopt(self, sounder: Sounder, link: _Link) -> Status:
        before, self._link = (self._link or link).pair, link
        # The lesser of two steps', so that no burst is remembered as the link's power.
        before_db, self._signal_db = self._signal_db, _signal_db(sounder.levels[link.pair])
        self._highest_db = max(self._highest_db, min(before_db, self._signal_db))
        if not self._is_down(sounder.levels[link.pair]):
            self._patience_steps, self._former = _FIRST_PATIENCE_STEPS, None
        faces = [[beam.face for beam in sounder.beams(pair)] for pair in (before, link.pair)]
        state: State = "held" if link.pair == before else "moved"
        if self._lost:
            state = "recovered"
        elif faces[0] != faces[1]:
            state = "handed-over"
        reason = f"{state}, at {sounder.snr_db(link.pair):.1f} dB SNR"
        sounder.explain(link.pair, reason, since=before)
        return _status(state, sounder, link)

    def _train(self, followed: _Link | None) -> Status:
        """Train afresh, but keep the followed link unless the new one is clearly better."""
        outcome = run_strategy(self._strategy, self._prober, self._training)
        # Fresh readings, since a strategy may have measured the other direction of the link.
        sounder = Sounder(self._prober, _SLOTS_PER_STEP, self._is_frozen)
        links = [followed] if followed else []
        if outcome.linked:
            alice, bob = sounder.nodes
            pair = alice.places[outcome.alice], bob.places[outcome.bob]
            path = View.along(alice, pair[0]), View.along(bob, pair[1])
            if outcome.steering:
                path = View.both(sounder, tuple(map(_sighting, outcome.steering[:2])))
            links = [link for link in links if link.pair != pair] + [_Link(pair, path)]
        for each in links:
            sounder.insist(each.pair)
            if not sounder.is_frozen:
                sounder.confirm(each.pair)
        heard = [e for e in links if sounder.hears(e.pair, looks=1)]
        if not heard:
            return Status("lost")
        link = self._choose(sounder, heard[0], heard[-1])
        if link.pair not in [each.pair for each in (followed, self._link) if each]:
            self._former = self._link
        self._link, level = link, sounder.levels[link.pair]
        self._remembered_db = max(self._remembered_db, self._highest_db)
        self._patience_steps = 2 * self._patience_steps
        self._signal_db = self._highest_db = _signal_db(level)
        self._last_look_db = _power_db(level)
        self._steps_since_look = self._steps_since_training = 0
        return _status("trained", sounder, link)


def _status(state: State, sounder: Sounder, link: _Link) -> Status:
    steering = steer(sounder, Fit(sounder, [link.path]), link.pair)
    return Status(state, sounder.beams(link.pair), sounder.snr_db(link.pair), steering)


def _over_the_seams(sounder: Sounder, link: _Link) -> list[_Link]:
    """The pairs on which the path would be heard had it passed to another face of one node."""
    links = []
    for side, (node, view) in enumerate(zip(sounder.nodes, link.path, strict=True)):
        elsewhere = node.narrow & (node.faces != node.faces[link.pair[side]])
        scores = view.gains * view.reach[node.faces] * elsewhere
        if scores.any():
            beam = first_best(scores)
            links.append(_Link((link.pair[0], beam) if side else (beam, link.pair[1]), link.path))
    return links


def _sightings(sounder: Sounder, link: _Link) -> list[np.ndarray]:
    """Where the path was, from the faces that the link's pair is on."""
    return [
        node.seen_from(node.faces[beam], view.sighting.face, view.sighting.direction_deg)
        for node, beam, view in zip(sounder.nodes, link.pair, link.path, strict=True)
    ]


def _sighting(aim: Aim) -> Sighting:
    offset_deg = wrap_deg(aim.azimuth_deg - face_azimuth_deg(aim.face))
    direction_deg = np.array([offset_deg, aim.elevation_deg])
    return Sighting(aim.face - 1, direction_deg, direction_deg[None])


def _power_db(level: Level | None) -> float:
    # Not the SNR: that carries the scatter of the noise estimate.
    return 10 * math.log10(max(level.amplitude**2, level.floor)) if level else -math.inf


def _signal_db(level: Level) -> float:
    return 10 * math.log10(level.signal + math.sqrt(level.flicker))
