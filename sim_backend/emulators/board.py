"""A serial board on a pseudo-terminal, as slow and as fragile as a real one."""

import contextlib
import fcntl
import os
import random
import select
import struct
import termios
import threading
import time
import tty
from pathlib import Path
from typing import Literal

from hil.drivers.boards import protocol
from hil.sim_backend.emulators.board_logic import BoardLogic, Outputs

Fault = Literal["corrupt", "drop", "late"]
Direction = Literal["request", "reply"]


class EmulatedBoard:
    """Serves `logic` at `path`, a link that stays the same across replugging. Thread-safe.

    Like an Arduino, it restarts when its port is opened, and hears nothing for `boot_s`.
    """

    def __init__(self, path: Path, logic: BoardLogic, baud: int, boot_s: float = 0.02) -> None:
        self.path = path
        self.boot_s = boot_s
        # While True the board hears nothing, as with a broken wire. Its watchdog still runs.
        self.deaf = False
        self._logic = logic
        self._baud = baud
        self._lock = threading.Lock()
        self._faults: list[tuple[Direction, Fault, float, int]] = []
        self._deframer = protocol.Deframer()
        self._awake_at = self._wire_free_at = 0.0
        self._unplugged = threading.Event()
        self._plugged: tuple[threading.Thread, int, int] | None = None
        self.plug()

    def outputs(self) -> Outputs:
        """What is in force now: old responses while the parts settle."""
        with self._lock:
            return self._logic.outputs(time.monotonic())

    def inject(
        self, fault: Fault, direction: Direction, *, late_s: float = 0.3, seed: int = 0
    ) -> None:
        """Flip a bit in, drop a byte of, or hold up the next bytes that go this way."""
        with self._lock:
            self._faults.append((direction, fault, late_s, seed))

    def reboot(self) -> None:
        with self._lock:
            self._logic.reset()
            self._deframer = protocol.Deframer()
            self._awake_at = time.monotonic() + self.boot_s

    def unplug(self) -> None:
        """The port vanishes. The board has its own supply, so only the watchdog ends its RF."""
        with self._lock:
            plugged, self._plugged = self._plugged, None
        if plugged is None:
            return
        thread, master, slave = plugged
        self.path.unlink(missing_ok=True)
        self._unplugged.set()
        with contextlib.suppress(BlockingIOError):
            os.write(slave, b"\0")  # wakes the thread
        thread.join()
        os.close(master)
        os.close(slave)

    def plug(self) -> None:
        if self._plugged is not None:
            return
        master, slave = os.openpty()
        tty.setraw(slave)
        os.set_blocking(master, False)
        os.set_blocking(slave, False)
        # A pty has no DTR line. Packet mode shows instead the flush with which pyserial opens.
        fcntl.ioctl(master, termios.TIOCPKT, struct.pack("i", 1))
        self.path.symlink_to(os.ttyname(slave))
        self._unplugged.clear()
        thread = threading.Thread(target=self._serve, args=(master, slave), daemon=True)
        thread.start()
        self._plugged = thread, master, slave

    def _serve(self, master: int, slave: int) -> None:
        poller = select.poll()
        poller.register(master, select.POLLIN)
        while not self._unplugged.is_set() and poller.poll():
            # Bytes that nobody reads are lost, as on a wire.
            with contextlib.suppress(BlockingIOError):
                packet = os.read(master, 4096)
                if packet[0] & termios.TIOCPKT_FLUSHREAD:
                    self.reboot()
                elif packet[1:] and self._hears(slave):
                    self._answer(master, packet[1:])

    def _hears(self, slave: int) -> bool:
        speed = termios.tcgetattr(slave)[5]
        right_baud = speed == getattr(termios, f"B{self._baud}", speed)
        return right_baud and not self.deaf and time.monotonic() >= self._awake_at

    def _answer(self, master: int, data: bytes) -> None:
        self._wire_free_at = time.monotonic()
        data = self._carry(data, "request")
        replies = b""
        with self._lock:
            for body in self._deframer.feed(data):
                sequence, request = protocol.decode_request(body)
                reply = self._logic.answer(request, time.monotonic())
                replies += protocol.encode_reply(sequence, reply)
        if replies:
            os.write(master, self._carry(replies, "reply"))

    def _carry(self, data: bytes, direction: Direction) -> bytes:
        """Take as long as the wire would, and do the damage that is due."""
        self._wire_free_at += len(data) * protocol.BITS_PER_BYTE / self._baud
        damaged = bytearray(data)
        with self._lock:
            due = next((entry for entry in self._faults if entry[0] == direction), None)
            if due:
                self._faults.remove(due)
        if due:
            _, fault, late_s, seed = due
            chance = random.Random(seed)
            if fault == "corrupt":
                damaged[chance.randrange(len(data))] ^= 1 << chance.randrange(8)
            elif fault == "drop":
                del damaged[chance.randrange(len(data))]
            else:
                self._wire_free_at += late_s
        self._unplugged.wait(self._wire_free_at - time.monotonic())
        return bytes(damaged)
