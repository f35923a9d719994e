"""What a board's firmware and its parts do, with time as an argument and no I/O."""

import functools
import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from hil.beams.geometry import Weights
from hil.drivers.boards import protocol
from hil.drivers.boards.protocol import Command, Identity, Reply, Request, Status, Switches, Write
from hil.drivers.parts import Part
from hil.sim_backend.emulators.shifter import EmulatedShifter


class Outputs(NamedTuple):
    """The switch lines, and each channel's transmission. A new object stands for each change."""

    switches: Switches
    responses: Weights


class BoardLogic:
    """Fault: the parts of `stuck_channels` never see the latch, and stay as they powered up."""

    def __init__(self, identity: Identity, part: Part, settling_s: float) -> None:
        self.identity = identity
        self.stuck_channels: list[int] = []
        self._settling_s = settling_s
        self._decode = functools.lru_cache(2**14)(EmulatedShifter(part).decode)
        self._deliveries = functools.lru_cache(64)(self._deliver)
        self._first_address = part.first_address
        self._address_count = 2 ** part.bits("address")
        self._outputs = Outputs(Switches(), np.zeros(identity.channels, dtype=np.complex128))
        self._target = self._outputs.responses
        self._settled_at = self._fed_at = math.inf
        self.reset()

    def reset(self) -> None:
        """The processor restarts. The parts keep their states."""
        self._greeted = False
        self._beams: dict[int, bytearray] = {}
        self._switch(Switches())

    def outputs(self, now_s: float) -> Outputs:
        if now_s >= self._settled_at:
            self._settled_at = math.inf
            self._outputs = self._outputs._replace(responses=self._target)
        if self._outputs.switches.mode == "tx" and now_s > self._fed_at + protocol.WATCHDOG_S:
            self._switch(Switches())
        return self._outputs

    def answer(self, request: Request, now_s: float) -> Reply:
        self.outputs(now_s)
        self._fed_at = now_s
        try:
            status = self._obey(request, now_s)
        except ValueError:
            status = Status.BAD_ARGUMENT
        hello = request.command == Command.HELLO
        payload = protocol.encode_identity(self.identity) if hello else b""
        return Reply(request.command, status, self._outputs.switches, payload)

    def _obey(self, request: Request, now_s: float) -> Status:
        if request.command in (Command.HELLO, Command.OFF):
            self._greeted |= request.command == Command.HELLO
            self._switch(Switches())
        elif not self._greeted:
            return Status.NOT_GREETED
        elif request.command == Command.WRITE:
            self._write(protocol.decode_write(request.payload))
        elif request.command == Command.LATCH:
            switches, write = protocol.decode_latch(request.payload)
            self._shift_out(self._write(write))
            self._settled_at = now_s + self._settling_s
            self._switch(switches)
        elif request.command != Command.PING:
            return Status.UNKNOWN_COMMAND
        return Status.OK

    def _switch(self, switches: Switches) -> None:
        if switches != self._outputs.switches:
            self._outputs = self._outputs._replace(switches=switches)

    def _write(self, write: Write) -> bytearray:
        channels, width, stored_beams, frame_words, *_ = self.identity
        count, ragged = divmod(len(write.words), width)
        if ragged or count > min(frame_words, channels - write.first_channel):
            raise ValueError("words that do not fit")
        if write.beam > stored_beams:
            raise ValueError("no such beam")
        beam = self._beams.setdefault(write.beam, bytearray(channels * width))
        beam[write.first_channel * width : (write.first_channel + count) * width] = write.words
        return beam

    def _shift_out(self, beam: bytearray) -> None:
        channels, responses = self._deliveries(bytes(beam))
        self._target = self._target.copy()
        self._target[channels] = responses
        self._target[self.stuck_channels] = 1

    def _deliver(self, beam: bytes) -> tuple[NDArray[np.intp], Weights]:
        """Each word goes to that part on its bus which is strapped to the word's address."""
        channels, width, *_, bus_channels, _ = self.identity
        digits = np.frombuffer(beam, dtype=np.uint8).reshape(channels, width)
        words = digits @ 256 ** np.arange(width)[::-1]
        addresses, responses = map(np.array, zip(*map(self._decode, words.tolist()), strict=True))
        first = np.arange(channels) // bus_channels * bus_channels
        heard_by = first + (addresses - self._first_address - first) % self._address_count
        fitted = heard_by < np.minimum(first + bus_channels, channels)
        return heard_by[fitted], responses[fitted]
