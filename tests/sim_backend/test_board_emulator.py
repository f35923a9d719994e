"""The faults and delays that the emulated board must show for the driver's tests to mean much."""

import time

import numpy as np
import psutil
import pytest
import serial

from hil.bench.board_schema import PartSettings, WiringSettings
from hil.drivers.boards import protocol
from hil.drivers.boards.protocol import Command, Identity, Request, Status, Switches, Write
from hil.drivers.parts import describe_part
from hil.sim_backend.emulators.board_logic import BoardLogic
from hil.sim_backend.emulators.board_rack import BoardRack
from hil.sim_backend.emulators.shifter import EmulatedShifter

PART = describe_part(PartSettings(layout="1 address0 phase1-0"))
HELLO, PING = Request(Command.HELLO), Request(Command.PING)


def latch(*words):
    return protocol.latch_request(Switches("tx", frozenset({1})), Write(0, 0, bytes(words)))


def rack(**keys):
    return BoardRack("bob", PART, WiringSettings(), faces=1, shape=(1, 2), **keys)


def ask(port, request, timeout_s=20):
    port.timeout = timeout_s
    port.write(protocol.encode_request(1, request))
    bodies = protocol.Deframer().feed(port.read(1) + port.read_until(b"\xc0"))
    return protocol.decode_reply(bodies[0])[1] if bodies else None


def open_port(rack):
    rack.boards[0].boot_s = 0
    return serial.Serial(rack.settings[0].port, rack.settings[0].baud)


@pytest.fixture
def logic():
    logic = BoardLogic(Identity(2, 1, 0, 2, 2, "b"), PART, settling_s=0.1)
    logic.answer(HELLO, 0)
    logic.answer(latch(0b1000, 0b1101), 0)
    return logic


def test_old_responses_last_until_the_parts_settle(logic):
    logic.answer(latch(0b1010, 0b1111), 1)
    np.testing.assert_allclose(logic.outputs(1.09).responses, [1, 1j])
    np.testing.assert_allclose(logic.outputs(1.11).responses, [-1, -1j])


def test_a_word_with_the_wrong_address_lands_on_the_wrong_part(logic):
    logic.answer(latch(0b1000, 0b1010), 1)
    np.testing.assert_allclose(logic.outputs(2).responses, [-1, 1j])


def test_a_malformed_word_passes_nothing():
    assert EmulatedShifter(PART).decode(0b0001) == (0, 0)


def test_the_watchdog_waits_its_time(logic):
    assert logic.outputs(1.19).switches.mode == "tx"
    assert logic.answer(PING, 1.21).switches == Switches()


def test_opening_the_port_restarts_the_board():
    with rack() as boards:
        with open_port(boards) as port:
            ask(port, HELLO)
            assert ask(port, PING).status == Status.OK
        with open_port(boards) as port:
            assert ask(port, PING).status == Status.NOT_GREETED
            boards.boards[0].boot_s = 60
            boards.boards[0].reboot()
            assert ask(port, HELLO, 0.1) is None


def test_bytes_take_their_time():
    with rack(baud=9600) as boards, open_port(boards) as port:
        started = time.monotonic()
        ask(port, PING)
        assert time.monotonic() - started >= 19 / 960
        boards.boards[0].inject("late", "reply", late_s=0.1)
        ask(port, PING)
        assert time.monotonic() - started >= 0.1 + 38 / 960


@pytest.mark.parametrize("direction", ["request", "reply"])
@pytest.mark.parametrize("fault", ["corrupt", "drop"])
def test_a_fault_spoils_an_exchange(fault, direction):
    with rack() as boards, open_port(boards) as port:
        boards.boards[0].inject(fault, direction)
        assert ask(port, HELLO, 0.1) is None


def test_the_view_is_one_object_until_something_changes():
    with rack(settling_us=0) as boards, open_port(boards) as port:
        before = boards.responses()
        ask(port, HELLO)
        assert boards.responses() is before
        ask(port, latch(0b1001, 0b1110))
        mode, faces = boards.responses()
    assert mode == "tx"
    np.testing.assert_allclose(faces[1], [[1j, -1]])


def test_closing_leaves_nothing_behind():
    files = psutil.Process().num_fds()
    with rack(board_count=2) as boards:
        assert boards.boards[1].path.exists()
    assert not boards.boards[1].path.parent.exists()
    assert psutil.Process().num_fds() <= files
