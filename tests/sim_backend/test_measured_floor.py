"""The floor that is estimated from stored sweeps: weak links pass, and noise does not."""

import numpy as np
import pytest
from sweeps import ANTENNA, fixed, measured_bench

from hil.assembly.simulation import Simulation
from hil.errors import HilWarning
from hil.training.detection import peaks
from hil.training.probes import Beam, Probe

pytestmark = pytest.mark.filterwarnings("ignore:.*no plain floor")


def best_peaks(values, **keys):
    np.save("m.npy", values)
    bench = measured_bench("m.npy", ANTENNA, fixed(values.shape[1]), axes=["step", "bob"], **keys)
    simulation = Simulation(bench)
    prober, found = simulation.prober(), []
    for step, best in enumerate(values.argmax(axis=1).tolist()):
        simulation.channel.advance(step)
        found += peaks(prober.measure([Probe("alice", (Beam(1, 0, 1),), (Beam(1, 0, best + 1),))]))
    return found


def links(values, **keys):
    return np.array([peak.is_pilot(looks=24) for peak in best_peaks(values, **keys)])


def noise(samples, shape, seed=0):
    return np.random.default_rng([samples, seed]).gamma(samples, 3e-9 / samples, shape)


@pytest.mark.parametrize("samples", [1, 10, 200, 2000])
def test_pure_noise_gives_its_own_floor_and_hardly_a_link(samples):
    found = best_peaks(noise(samples, (4000, 64)))
    assert sum(peak.is_pilot(looks=24) for peak in found) < 4
    assert found[0].noise == pytest.approx(3e-9, rel=0.04)
    assert found[0].averages == pytest.approx(samples, rel=0.15)


@pytest.mark.parametrize("shape", [(1, 8), (1, 64), (6, 16)])
def test_a_floor_from_few_values_gives_no_false_link(shape):
    files = [noise(n, shape, seed) for n in (1, 10, 200, 2000) for seed in range(20)]
    assert not any(links(values).any() for values in files)


def test_neither_whole_db_nor_a_drifting_floor_makes_links():
    for offset_db in (0, 0.25, 0.5):
        rounded_db = np.round(10 * np.log10(noise(2000, (300, 64))) + offset_db)
        assert not links(rounded_db, unit="db").any()
    assert not links(noise(2000, (500, 64)) * np.linspace(1, 1.25, 500)[:, None]).any()


def test_beams_that_differ_in_their_floors_make_no_links():
    for seed in range(5):
        own_db = np.random.default_rng(seed).normal(0, 0.25, 64)
        own_db[0] -= 1
        assert not links(noise(2000, (300, 64)) * 10 ** (own_db / 10)).any()


def test_a_floor_that_may_hide_links_is_pointed_out():
    values_db = np.random.default_rng(0).uniform(-70, -58, (2, 32)).round()
    with pytest.warns(HilWarning, match="no plain floor.*sim.measured.noise"):
        assert not links(values_db, unit="db").any()
    assert links(values_db, unit="db", noise=-85).all()


@pytest.mark.parametrize("steps", [1, 200])
def test_a_link_is_heard_as_far_down_as_the_averaging_allows(steps):
    def with_signal(samples, snr):
        values = noise(samples, (steps, 64))
        values[np.arange(steps), np.arange(steps) % 64] += snr * 3e-9
        return values

    assert links(with_signal(2000, 0.35)).all()
    assert links(with_signal(1, 40)).all()
    assert links(with_signal(10, 0.35)).sum() == 0


def test_whole_db_rssi_with_no_floor_in_sight_links():
    random = np.random.default_rng(3)
    offsets = np.arange(32) - random.uniform(0, 31, (40, 1))
    lobes_db = 10 * np.log10(np.sinc(offsets / 2) ** 2 + 0.003)
    assert links(np.round(lobes_db + random.normal(-50, 3, (40, 1))), unit="db").all()


def test_a_stated_floor_and_averages_are_used_unless_the_values_belie_them():
    values = noise(2000, (50, 64))
    values[:, 7] *= 10
    peak = best_peaks(values, noise=2.9e-9, averages=77)[0]
    assert (peak.noise, peak.averages) == (2.9e-9, 77)
    with pytest.warns(HilWarning, match="cannot include a floor of 9e-09"):
        assert best_peaks(values, noise=9e-9)[0].noise == pytest.approx(3e-9, rel=0.01)


@pytest.mark.parametrize(
    ("name", "keys", "most_missed"),
    [("1", {}, 9), ("1", {"noise": 0.018}, 11), ("8", {}, 28)],
)
def test_deepsenses_weak_links_are_heard(shared_data, name, keys, most_missed):
    values = np.load(next((shared_data / "deepsense").glob(f"scenario{name}_unit1_pwr*")))
    assert np.count_nonzero(~links(values, **keys)) <= most_missed
