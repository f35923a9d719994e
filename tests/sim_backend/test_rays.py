"""Q-D text files, and scenes that were traced at another carrier."""

import json
import warnings
from pathlib import Path

import numpy as np
import pytest

from hil.bench.load import load_bench
from hil.errors import HilWarning, InputError
from hil.sim_backend.channel import Channel
from hil.sim_backend.rays import read_rays

# 6 m of free space at 60 GHz lose 83.57 dB.
TEXT = (
    "2\n2.0014e-08,3e-08\n-83.57,-95\n0,3.14159\n80,100\n20,300\n100,95\n200,40\n"
    "0\n"
    "1\n4e-08\n-99\n1\n91\n2\n89\n3\n"
)
SAME = {
    "TX": 0,
    "RX": 1,
    "Delay": [[2.0014e-8, 3e-8], [], [4e-8]],
    "Gain": [[-83.57, -95], [], [-99]],
    "Phase": [[0, 3.14159], [], [1]],
    "AODAZ": [[20, 300], [], [2]],
    "AODEL": [[80, 100], [], [91]],
    "AOAAZ": [[200, 40], [], [3]],
    "AOAEL": [[100, 95], [], [89]],
}


def channel(carrier_ghz=60, text=TEXT, budget=None, **rays):
    Path("Tx0Rx1.txt").write_text(text)
    sim = {"rays": {"file": "Tx0Rx1.txt", **rays}, "budget": budget}
    return Channel(load_bench({"sim": sim}), carrier_ghz * 1e9)


@pytest.mark.parametrize("text", [TEXT, "\n" + TEXT.replace("\n", ",\r\n\r\n"), TEXT.strip()])
def test_text_reads_as_json_does_and_keeps_its_empty_steps(text):
    Path("qdOutput.json").write_text(json.dumps(SAME))
    wanted = read_rays(load_bench({"sim": {"rays": {}}}).sim.rays, 60e9, 9)
    room = channel(text=text)
    assert room.peer_direction_deg("alice") == pytest.approx((20, 10))
    assert room.peer_direction_deg("bob") == pytest.approx((200, -10))
    found = read_rays(room.bench.sim.rays, 60e9, 9)
    assert [len(step.gains) for step in found] == [2, 0, 1]
    for ours, theirs in zip(found, wanted, strict=True):
        assert np.array_equal(ours.gains, theirs.gains)
        assert all(np.array_equal(ours.towards[n], theirs.towards[n]) for n in ours.towards)


@pytest.mark.parametrize(
    ("text", "rays", "complaint"),
    [
        (TEXT[:-2], {}, "line 17: AOAAZ has 0 numbers"),
        (TEXT.replace("-99", "-99,5"), {}, "line 12: Gain has 2 numbers for 1"),
        (TEXT.replace("-99", "weak"), {}, "line 12: .*weak"),
        (TEXT.replace("-99", "nan"), {}, "Gain at step 2"),
        (TEXT + "0.5\n", {}, "line 18: a step must start"),
        (TEXT, {"rx": 2}, "Name Tx0Rx2.txt"),
    ],
)
def test_a_bad_text_file_is_explained(text, rays, complaint):
    with pytest.raises(InputError, match=rf"Tx0Rx1\.txt.*{complaint}"):
        channel(text=text, **rays)


@pytest.mark.parametrize("carrier_ghz", [28, 60, 140])
def test_a_traced_line_of_sight_has_the_budget_of_free_space_at_any_carrier(carrier_ghz):
    placed = load_bench({"sim": {"placement": {"bob": {"position_m": [6, 0, 0]}}, "budget": {}}})
    Path("Tx0Rx1.txt").write_text(TEXT)
    traced = load_bench({"sim": {"rays": {"file": "Tx0Rx1.txt", "carrier_ghz": 60}, "budget": {}}})
    with warnings.catch_warnings(action="error"):
        levels_db = [Channel(bench, carrier_ghz * 1e9).path_snr_db for bench in (placed, traced)]
    assert levels_db[0] == pytest.approx(levels_db[1], abs=0.01)


def test_an_unstated_other_carrier_draws_a_warning_where_it_matters():
    with pytest.warns(HilWarning, match=r"at 60 GHz.*7\.4 dB too high.*sim\.rays\.carrier_ghz"):
        channel(140, budget={})
    with warnings.catch_warnings(action="error"):
        channel(60, budget={})
        channel(140)
