"""Whether a capture can be trusted, and if not, which receiver gain to try next.

Real gain steps are not exact, so the gain moves only when a reading would suffer otherwise.
"""

import math
from typing import NamedTuple

import numpy as np

from hil.beams.geometry import Weights
from hil.drivers.radio.detector import Spectrum

# In counts of a converter whose rail is at 2047.
_CLIPPED_PEAK = 1800
_WANTED_PEAK = 1400
_WANTED_NOISE_RMS = 40
# A strong reading need only clear the rounding; a weak one, the converter's own noise too.
_LEAST_NOISE_RMS_IF_STRONG = 2
_LEAST_NOISE_RMS_IF_WEAK = 16
_STRONG_SNR = 1000

_BLIND_STEP_DB = 12
_LEAST_STEP_DB = 2


class Verdict(NamedTuple):
    """The gain step to take before another capture, and what makes this one unusable."""

    step_db: int
    fault: str | None = None


def judge(samples: Weights, spectrum: Spectrum) -> Verdict:
    peak = float(np.abs(samples.view(np.float64)).max())
    if peak >= _CLIPPED_PEAK:
        return Verdict(-_BLIND_STEP_DB, "clip. Lower the peer's tx_gain_db or add an attenuator")
    if spectrum.noise == 0 or np.count_nonzero(samples) < 0.9 * len(samples):
        return Verdict(_BLIND_STEP_DB, "hold zeros or a constant, not noise. Restart the radio")
    noise_rms = math.sqrt(spectrum.noise * len(samples) / 1.5)
    strong = spectrum.peak_power > _STRONG_SNR * spectrum.noise
    if noise_rms >= (_LEAST_NOISE_RMS_IF_STRONG if strong else _LEAST_NOISE_RMS_IF_WEAK):
        return Verdict(0)
    step_db = math.floor(20 * math.log10(min(_WANTED_PEAK / peak, _WANTED_NOISE_RMS / noise_rms)))
    return Verdict(step_db if step_db >= _LEAST_STEP_DB else 0)
