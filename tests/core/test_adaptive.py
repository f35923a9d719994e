import json

import numpy as np
import pytest
from msgspec.structs import replace
from rooms import write_rooms

from hil.assembly.simulation import Simulation
from hil.bench.load import load_bench
from hil.errors import InputError
from hil.training.adaptive.strategy import adaptive
from hil.training.prober import Prober
from hil.training.probes import Decision, Measurement


class Altered(Prober):
    """Passes each measurement, with its slot's number, through `alter`."""

    def __init__(self, prober, alter):
        super().__init__(prober.ends)
        self._prober, self._alter = prober, alter

    def _measure_batch(self, probes):
        for measurement in self._prober.measure(probes):
            yield self._alter(measurement, self.slots + 1)


def trials(overrides, snr_db, count, alter=lambda measurement, slot: measurement):
    """Rows of success, linked, confidence and slots. A ray scene moves on a step each trial."""
    bench = load_bench(None, overrides)
    simulation, rows = Simulation(bench), []
    for trial in range(count):
        simulation.channel.restart(trial, snr_db)
        simulation.channel.advance(trial)
        prober = Altered(simulation.prober(), alter)
        outcome = adaptive(prober, bench.training)
        score = simulation.score(outcome)
        success = bool(outcome.linked and score and score.success)
        rows.append((success, outcome.linked, outcome.confidence, prober.slots))
    return np.array(rows, dtype=float).T


def events_of(overrides, alter=lambda measurement, slot: measurement):
    bench = load_bench(None, overrides)
    prober, events = Altered(Simulation(bench).prober(), alter), []
    prober.watch(events.append)
    return adaptive(prober, bench.training), events


def size(ny, nz):
    return {"array.ny": ny, "array.nz": nz}


@pytest.mark.parametrize(
    ("n", "snr_db", "least_success", "most_slots"),
    [(8, 30, 1, 39), (8, 0, 0.95, 52), (16, -2, 0.95, 68)],
)
def test_reference_bench(n, snr_db, least_success, most_slots):
    success, _, _, slots = trials(size(n, n), snr_db, 60)
    assert success.mean() >= least_success
    assert slots.mean() <= most_slots


@pytest.mark.parametrize(
    ("overrides", "snr_db"),
    [
        ({"array.rf_chains": 1}, 4),
        ({"array.faces": 1}, 4),
        ({"array.faces": 3, "sim.element": "cosine"}, 100),
        ({"sim.power_limit": "total"}, 4),
        ({"codebook.design": "paper"}, 20),
        ({"array.phase_bits": 2}, 40),
        ({"sim.phase_error_deg": 30, "sim.gain_error_db": 2}, 60),
        ({"codebook.beams_per_axis": 4}, 30),
        ({"bob.array.ny": 4, "bob.array.nz": 1, "bob.array.faces": 2}, 10),
        (size(8, 1), 10),
        (size(1, 8), 10),
        (size(2, 2), 10),
        (size(1, 1), 20),
        ({}, 300),
    ],
    ids=str,
)
def test_other_benches(overrides, snr_db):
    assert trials(overrides, snr_db, 15)[0].sum() >= 14


def test_a_weak_link_on_a_poorly_calibrated_array_does_not_end_on_a_sidelobe():
    assert trials({"sim.phase_error_deg": 30, "sim.gain_error_db": 2}, 4, 65)[0].sum() >= 64


@pytest.mark.parametrize("azimuth_deg", [43, 44.9, 45, 46, 135.5, 314, 315.2])
def test_seams_with_cosine_elements(azimuth_deg):
    where = {"azimuth_deg": azimuth_deg, "elevation_deg": 20}
    bench = load_bench({"sim": {"element": "cosine", "los": {"alice": where, "bob": where}}})
    simulation = Simulation(bench)
    assert simulation.score(adaptive(simulation.prober(), bench.training)).success


def unlocked_detector(bins=100):
    """Each reading becomes the strongest of many bins, in another unit."""
    random = np.random.default_rng(0)

    def alter(m, slot):
        powers = [1e-9 * max(power, random.exponential(size=bins - 1).max()) for power in m.powers]
        noises = [1e-9 * noise for noise in m.noises]
        return replace(m, powers=powers, noises=noises, searched_bins=[bins] * len(powers))

    return alter


def test_a_detector_that_has_not_locked_still_finds_the_path():
    success, _, _, slots = trials({}, 4, 30, unlocked_detector())
    assert success.mean() >= 0.9
    assert slots.mean() < 60


@pytest.mark.parametrize("locked", [True, False])
def test_a_blocked_path_gives_no_link(locked):
    blocked = size(2, 2) | {"sim.blocked": True}
    _, linked, confidence, _ = trials(blocked, 20, 30, *[unlocked_detector()] * (not locked))
    assert not linked.any()
    assert not confidence.any()


def test_a_path_that_is_lost_before_the_last_check_gives_no_link():
    outcome, events = events_of({})
    last = sum(isinstance(event, Measurement) for event in events)
    cut, _ = events_of({}, lambda m, slot: replace(m, powers=m.noises) if slot >= last else m)
    assert outcome.linked
    assert not cut.linked


@pytest.mark.parametrize("wrong_slot", [5, 6, 8, 12])
def test_one_false_reading_is_undone(wrong_slot):
    def alter(m, slot):
        # A pilot where there was none, or none where there was one.
        powers = [
            noise if power > 100 else 3000 for power, noise in zip(m.powers, m.noises, strict=True)
        ]
        return replace(m, powers=powers) if slot == wrong_slot else m

    assert trials({}, 20, 10, alter)[0].sum() >= 9


@pytest.mark.parametrize("budget", [17, 24, 32])
def test_the_budget_holds_and_the_confidence_shows_its_cost(budget):
    success, _, confidence, slots = trials({"training.max_slots": budget}, 10, 40)
    assert slots.max() <= budget
    assert confidence.mean() == pytest.approx(success.mean(), abs=0.2)


def test_a_budget_that_cannot_reach_a_narrow_pair_is_refused():
    with pytest.raises(InputError, match=r"training\.max_slots is 16.* 17 slots"):
        events_of({"training.max_slots": 16})


def test_decisions_go_from_the_face_to_the_verified_pair():
    outcome, events = events_of({})
    for node, beam in (("alice", outcome.alice), ("bob", outcome.bob)):
        told = [event for event in events if isinstance(event, Decision) and event.node == node]
        assert told[0].reason.startswith("face chosen")
        assert told[-1].reason.startswith("verified")
        assert told[-1].beam == beam
        assert 4 < len(told) < 15


def test_the_stronger_of_two_paths_wins_wherever_it_lies(tmp_path):
    random, steps = np.random.default_rng(0), 25
    rays = {"Delay": np.zeros((steps, 2)), "Gain": np.tile([0, -2], (steps, 1))}
    rays["Phase"] = random.uniform(0, 2 * np.pi, (steps, 2))
    for end in ("AOD", "AOA"):
        rays[f"{end}AZ"] = random.uniform(-45, 45, (steps, 2))
        rays[f"{end}EL"] = random.uniform(45, 135, (steps, 2))
    path = tmp_path / "two.json"
    path.write_text(json.dumps({"TX": 0, "RX": 1} | {k: v.tolist() for k, v in rays.items()}))
    assert trials({"sim.rays.file": path}, 40, steps)[0].mean() >= 0.9


@pytest.mark.parametrize("line_of_sight", [True, False])
def test_synthetic_rooms(tmp_path, line_of_sight):
    path = write_rooms(tmp_path / "rooms.json", 25, line_of_sight, seed=2)
    assert trials({"sim.rays.file": path}, 40, 25)[0].mean() >= 0.9


@pytest.mark.parametrize(("room", "steps", "least"), [("LectureRoom", 3, 1), ("L-Room", 200, 0.9)])
def test_ray_traced_rooms(shared_data, room, steps, least):
    path = shared_data / "rays" / room / "qdOutput.json"
    assert trials({"sim.rays.file": path}, 40, steps)[0].mean() >= least
