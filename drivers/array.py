"""A beamformer and its radios, as one PhasedArray."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor, wait
from contextlib import contextmanager
from functools import partial
from typing import TypeVar

import msgspec

from hil.array.interface import (
    Capabilities,
    PhasedArray,
    Reading,
    power_of,
)
from hil.beams.geometry import Weights
from hil.drivers.devices import Beamformer, Radio
from hil.errors import DeviceError, attempt_all

T = TypeVar("T")


class HardwareArray(PhasedArray):
    """`chains` lists each RF chain's radio and channel: one for each face, or one for all."""

    def __init__(
        self, wanted: Capabilities, beamformer: Beamformer, chains: Sequence[tuple[Radio, int]]
    ) -> None:
        self._beamformer = beamformer
        self._chains = chains
        self._radios = list(dict.fromkeys(radio for radio, _ in chains))
        devices = dict(beamformer.devices)
        for number, radio in enumerate(self._radios, 1):
            devices |= {f"{name} {number}": identity for name, identity in radio.devices.items()}
        self._capabilities = msgspec.structs.replace(
            wanted, amplitude_control=beamformer.amplitude_control, devices=devices
        )
        self._pool = ThreadPoolExecutor(len(self._radios), "radio")
        self._sending: dict[Radio, list[int]] = {}
        self._fault: str | None = None
        self._closed = False

    @property
    def capabilities(self) -> Capabilities:
        return self._capabilities

    def transmit(self, beams: Mapping[int, Weights]) -> dict[int, Weights]:
        channels = self._channels(beams)
        with self._noting_faults():
            applied = self._beamformer.apply("tx", beams)
            self._send(channels)
        return applied

    def receive(self, beams: Mapping[int, Weights]) -> dict[int, Reading]:
        channels = self._channels(beams)
        with self._noting_faults():
            self._send({})  # first, so that the TX/RX switches never move under power
            applied = self._beamformer.apply("rx", beams)
            found = self._together([partial(radio.read, channels[radio]) for radio in channels])
            # A board that restarted during the capture would pass for a weak beam.
            self._beamformer.check()
        detections = {
            (radio, channel): detection
            for radio, each in zip(channels, found, strict=True)
            for channel, detection in zip(channels[radio], each, strict=True)
        }
        readings = {}
        for face, weights in applied.items():
            power, noise, searched_bins, capture = detections[self._chain(face)]
            scale = power_of(weights)
            readings[face] = Reading(power / scale, noise / scale, weights, searched_bins, capture)
        return readings

    def check(self) -> None:
        if self._fault:
            raise DeviceError(self._fault)
        if self._sending:
            with self._noting_faults():
                self._together([self._beamformer.check, *(radio.check for radio in self._sending)])

    def silence(self) -> None:
        self._sending, self._fault = {}, None
        if not self._closed:
            self._despite_failures(self._beamformer.off, [radio.silence for radio in self._radios])

    def preload(self, codewords: Sequence[Weights]) -> None:
        self._beamformer.preload(codewords)

    def close(self) -> None:
        if self._closed:
            return
        self._closed, self._sending = True, {}
        with self._pool:
            self._despite_failures(self._beamformer.close, [radio.close for radio in self._radios])

    def _chain(self, face: int) -> tuple[Radio, int]:
        return self._chains[face - 1 if len(self._chains) > 1 else 0]

    def _channels(self, beams: Mapping[int, Weights]) -> dict[Radio, list[int]]:
        if self._closed:
            raise DeviceError("The array is closed. Open it again.")
        self.validate(beams)
        channels: dict[Radio, list[int]] = {}
        for face in beams:
            radio, channel = self._chain(face)
            channels.setdefault(radio, []).append(channel)
        return channels

    def _send(self, channels: dict[Radio, list[int]]) -> None:
        changed = [
            r for r in self._radios if self._fault or channels.get(r) != self._sending.get(r)
        ]
        self._sending = channels
        self._together([partial(radio.send, channels.get(radio, [])) for radio in changed])

    @contextmanager
    def _noting_faults(self) -> Iterator[None]:
        """After a fault nothing is known of the devices, until a setting has gone through."""
        try:
            yield
        except BaseException as error:
            self._fault = str(error) or "A setting was interrupted. Set it again."
            raise
        self._fault = None

    def _together(self, steps: Sequence[Callable[[], T]]) -> list[T]:
        """Run the first step here and the others beside it. None is left running."""
        others = [self._pool.submit(step) for step in steps[1:]]
        try:
            first = [step() for step in steps[:1]]
        finally:
            if others:
                wait(others)
        return first + [future.result() for future in others]

    def _despite_failures(
        self, beamformer_step: Callable[[], None], radio_steps: Sequence[Callable[[], None]]
    ) -> None:
        """Side by side, so that a stalled device cannot even delay another."""
        futures = [self._pool.submit(step) for step in radio_steps]
        attempt_all([beamformer_step, *(future.result for future in futures)])
