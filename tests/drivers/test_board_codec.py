import contextlib
import tracemalloc
from pathlib import Path

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from hil.drivers.boards import protocol
from hil.drivers.boards.protocol import Command, Identity, Reply, Request, Status, Switches, Write

ROOT = Path(__file__).parents[2]
SAMPLE = (ROOT / "tests/samples/serial-protocol-1.txt").read_text()
FRAMES = {line[:10].strip(): bytes.fromhex(line[10:]) for line in SAMPLE.splitlines()}
IDENTITY = Identity(16, 2, 32, 16, 16, "left")
FACE_3 = Switches("tx", frozenset({3}))

seeded = settings(derandomize=True, deadline=None, database=None, max_examples=60)
awkward = st.binary(max_size=40) | st.lists(st.sampled_from(b"\xc0\xdb\xdc\xdd\0")).map(bytes)
switches = st.just(Switches()) | st.builds(
    Switches, st.sampled_from(["tx", "rx"]), st.frozensets(st.integers(1, 4), min_size=1)
)


def body_of(frame):
    (body,) = protocol.Deframer().feed(frame)
    return body


@pytest.mark.parametrize(
    ("name", "sequence", "message"),
    [
        ("hello", 1, Request(Command.HELLO)),
        ("identity", 1, Reply(1, Status.OK, Switches(), protocol.encode_identity(IDENTITY))),
        ("write", 2, protocol.write_request(Write(1, 3, b"\x16\x2c"))),
        ("written", 2, Reply(Command.WRITE, Status.OK, Switches())),
        ("latch", 3, protocol.latch_request(FACE_3, Write(1))),
        ("latched", 3, Reply(Command.LATCH, Status.OK, FACE_3)),
        ("ping", 0xC0, Request(Command.PING)),
        ("restarted", 0xC0, Reply(Command.PING, Status.NOT_GREETED, Switches())),
        ("off", 0xDB, Request(Command.OFF)),
    ],
)
def test_version_1_is_frozen(name, sequence, message):
    kind = type(message).__name__.lower()
    assert getattr(protocol, f"encode_{kind}")(sequence, message) == FRAMES[name]
    assert getattr(protocol, f"decode_{kind}")(body_of(FRAMES[name])) == (sequence, message)


def test_the_specification_shows_the_sample():
    assert SAMPLE in (ROOT / "docs/serial-protocol.md").read_text()


@seeded
@given(switches, st.builds(Write, st.integers(0, 65535), st.integers(0, 65535), awkward))
def test_latches_survive_the_wire(switches, write):
    frame = protocol.encode_request(7, protocol.latch_request(switches, write))
    assert protocol.decode_latch(protocol.decode_request(body_of(frame))[1].payload) == (
        switches,
        write,
    )


@seeded
@given(st.lists(st.tuples(awkward, awkward), max_size=4))
def test_frames_are_found_byte_by_byte_among_noise(pairs):
    bodies = [b"\x01\x02" + payload for _, payload in pairs]
    stream = b"".join(noise + protocol.frame(b"\x01\x02" + payload) for noise, payload in pairs)
    deframer = protocol.Deframer()
    assert [body for byte in stream for body in deframer.feed(bytes([byte]))] == bodies
    assert protocol.Deframer().feed(stream) == bodies


@pytest.mark.parametrize("frame", FRAMES.values(), ids=FRAMES)
def test_no_flipped_bit_or_lost_byte_changes_a_message(frame):
    for at in range(1, len(frame) - 1):
        for middle in [b"", *(bytes([frame[at] ^ 1 << bit]) for bit in range(8))]:
            bodies = protocol.Deframer().feed(frame[:at] + middle + frame[at + 1 :])
            assert bodies in ([], [body_of(frame)])


@seeded
@given(st.binary(max_size=14), st.sampled_from([b"", b"\x01", b"\x83\x00\x00"]))
def test_decoders_refuse_rubbish_or_lose_none_of_it(tail, head):
    data = head + tail
    with contextlib.suppress(ValueError):
        assert body_of(protocol.encode_reply(*protocol.decode_reply(data))) == data
    with contextlib.suppress(ValueError):
        assert protocol.latch_request(*protocol.decode_latch(data)).payload == data
    with contextlib.suppress(ValueError):
        assert protocol.encode_identity(protocol.decode_identity(data))[:10] == data[:10]


def test_a_later_version_is_named():
    with pytest.raises(ValueError, match="protocol version 2"):
        protocol.decode_identity(b"\x02")


def test_an_endless_frame_takes_no_more_memory():
    deframer = protocol.Deframer()
    tracemalloc.start()
    for _ in range(1000):
        deframer.feed(b"x" * 4096)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 1_000_000
    assert deframer.feed(FRAMES["ping"]) == [b"\x03\xc0"]
