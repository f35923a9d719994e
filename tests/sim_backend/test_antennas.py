"""What the simulated elements hear, against closed forms and path lengths."""

from pathlib import Path

import numpy as np
import pytest
from benches import los
from scipy.spatial.transform import Rotation

from hil.assembly.simulation import Simulation
from hil.assembly.terms import agreed_terms
from hil.beams.geometry import from_polar, to_db
from hil.bench.load import load_bench
from hil.bench.save import bench_text
from hil.errors import HilWarning, InputError
from hil.sim_backend.channel import Channel
from hil.sim_backend.paper_batch import PaperBatch
from hil.training.probes import Beam, Outcome, Probe

ONE = {"ny": 1, "nz": 1, "faces": 1}
WAVELENGTH_M = 299_792_458 / 60e9
FAN = {"count": 9, "first": 0, "from_deg": -40, "to_deg": 40, "width_deg": 10}


def bench(bob=ONE, alice=ONE, **sim):
    return load_bench({"alice": {"array": alice}, "bob": {"array": bob}, "sim": sim})


def heard(direction, bob=ONE, face=1, mode="rx", **sim):
    channel = Channel(bench(bob, los=los((0, 0), direction), **sim), 60e9)
    return channel.couplings("bob", mode).get(face, np.zeros((1, 1)))[0]


def test_a_patch_is_94_degrees_wide_and_has_a_back_lobe():
    levels_db = [
        to_db(abs(heard(direction, element="Patch")[0]) ** 2)
        for direction in [(0, 0), (47, 0), (0, -47), (90, 0), (180, 0)]
    ]
    assert levels_db == pytest.approx([0, -3, -3, -13, -20], abs=0.1)


CUT = "azimuth_deg,gain_db\n-80,-18\n-50,-6\n0,1\n50,-3\n80,-15\n"
GRID = "Elevation (deg);Azimuth (deg);Gain (dBi);Phase (deg)\n" + "".join(
    f"{up};{across % 360};{6 - abs(across) / 10 - abs(up) / 20};{(350 + across) % 360 - 180}\n"
    for up in (-60, 0, 60)
    for across in (-60, 0, 60)
)


@pytest.mark.parametrize(
    ("table", "direction", "field"),
    [
        (CUT, (50, 0), from_polar(-3, 0)),
        (CUT, (-25, 30), from_polar(-2.5, 0)),
        (CUT, (100, 0), 0),
        (GRID, (30, -20), from_polar(-4, 200)),
        (GRID, (0, 70), 0),
    ],
    ids=range(5),
)
def test_an_element_from_a_table(table, direction, field):
    Path("element.csv").write_text(table)
    assert heard(direction, element="element.csv")[0] == pytest.approx(field)
    turned = direction[0] + 270, direction[1]
    on_fourth = heard(turned, {"ny": 1, "nz": 1}, face=4, element="element.csv")
    assert on_fourth[0] == pytest.approx(field)


def test_an_element_table_is_saved_by_name_and_compared_by_contents():
    Path("element.csv").write_text(CUT)
    loaded = bench(element="element.csv")
    Path("saved.toml").write_text(bench_text(loaded))
    assert load_bench("saved.toml", {"sim.seed": 1}) == loaded
    before = agreed_terms(loaded, "bob", True)
    Path("element.csv").write_text(CUT + "90,-30\n")
    assert agreed_terms(loaded, "bob", True) != before


@pytest.mark.parametrize(
    ("table", "complaint"),
    [
        ("azimuth_deg,gain\n0,1\n", "no header line"),
        ("azimuth_deg,gain_db,phase_rad\n0,0,1\n9,0,1\n", "phase_rad"),
        (CUT + "360,-9\n", "line 7: an earlier row differs"),
        (CUT + "20,500\n", "line 7: gain_db is 500"),
        ("azimuth_deg,elevation_deg,gain_db\n0,0,0\n30,0,-1\n0,30,-1\n", "nor a full grid"),
    ],
    ids=range(5),
)
def test_a_bad_element_table_is_explained(table, complaint):
    Path("element.csv").write_text(table)
    with pytest.raises(InputError, match=rf"element\.csv.*{complaint}"):
        heard((0, 0), element="element.csv")


def test_half_a_cut_draws_a_warning():
    Path("element.csv").write_text("azimuth_deg,gain_db\n0,0\n45,-3\n90,-20\n")
    with pytest.warns(HilWarning, match="does not cover"):
        heard((0, 0), element="element.csv")


def test_mutual_coupling_is_a_sum_over_the_neighbours():
    array = {"ny": 4, "nz": 3, "faces": 1, "spacing_wavelengths": 0.6}
    alone = heard((20, -10), array)
    wanted = alone.copy()
    for m, n in np.ndindex(12, 12):
        if apart := np.hypot(m // 4 - n // 4, m % 4 - n % 4):
            wanted[m] += 0.1 / apart * np.exp(-2j * np.pi * 0.6 * apart) * alone[n]
    for mode in ("tx", "rx"):
        assert heard((20, -10), array, mode=mode, mutual_coupling_db=-20) == pytest.approx(wanted)


def elements_m(pose, face, ny, nz):
    flat = [[0, c - (ny - 1) / 2, r - (nz - 1) / 2] for r in range(nz) for c in range(ny)]
    angles = pose["yaw_deg"], -pose["pitch_deg"], pose["roll_deg"]
    turn = Rotation.from_euler("ZYX", angles, degrees=True)
    turn *= Rotation.from_euler("z", 90 * (face - 1), degrees=True)
    return pose["position_m"] + turn.apply(flat) * WAVELENGTH_M / 2


def matrix(channel, alice_face, bob_face):
    sent, received = channel.couplings("alice", "tx"), channel.couplings("bob", "rx")
    return received[bob_face].T * channel.gains @ sent[alice_face]


def spherical(on_alice, on_bob):
    turns = np.linalg.norm(on_bob[:, None] - on_alice, axis=2) / WAVELENGTH_M
    return np.exp(-2j * np.pi * turns) / turns


ALICE = {"position_m": [0, 0, 0], "yaw_deg": -80, "pitch_deg": 5, "roll_deg": 12}
BOB = {"position_m": [0.04, 0.01, 0.005], "yaw_deg": 20, "pitch_deg": -8, "roll_deg": 0}


@pytest.mark.parametrize("shapes", [((6, 4), (3, 5)), ((1, 1), (8, 8))])
def test_at_short_range_every_pair_of_elements_has_its_own_length(shapes):
    alice, bob = ({"ny": ny, "nz": nz} for ny, nz in shapes)
    placement = {"alice": ALICE, "bob": BOB}
    channel = Channel(bench(bob, alice, placement=placement, snr_db=0), 60e9)
    wanted = spherical(elements_m(ALICE, 2, *shapes[0]), elements_m(BOB, 3, *shapes[1]))
    wanted *= np.linalg.norm(BOB["position_m"]) / WAVELENGTH_M
    assert matrix(channel, 2, 3) == pytest.approx(wanted)
    plane = bench(bob, alice, placement=placement | {"spherical": False}, snr_db=0)
    assert np.abs(matrix(Channel(plane, 60e9), 2, 3) - wanted).max() > 0.5


def test_the_near_field_follows_the_table_and_a_trials_directions():
    array, level = {"ny": 4, "nz": 4, "faces": 1}, {"pitch_deg": 0, "roll_deg": 0}
    here, there = [0, 0, 0], [0.03, 0, 0]
    sim = {"placement": {"bob": {"position_m": there, "yaw_deg": 180}}, "snr_db": 0}
    channel = Channel(bench(array, array, **sim), 60e9)
    channel.turn("bob", 25)
    on_alice = elements_m({"position_m": here, "yaw_deg": 0, **level}, 1, 4, 4)
    on_bob = elements_m({"position_m": there, "yaw_deg": 205, **level}, 1, 4, 4)
    assert matrix(channel, 1, 1) == pytest.approx(spherical(on_alice, on_bob) * 0.03 / WAVELENGTH_M)

    channel.restart(3)
    places = []
    for node, centre, facing_deg in (("alice", here, 0), ("bob", there, 180)):
        azimuth, elevation = channel.peer_direction_deg(node)
        turn = Rotation.from_euler("ZYZ", (facing_deg, elevation, -azimuth), degrees=True)
        places.append(centre + turn.apply(on_alice))
    assert matrix(channel, 1, 1) == pytest.approx(spherical(*places) * 0.03 / WAVELENGTH_M)


def test_a_near_path_fades_as_one_beside_a_plane_second_path():
    array = {"ny": 2, "nz": 2, "faces": 1}
    sim = {"placement": {"spherical": True}, "second_path": {}, "rician_k_db": 0}
    near = Channel(bench(array, array, **sim), 60e9)
    far = Channel(bench(array, array, **sim | {"placement": {}}), 60e9)
    near.gains, far.gains = (each.gains * each.next_fades("bob") for each in (near, far))
    assert len(near.gains) > len(far.gains)
    assert matrix(near, 1, 1) == pytest.approx(matrix(far, 1, 1), abs=0.1)


def test_a_near_field_that_is_too_large_is_never_silently_plane():
    array = {"ny": 32, "nz": 32}
    with pytest.warns(HilWarning, match="near field, yet get plane waves"):
        Channel(bench(array, array, placement={}), 60e9)
    with pytest.raises(InputError, match="limited to"):
        Channel(bench(array, array, placement={"spherical": True}), 60e9)


def field(element, face, mode, azimuth_deg):
    """Three elements at uneven places, which sending and each face shift a little."""
    place = (0, 0.4, 1.3)[element] * (1 + 0.1 * face + 0.2 * (mode == "tx"))
    return np.exp(2j * np.pi * place * np.sin(np.radians(azimuth_deg)))


def write_responses():
    rows = [
        f"{n + 1},{face},{mode},{at + 90 * (face - 1)},0,7,{np.angle(field(n, face, mode, at), 1)}"
        for n in range(3)
        for face in (1, 2)
        for mode in ("tx", "rx")
        for at in range(-30, 21, 2)
    ]
    header = "element,face,mode,azimuth_deg,elevation_deg,gain_db,phase_deg\n"
    Path("table.csv").write_text(header + "\n".join(rows))


HIDDEN = {"bob": {"ny": 3, "nz": 1, "faces": 2}, "responses": {"bob": "table.csv"}}


@pytest.mark.parametrize("how", [{"bob": {"responses": "table.csv"}}, HIDDEN])
def test_measured_responses_are_the_truth_for_each_face_and_mode(how):
    write_responses()
    for face, mode in ((1, "rx"), (2, "rx"), (2, "tx")):
        found = heard((90 * (face - 1) - 13, 0), face=face, mode=mode, element="cosine", **how)
        assert found == pytest.approx([field(n, face, mode, -13) for n in range(3)], abs=0.01)
    channel, drawn = Channel(bench(**how), 60e9), []
    assert not PaperBatch.suits(channel)
    for trial in range(200):
        channel.restart(trial)
        drawn.append(channel.peer_direction_deg("bob"))
    azimuths, elevations = np.transpose(drawn)
    own = (azimuths + 45) % 90 - 45
    assert (own.min(), own.max()) == pytest.approx((-29, 19), abs=1)
    assert 70 < np.sum(abs(azimuths - 90) < 45) < 130
    assert not elevations.any()


def test_hidden_responses_stay_hidden_and_must_fit():
    write_responses()
    assert bench(**HIDDEN).aperture("bob") == bench(HIDDEN["bob"]).aperture("bob")
    for wrong in ({"ny": 4}, {"faces": 4}):
        with pytest.raises(InputError, match=r"sim\.responses\.bob: .*table\.csv has.*Give bob's"):
            Channel(bench(**HIDDEN | {"bob": HIDDEN["bob"] | wrong}), 60e9)


def test_fixed_beams_have_their_width_and_sidelobes_that_the_model_lacks():
    def level_db(azimuth_deg):
        fan = bench({"beams": FAN, "phase_bits": 1}, los=los((0, 0), (azimuth_deg, 0)), snr_db=100)
        probe = Probe("alice", (Beam(1, 0, 1),), (Beam(1, 0, 6),))
        read = Simulation(fan).prober().measure([probe, Probe("bob", probe.receive, probe.send)])
        assert read[0].powers == pytest.approx(read[1].powers, rel=1e-3)
        return to_db(read[0].powers[0]) - 100

    model = bench({"beams": FAN}).aperture("bob")
    peak_db = to_db(abs(model.responses(10, 0)[5]) ** 2)
    found_db = [level_db(azimuth) - peak_db for azimuth in (10, 5, 15, 26.1)]
    assert found_db == pytest.approx([0, -3.01, -3.01, -13.26], abs=0.02)
    assert to_db(abs(model.responses(26.1, 0)[5]) ** 2) - peak_db < -30


def test_fixed_beams_are_scored_and_take_no_weights():
    simulation = Simulation(bench({"beams": FAN}, los=los((0, 0), (-21, 0))))
    score = simulation.score(Outcome(linked=True, alice=Beam(1, 0, 1), bob=Beam(1, 0, 2)))
    assert score.best_bob == Beam(1, 0, 3)
    assert score.loss_db == pytest.approx(to_db((np.sinc(0.0886) / np.sinc(0.7973)) ** 2), abs=0.01)
    with pytest.raises(InputError, match="bob has fixed beams"):
        simulation.arrays["bob"].receive({1: np.ones((1, 9))})
