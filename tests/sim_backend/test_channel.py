import json
from pathlib import Path

import numpy as np
import pytest
from benches import LOS, PAPER, los

from hil.assembly.simulation import Simulation
from hil.beams.geometry import to_db
from hil.bench.load import load_bench
from hil.errors import InputError
from hil.sim_backend.rays import read_rays
from hil.training.paper import paper
from hil.training.probes import Beam, CustomBeam, Outcome, Probe

LIGHT = 299_792_458.0
ONE_ELEMENT = {"ny": 1, "nz": 1}


def simulate(array=None, **sim):
    return Simulation(load_bench({"array": array or {}, "training": PAPER, "sim": sim}))


def power(simulation, alice, bob, sender="alice"):
    send, receive = (alice, bob) if sender == "alice" else (bob, alice)
    return simulation.prober().measure([Probe(sender, (send,), (receive,))])[0].powers[0]


def elements_m(centre_m, facing_deg, wavelength_m, ny=4, nz=3):
    """Column 1 is on the side of lower azimuth, and row 1 is the lowest."""
    left = np.array([-np.sin(np.radians(facing_deg)), np.cos(np.radians(facing_deg)), 0])
    return np.array(
        [
            centre_m + wavelength_m / 2 * ((c - (ny - 1) / 2) * left + [0, 0, r - (nz - 1) / 2])
            for r in range(nz)
            for c in range(ny)
        ]
    )


@pytest.mark.parametrize("sender", ["alice", "bob"])
@pytest.mark.parametrize("carrier_ghz", [24, 1000])
def test_readings_follow_from_element_positions_and_path_lengths(sender, carrier_ghz):
    alice_m, bob_m, wavelength_m = (
        np.zeros(3),
        np.array([-90.0, 200, 70]),
        LIGHT / carrier_ghz / 1e9,
    )
    placement = {"alice": {"yaw_deg": 10}, "bob": {"position_m": list(bob_m), "yaw_deg": 130}}
    simulation = simulate(
        {"ny": 4, "nz": 3}, placement=placement, carrier_ghz=carrier_ghz, snr_db=120
    )
    on_alice, on_bob = elements_m(alice_m, 100, wavelength_m), elements_m(bob_m, 310, wavelength_m)
    lengths_m = np.linalg.norm(on_bob[:, None] - on_alice, axis=2)
    f, w = np.exp(2j * np.pi * np.random.default_rng(1).random((2, 3, 4))) / np.sqrt(12)
    field = w.conj().ravel() @ np.exp(-2j * np.pi * lengths_m / wavelength_m) @ f.conj().ravel()
    read = power(simulation, CustomBeam(2, f), CustomBeam(3, w), sender)
    assert read == pytest.approx(1e12 * abs(field) ** 2, rel=1e-2)


@pytest.mark.parametrize(("face", "beam"), [(1, 39), (3, 22), (4, 64), (2, 1)])
def test_a_beams_multipliers_bring_all_path_lengths_into_phase(face, beam):
    simulation = simulate()
    book = simulation.codebooks["alice"]
    azimuth, elevation = np.radians(book.direction_deg(face, beam))
    far = 1e6 * np.array([np.cos(azimuth), np.sin(azimuth), np.tan(elevation)])
    lengths = np.linalg.norm(far - elements_m(np.zeros(3), 90 * (face - 1), 1, 8, 8), axis=1)
    field = book.codeword(6, beam).conj().ravel() @ np.exp(-2j * np.pi * lengths)
    assert abs(field) ** 2 == pytest.approx(64, rel=1e-6)


def test_the_link_budget_is_friis():
    budget = {
        "tx_power_dbm": 10,
        "element_gain_dbi": 6,
        "noise_figure_db": 9,
        "bandwidth_mhz": 1e-5,
        "absorption_db_per_km": 100,
    }
    placement = {"bob": {"position_m": [50, 0, 0], "yaw_deg": 180}}
    simulation = simulate(ONE_ELEMENT, placement=placement, budget=budget, carrier_ghz=300)
    loss_db = 92.45 + 20 * np.log10(300 * 0.05) + 5
    wanted_db = 10 + 12 - loss_db - (-173.98 + 10 + 9)
    read_db = to_db(power(simulation, Beam(1, 0, 1), Beam(1, 0, 1)))
    assert read_db == pytest.approx(wanted_db, abs=0.05)


@pytest.mark.parametrize(
    ("pose", "seen"),
    [
        ({"yaw_deg": 30}, (330, 0)),
        ({"pitch_deg": 20}, (0, -20)),
        ({"yaw_deg": -90, "roll_deg": 25}, (90, -25)),
    ],
)
def test_orientation(pose, seen):
    channel = simulate(placement={"alice": pose}).channel
    assert channel.peer_direction_deg("alice") == pytest.approx(seen, abs=1e-9)


def test_turning_and_motion_move_the_peer_the_other_way():
    channel = simulate(los=LOS, motion={"bob_deg_per_s": 50, "blocked_s": [0.5, 0.6]}).channel
    channel.turn("alice", 40)
    channel.advance(5)
    assert channel.peer_direction_deg("alice") == pytest.approx((350, 10))
    assert channel.peer_direction_deg("bob") == pytest.approx((175, -20))
    assert not channel.gains.any()
    channel.advance(6)
    assert channel.gains.all()


@pytest.mark.parametrize(
    ("element", "azimuth", "gain"),
    [("sector", 44, 1), ("sector", 46, 0), ("cosine", 60, 0.25), ("cosine", 91, 0)],
)
def test_element_patterns(element, azimuth, gain):
    simulation = simulate(ONE_ELEMENT, element=element, snr_db=100, los=los((azimuth, 0), (0, 0)))
    assert power(simulation, Beam(1, 0, 1), Beam(1, 0, 1)) / 1e10 == pytest.approx(gain, abs=1e-4)


def test_the_power_limits():
    def drives(limit, faces):
        send = tuple(Beam(face, 0, 1) for face in faces)
        probe = Probe("alice", send, send)
        return simulate(power_limit=limit).prober().measure([probe])[0].drives

    assert drives("total", [1, 2, 3, 4]) == pytest.approx([0.25] * 4)
    assert to_db(drives("per-element", [1, 2])) == pytest.approx([-11.5] * 2, abs=0.05)


def test_noise_is_unit_exponential_and_the_floor_is_an_estimate():
    probe = Probe("bob", (Beam(1, 0, 1),), (Beam(1, 0, 1),))
    measurements = simulate(blocked=True).prober().measure([probe] * 4000)
    powers, floors = np.array([(m.powers[0], m.noises[0]) for m in measurements]).T
    assert (powers.mean(), powers.std(), floors.mean()) == pytest.approx((1, 1, 1), abs=0.06)
    assert floors.std() > 0.03


def test_the_same_seed_gives_the_same_readings():
    def reading(seed):
        return power(simulate(seed=seed, element="cosine"), Beam(1, 0, 1), Beam(1, 0, 1))

    assert reading(5) == reading(5) != reading(6)


def test_element_errors_act_on_their_own_mode_and_dead_elements_on_both():
    Path("errors.csv").write_text(
        "node,face,mode,row,column,gain_db,phase_deg\nalice,1,tx,1,2,0,90"
    )
    simulation = simulate(
        {"ny": 2, "nz": 1},
        snr_db=100,
        los=los((0, 0), (0, 0)),
        element_errors="errors.csv",
        dead_elements=[{"node": "bob", "column": 2}],
    )
    # The multiplier conj(j) undoes a path that leads by 90 degrees.
    alice, bob = CustomBeam(1, np.array([[1, 1j]])), CustomBeam(1, np.ones((1, 2)))
    assert power(simulation, alice, bob, "alice") / 1e10 == pytest.approx(2 * 0.5, abs=1e-3)
    assert power(simulation, alice, bob, "bob") / 1e10 == pytest.approx(1 * 0.5, abs=1e-3)


def test_quantised_phase_and_amplitude():
    array = simulate({"phase_bits": 2, "attenuator_bits": 2, "attenuator_step_db": 6}).arrays["bob"]
    weights = 8 * array.transmit({1: simulate().codebooks["bob"].codeword(1, 1)})[1]
    assert set(np.round(to_db(abs(weights) ** 2), 6).flat) == {0, -6, -12, -18}
    assert (weights / abs(weights)) ** 4 == pytest.approx(np.ones((8, 8)))


@pytest.mark.parametrize(
    ("room", "step", "alice", "bob", "gain_db"),
    [("LectureRoom", 0, (2, 26), (4, 34), -55.94), ("L-Room", 100, (1, 23), (3, 47), -55.64)],
)
def test_the_best_pairs_in_the_ray_scenes(shared_data, room, step, alice, bob, gain_db):
    simulation = simulate(
        rays={"file": shared_data / "rays" / room / "qdOutput.json", "step": step}
    )
    bench = simulation.channel.bench
    score = simulation.score(paper(simulation.prober(), bench.training))
    assert (score.best_alice[::2], score.best_bob[::2]) == (alice, bob)
    strongest_db = to_db(abs(read_rays(bench.sim.rays, 60e9, 1000)[step].gains).max() ** 2)
    assert score.best_snr_db - 20 + strongest_db == pytest.approx(gain_db, abs=0.01)


TWO_RAYS = {
    "TX": 0,
    "RX": 1,
    "Delay": [[1e-8, 1e-8 + 0.5 / 60e9], []],
    "Gain": [[-80, -86.0206], []],
    "Phase": [[0, 0], []],
    **{key: [[90, 80], []] for key in ("AODEL", "AOAEL")},
    **{key: [[-10, 370], []] for key in ("AODAZ", "AOAAZ")},
}


@pytest.mark.parametrize(
    "saved",
    [
        json.dumps(TWO_RAYS).encode(),
        json.dumps([TWO_RAYS], indent=2).replace("\n", "\r\n").encode("utf-16"),
        f"\n{json.dumps(TWO_RAYS).lower()}\n\n".encode("utf-8-sig"),
    ],
)
def test_half_a_period_of_delay_makes_two_rays_cancel(saved):
    Path("qdOutput.json").write_bytes(saved)
    simulation, beam = simulate(ONE_ELEMENT, rays={}, snr_db=100), Beam(1, 0, 1)
    assert power(simulation, beam, beam) / 1e10 == pytest.approx((1 - 0.5) ** 2, abs=1e-4)
    simulation.channel.advance(1)
    assert power(simulation, beam, beam) < 20
    assert simulation.score(Outcome(linked=False, alice=beam, bob=beam)) is None


@pytest.mark.parametrize(
    ("change", "rays", "complaint"),
    [
        ({}, {"step": 2}, "Give 0 to 1"),
        ({}, {"rx": 5}, "holds once: 0 to 1"),
        ({"Gain": [[-80], []]}, {}, "differ in their numbers"),
        ({"Gain": [[-80, float("nan")], []]}, {}, "Gain at step 0"),
        ({"Phase": None}, {}, "Phase is missing"),
    ],
)
def test_a_bad_ray_file_is_explained(change, rays, complaint):
    Path("qdOutput.json").write_text(json.dumps(TWO_RAYS | change))
    with pytest.raises(InputError, match=rf"qdOutput\.json.*{complaint}"):
        simulate(rays=rays)
