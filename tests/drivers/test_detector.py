import numpy as np
import pytest
from radio_bench import db, plan_of

from hil.drivers.radio.detector import LOCK_LIFETIME_S, Detector

PLAN = plan_of()
BIN_HZ = PLAN.pilot.bin_hz
TURNS = 2j * np.pi * np.arange(PLAN.pilot.samples) / PLAN.pilot.sample_rate_hz


class Receiver:
    """A detector fed with noise of 1 per bin."""

    def __init__(self):
        self.now_s = 0.0
        self.detector = Detector(PLAN, lambda: self.now_s)
        self.random = np.random.default_rng(1)

    def read(self, snr_db=-np.inf, offset_hz=0.0, others=0.0):
        noise = self.random.standard_normal(2 * len(TURNS)).view(complex) * np.sqrt(len(TURNS) / 3)
        tone = 10 ** (snr_db / 20) * np.exp(TURNS * (PLAN.tone_hz + offset_hz))
        spectrum = self.detector.analyse(tone + noise + others)
        return *self.detector.detect(spectrum), spectrum.noise

    def read_many(self, count, *args):
        return np.array([self.read(*args) for _ in range(count)]).T


@pytest.fixture
def receiver():
    return Receiver()


def test_no_scalloping_and_no_inflated_floor_at_any_offset(receiver):
    offsets_hz = np.linspace(-171e3, 171e3, 301)
    powers, _, noises = np.array([receiver.read(90, offset) for offset in offsets_hz]).T
    assert np.abs(db(powers) - 90).max() < 0.005
    assert db(noises.mean()) == pytest.approx(0, abs=0.1)


def test_dc_and_the_peers_leakage_change_nothing(receiver):
    others = 1e4 + 1e4 * np.exp(TURNS * 150e3)
    powers, _, noises = receiver.read_many(100, 30, 150e3, others)
    assert db(powers.mean()) == pytest.approx(30, abs=0.1)
    assert db(noises.mean()) == pytest.approx(0, abs=0.1)


def test_noise_alone_never_locks_and_stays_within_its_searched_bins(receiver):
    powers, bins, noises = receiver.read_many(3000)
    assert bins.min() > 1
    one_in_a_hundred = np.log(100 * bins)
    assert 0.003 < np.mean(powers / noises > one_in_a_hundred) < 0.02


def test_once_locked_noise_is_exponential_and_a_weak_pilot_adds_to_it(receiver):
    receiver.read(30, 55e3)
    powers, bins, _ = receiver.read_many(2000)
    assert (bins == 1).all()
    assert powers.mean() == pytest.approx(1, abs=0.07)
    assert np.mean(powers > 3) == pytest.approx(np.exp(-3), abs=0.015)
    assert receiver.read_many(1500, 0, 55e3)[0].mean() == pytest.approx(2, abs=0.15)


def test_many_weak_readings_find_the_frequency(receiver):
    assert receiver.read_many(150, 0, -90e3)[1][-1] == 1
    assert receiver.read_many(1000, 0, -90e3)[0].mean() == pytest.approx(2, abs=0.2)


def test_a_wrong_lock_hides_no_pilot(receiver):
    receiver.read(40, 100e3)
    assert db(receiver.read(25, -100e3)[0]) == pytest.approx(25, abs=1.5)
    assert receiver.read_many(200, 6, 20e3)[0][30:].mean() == pytest.approx(5, rel=0.15)


def test_the_lock_follows_a_drift_and_expires(receiver):
    powers = [receiver.read(6, step * BIN_HZ / 100)[0] for step in range(600)]
    assert np.mean(powers[50:]) == pytest.approx(5, rel=0.1)
    receiver.now_s += LOCK_LIFETIME_S + 1
    assert receiver.read()[1] > 1
