from collections import Counter
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from hil.bench.board_schema import WiringSettings
from hil.drivers.wiring import wire
from hil.errors import InputError
from hil.sim_backend.emulators.board_rack import lay_cables

HEADER = "face,row,column,board,channel\n"


def cables(wiring, faces, shape, channels):
    return sorted(
        (board, channel, face - 1, *divmod(element, shape[1]))
        for board, share in enumerate(wire(wiring, faces, shape, channels, "alice"))
        for face, pair in share.items()
        for channel, element in zip(*pair, strict=True)
    )


@pytest.mark.parametrize(
    ("keys", "seen_from_the_front"),
    [
        ({}, "456/123"),
        ({"mirrored_faces": (1,)}, "654/321"),
        ({"rotation_deg": (90,)}, "642/531"),
        ({"rotation_deg": (180,)}, "321/654"),
        ({"rotation_deg": (270,)}, "135/246"),
        ({"rotation_deg": (90,), "mirrored_faces": (1,)}, "531/642"),
    ],
)
def test_panels_turn_anticlockwise_after_mirroring(keys, seen_from_the_front):
    grid = np.zeros((2, 3), dtype=int)
    for _, channel, _, row, column in cables(WiringSettings(**keys), 1, (2, 3), [8]):
        grid[row, column] = channel + 1
    assert "/".join("".join(map(str, row)) for row in grid[::-1]) == seen_from_the_front


@settings(derandomize=True, deadline=None, database=None, max_examples=60)
@given(
    st.lists(st.tuples(st.sampled_from([0, 90, 180, 270]), st.booleans()), min_size=1, max_size=4),
    st.tuples(st.integers(1, 6), st.integers(1, 6)),
    st.integers(1, 9),
)
def test_driver_and_emulator_place_every_element_alike(panels, shape, board_count):
    wiring = WiringSettings(
        rotation_deg=tuple(angle for angle, _ in panels),
        mirrored_faces=tuple(face for face, (_, flipped) in enumerate(panels, 1) if flipped),
    )
    elements = len(panels) * shape[0] * shape[1]
    laid = lay_cables(wiring, len(panels), shape, min(board_count, elements))
    channels = list(Counter(cable.board for cable in laid).values())
    assert cables(wiring, len(panels), shape, channels) == laid
    assert len({cable[2:] for cable in laid}) == elements


def test_a_map_as_a_spreadsheet_saves_it():
    text = "Rack 2\r\n\r\nBoard; Channel; Face; Row; Column\r\n2;4;1;1;1\r\n1;2,0;1;1;2\r\n"
    Path("map.csv").write_text(text, encoding="utf-16")
    wiring = WiringSettings(map_file=Path("map.csv"))
    expected = [(0, 1, 0, 0, 1), (1, 3, 0, 0, 0)]
    assert cables(wiring, 1, (1, 2), [4, 4]) == sorted(lay_cables(wiring, 1, (1, 2), 1)) == expected


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        ("1,1,1,1,1", "without a channel, first face 1, row 1, column 2"),
        ("1,1,1,1,1\n1,1,2,1,1", "line 3: board 1, channel 1 is on line 2 too"),
        ("1,1,1,1,1\n1,1,1,1,2", "line 3: face 1, row 1, column 1 is on line 2 too"),
        ("1,1,1,1,0", "channel is '0'"),
        ("1,1,1,1,5", "from 1 to 4"),
        ("1,1,1,2,1", "board is '2'"),
        ("1,2,1,1,1", "row is '2'"),
    ],
)
def test_gaps_repeats_and_strays_in_a_map_are_refused(rows, message):
    Path("map.csv").write_text(HEADER + rows)
    with pytest.raises(InputError, match=message):
        cables(WiringSettings(map_file=Path("map.csv")), 1, (1, 2), [4])


@pytest.mark.parametrize(
    ("keys", "channels", "message"),
    [
        ({}, [16], "16 channels for 30 elements"),
        ({}, [16, 16], "how many each board has wired"),
        ({"rotation_deg": (90,)}, [30], "one angle for each face"),
        ({"mirrored_faces": (3,)}, [30], "faces that exist"),
    ],
)
def test_wiring_that_does_not_fit_the_array_is_refused(keys, channels, message):
    with pytest.raises(InputError, match=message):
        cables(WiringSettings(**keys), 2, (3, 5), channels)
