"""The rough channel as the real drivers see it, through the emulators."""

import numpy as np
import pytest
from benches import los
from needs_libiio import require_libiio

from hil.assembly.session import open_session
from hil.beams.geometry import to_db
from hil.bench.load import load_bench
from hil.errors import DeviceError
from hil.training.probes import Beam, Probe

PROBE = Probe("alice", (Beam(1, 0, 1),), (Beam(1, 0, 1),))


def read(count, **sim):
    require_libiio()
    sim = {"los": los((0, 0), (0, 0)), "snr_db": 50, **sim}
    bench = load_bench({"array": {"ny": 2, "nz": 1, "faces": 1}, "sim": sim})
    with open_session(bench, "emulated") as session:
        measurements = session.prober.measure([PROBE] * count)
    return np.array([(m.powers[0], m.noises[0]) for m in measurements]).T


def test_fading_spreads_the_power_as_rice_says():
    powers, _ = read(150, rician_k_db=10)
    assert powers.std() / powers.mean() == pytest.approx(np.sqrt(2 * 10 + 1) / 11, rel=0.25)


def test_jitter_has_its_rms():
    assert to_db(read(150, gain_jitter_db=1)[0]).std() == pytest.approx(1, rel=0.25)


def test_bursts_reach_the_reading_and_not_the_floor():
    powers, floors = read(150, blocked=True, bursts={"share": 0.5, "level_db": 30})
    ratios = powers / np.median(floors)
    assert 0.3 < np.mean(ratios > 20) < 0.7
    assert to_db(ratios[ratios > 20].mean()) == pytest.approx(30, abs=2)
    assert np.ptp(to_db(floors)) < 3


def test_the_driver_retakes_lost_captures_and_gives_up_when_all_are():
    assert np.ptp(to_db(read(40, lost_share=0.15)[0])) < 0.5
    with pytest.raises(DeviceError, match="hold zeros"):
        read(1, lost_share=1)


def test_the_radios_hear_the_simulators_antennas_and_paths():
    require_libiio()
    array = {"ny": 4, "nz": 2, "faces": 1, "phase_bits": 6, "amplitude_control": False}
    sim = {
        "placement": {"bob": {"position_m": [0.02, 0.005, 0], "yaw_deg": 170}},
        "second_path": {"weaker_db": 3},
        "element": "patch",
        "mutual_coupling_db": -12,
        "snr_db": 70,
    }
    probes = [
        Probe("alice", (Beam(1, 2, a),), (Beam(1, 2, b),))
        for a in (1, 2, 3, 4)
        for b in (1, 2, 3, 4)
    ]
    levels_db = []
    for backend in ("sim", "emulated"):
        with open_session(load_bench({"array": array, "sim": sim}), backend) as session:
            levels_db.append(to_db([m.powers[0] for m in session.prober.measure(probes)]))
    assert np.ptp(levels_db[0]) > 10
    assert np.ptp(levels_db[0] - levels_db[1]) < 0.5
