"""The mixers between an emulated radio and the air, worked out from phasors alone."""

from typing import NamedTuple

import numpy as np

from hil.array.interface import Mode
from hil.beams.geometry import Weights
from hil.bench.radio_schema import FrontendSettings


class Tone(NamedTuple):
    """A carrier at an absolute frequency."""

    frequency_hz: float
    amplitude: complex


class Frontend:
    """An ideal converter whose LO is `lo_error_ppm` off.

    If the settings give no LO, it is set as a user would set it, to reach `carrier_hz`.
    """

    def __init__(
        self, settings: FrontendSettings, carrier_hz: float, lo_error_ppm: float = 0.0
    ) -> None:
        self._settings = settings
        self._lower = settings.sideband == "lower"
        if settings.lo_ghz is not None:
            lo_hz = settings.lo_ghz * 1e9 * settings.lo_multiplier
        elif self._lower:
            lo_hz = carrier_hz + settings.if_ghz * 1e9
        else:
            lo_hz = carrier_hz - settings.if_ghz * 1e9
        self._lo_hz = lo_hz * (1 + lo_error_ppm * 1e-6)

    def to_rf(self, tone: Tone) -> Tone:
        if self._lower:
            return Tone(self._lo_hz - tone.frequency_hz, tone.amplitude.conjugate())
        return Tone(self._lo_hz + tone.frequency_hz, tone.amplitude)

    def to_if(self, tone: Tone) -> Tone:
        if self._lower:
            return Tone(self._lo_hz - tone.frequency_hz, tone.amplitude.conjugate())
        return Tone(tone.frequency_hz - self._lo_hz, tone.amplitude)

    def rf_responses(self, mode: Mode, responses: Weights) -> Weights:
        """What shifters at RF would need in order to act as these do where they are."""
        if self._settings.shifter_path == "rf":
            return responses
        lo = signal = np.ones_like(responses)
        if self._settings.shifter_path == "if":
            signal = responses
        else:  # the multiplier saturates, so only the phase gets through
            lo = np.exp(1j * np.angle(responses) * self._settings.lo_multiplier) * (responses != 0)
        if mode == "tx":
            return lo * (signal.conj() if self._lower else signal)
        # What a unit RF tone becomes at IF, and then the RF tone that would do the same unshifted.
        at_if = signal * (lo if self._lower else lo.conj())
        return at_if.conj() if self._lower else at_if
