"""Unsteady readings and extra paths, against their distributions and against geometry."""

import numpy as np
import pytest
from benches import los
from scipy import stats

from hil.assembly.simulation import Simulation
from hil.bench.load import load_bench
from hil.errors import InputError
from hil.sim_backend.paper_batch import PaperBatch
from hil.sim_backend.rooms import trace_box
from hil.training.probes import Beam, Outcome

AHEAD = los((0, 0), (0, 0))
ONE = {1: np.ones((1, 1), complex)}


def simulate(array=None, **sim):
    return Simulation(load_bench({"array": array or {"ny": 1, "nz": 1, "faces": 1}, "sim": sim}))


def read(count=3000, **sim):
    arrays = simulate(los=AHEAD, **sim).arrays
    arrays["alice"].transmit(ONE)
    readings = [arrays["bob"].receive(ONE)[1] for _ in range(count)]
    return np.array([[reading.power, reading.noise] for reading in readings]).T


@pytest.mark.parametrize("k_db", [0, 10])
def test_fading_is_rician_and_keeps_the_mean_power(k_db):
    powers, _ = read(snr_db=100, rician_k_db=k_db)
    k = 10 ** (k_db / 10)
    rice = stats.rice(np.sqrt(2 * k), scale=np.sqrt(0.5 / (k + 1)))
    assert stats.kstest(np.sqrt(powers / 1e10), rice.cdf).pvalue > 0.01
    assert abs(np.corrcoef(powers[1:], powers[:-1])[0, 1]) < 0.06


def test_each_path_fades_by_itself():
    # Two paths that cancel leave only their scattered parts, 1 / (K + 1) each.
    second = {"weaker_db": 0, "phase_deg": 180, **AHEAD}
    powers, _ = read(snr_db=100, rician_k_db=10, second_path=second)
    assert powers.mean() / 1e10 == pytest.approx(2 / 11, rel=0.06)


def test_faces_read_in_one_slot_share_its_fade():
    corner = los((0, 0), (45, 0))
    arrays = simulate({"ny": 1, "nz": 1}, los=corner, snr_db=150, rician_k_db=0).arrays
    arrays["alice"].transmit(ONE)
    readings = arrays["bob"].receive({1: ONE[1], 2: ONE[1]})
    assert readings[1].power == pytest.approx(readings[2].power, rel=1e-4)


def test_jitter_has_its_rms_in_db():
    levels_db = 10 * np.log10(read(snr_db=100, gain_jitter_db=1.5)[0])
    assert stats.kstest(levels_db, stats.norm(100, 1.5).cdf).pvalue > 0.01


def test_bursts_hit_their_share_and_leave_the_floor_and_other_readings_alone():
    calm, calm_floors = read(blocked=True)
    powers, floors = read(blocked=True, bursts={"share": 0.2, "level_db": 40})
    hit = powers != calm
    assert hit.mean() == pytest.approx(0.2, abs=0.02)
    assert powers[hit].mean() == pytest.approx(1e4, rel=0.12)
    assert (floors == calm_floors).all()


def test_lost_readings_are_exactly_zero():
    powers, floors = read(lost_share=0.1)
    assert (powers == 0).mean() == pytest.approx(0.1, abs=0.015)
    assert ((powers == 0) | (powers == read()[0])).all()
    assert (floors > 0).all()


def test_the_truth_is_the_mean_channel():
    outcome = Outcome(linked=True, alice=Beam(1, 2, 1), bob=Beam(1, 2, 2), snr_db=0)
    array = {"ny": 2, "nz": 2, "faces": 1}
    rough = simulate(array, rician_k_db=0, gain_jitter_db=3)
    rough.arrays["bob"].receive({1: np.ones((2, 2))})
    assert rough.score(outcome) == simulate(array).score(outcome)


def test_a_second_path_is_drawn_for_each_trial_and_leaves_the_first_alone():
    one, two = simulate().channel, simulate(second_path={"weaker_db": [2, 5]}).channel
    ratios = []
    for trial in range(300):
        one.restart(trial), two.restart(trial)
        assert one.peer_direction_deg("bob") == two.peer_direction_deg("bob")
        assert np.abs(two.couplings("bob", "rx")[1]).all()  # within the one face's range
        ratios.append(two.gains[1] / one.gains[0])
    assert stats.kstest(-20 * np.log10(np.abs(ratios)), stats.uniform(2, 3).cdf).pvalue > 0.01
    assert stats.kstest(np.angle(ratios), stats.uniform(-np.pi, 2 * np.pi).cdf).pvalue > 0.01


def test_rays_shot_into_a_box_bounce_their_way_to_bob():
    size, alice, bob = np.array([[6, 5, 3], [1, 2, 1.2], [4.5, 3.7, 2]])
    losses_db = np.array([4.0, 7, 11])
    paths = trace_box(size, alice, bob, losses_db, True, 60e9)
    assert len(np.unique(paths.towards["alice"].round(9), axis=0)) == 1 + 6 + 18
    for gain, length, heading, back in zip(
        paths.gains, paths.lengths_m, *paths.towards.values(), strict=True
    ):
        place, heading, left, factor = alice, heading.copy(), length, 1.0
        while (to_walls := (size * (heading > 0) - place) / heading).min() < left:
            wall = to_walls.argmin()
            place, left = place + heading * to_walls[wall], left - to_walls[wall]
            heading[wall] *= -1
            factor *= -(10 ** (-losses_db[wall] / 20))
        assert place + heading * left == pytest.approx(bob)
        assert back == pytest.approx(-heading)
        turns = length * 60e9 / 299_792_458
        assert gain == pytest.approx(factor * np.exp(-2j * np.pi * turns) / (4 * np.pi * turns))


@pytest.mark.parametrize(("line_of_sight", "paths"), [(True, 25), (False, 24)])
def test_each_trial_has_its_own_room_with_the_nodes_facing_its_best_path(line_of_sight, paths):
    channel = simulate(rooms={"line_of_sight": line_of_sight}, budget={}).channel
    levels_db = []
    for trial in (*range(20), 0):
        channel.restart(trial)
        levels_db.append(channel.path_snr_db)
        assert len(channel.gains) == paths
        assert abs((channel.peer_direction_deg("bob")[0] + 180) % 360 - 180) <= 45
    assert len(set(levels_db)) == 20


@pytest.mark.parametrize(
    "sim",
    [
        {"rician_k_db": 0},
        {"gain_jitter_db": 1},
        {"bursts": {}},
        {"lost_share": 0.1},
        {"second_path": {}},
        {"rooms": {}},
        {"placement": {"spherical": True}},
    ],
)
def test_batches_are_for_plain_channels_alone(sim):
    assert PaperBatch.suits(simulate().channel)
    assert not PaperBatch.suits(simulate(**sim).channel)


@pytest.mark.parametrize(
    ("sim", "complaint"),
    [
        ({"rooms": {}, "los": {}}, "los and rooms each set the channel"),
        ({"rooms": {}, "second_path": {}}, "rooms already sets every path"),
        ({"second_path": {"weaker_db": [5, 0]}}, "weaker_db must be"),
        ({"lost_share": 2}, "lost_share"),
        ({"measured": {"file": "a.npy"}, "rician_k_db": 0}, "rician_k_db does not apply"),
    ],
)
def test_contradictions_are_refused(sim, complaint):
    with pytest.raises(InputError, match=complaint):
        load_bench({"sim": sim})
