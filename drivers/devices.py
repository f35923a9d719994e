"""The two kinds of device that a hardware array is made of.

Every method ends within a few seconds, and raises DeviceError, naming the device, when it cannot
vouch for its result. After such an error the next call connects afresh.
"""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from hil.array.interface import Capture, Mode
from hil.beams.geometry import Weights


def is_emulated(devices: Mapping[str, str]) -> bool:
    """Whether any of these devices says so: an emulator's identity begins with the word."""
    return any(str(identity).lower().startswith("emulated") for identity in devices.values())


class Beamformer(ABC):
    """The shifters, TX/RX switches and face switch of one node."""

    amplitude_control: bool
    devices: dict[str, str]

    @abstractmethod
    def apply(self, mode: Mode, beams: Mapping[int, Weights]) -> dict[int, Weights]:
        """Stage, latch and settle these codewords, with other faces off.

        Return the applied weights, scaled as PhasedArray reports them.
        """

    @abstractmethod
    def check(self) -> None:
        """Raise unless the last `apply` has held without a break. Feeds watchdogs."""

    @abstractmethod
    def off(self) -> None:
        """Turn RF off on every device, going on past those that fail."""

    @abstractmethod
    def close(self) -> None:
        """Turn RF off and release the devices."""

    def preload(self, codewords: Sequence[Weights]) -> None:  # noqa: B027
        """A hint that these codewords will be used often, the first ones most."""


class FixedAntenna(Beamformer):
    """A horn straight on the radio's chain: nothing to steer, and no switch to turn off."""

    amplitude_control = False

    def __init__(self) -> None:
        self.devices = {}

    def apply(self, mode: Mode, beams: Mapping[int, Weights]) -> dict[int, Weights]:
        return {face: np.ones((1, 1), np.complex128) for face in beams}

    def check(self) -> None:
        pass

    def off(self) -> None:
        pass

    def close(self) -> None:
        pass


class Detection(NamedTuple):
    """Pilot and noise power as in Reading, referred to 0 dB of receiver gain."""

    power: float
    noise: float
    searched_bins: int
    capture: Capture


class Radio(ABC):
    """One SDR, with channels counted from 0."""

    devices: dict[str, str]

    @abstractmethod
    def send(self, channels: Sequence[int]) -> None:
        """Put the pilot on these channels and on no others. Cheap when nothing changes."""

    @abstractmethod
    def read(self, channels: Sequence[int]) -> list[Detection]:
        """Stop sending, then measure unclipped samples that are newer than this call."""

    @abstractmethod
    def check(self) -> None:
        """Raise unless the last `send` has held without a break."""

    @abstractmethod
    def silence(self) -> None:
        """Run the whole silencing sequence."""

    @abstractmethod
    def close(self) -> None:
        """Silence the radio and release it."""
