"""Measuring one face in one mode, and checking the result on probes that the fit never saw."""

import warnings
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from hil.array.interface import Node, peer_of
from hil.beams.geometry import Weights, to_db
from hil.calibration.estimate import Fit, Readings, refine
from hil.calibration.link import Link
from hil.calibration.methods import Method, random_codewords
from hil.errors import HilWarning, InputError, NoLinkError
from hil.records.faces import WEAK_AMPLITUDE, Quality, typical_amplitude
from hil.training.probes import CustomBeam

MAX_RESIDUAL_DEG = 10.0
_DEAD_AMPLITUDE = 0.1
_MAX_SHORTFALL_DB = 3.0
_MIN_FIT_SLOTS_PER_ELEMENT = 3
# Smaller faces have no slots to spare for reflections.
_MIN_ECHO_ELEMENTS = 16
_ECHO_SLOTS = 6
_ECHO_SURPRISE = 8.0
_ECHO_RADIANS = 0.05
_DB_PER_NEPER = 20 / np.log(10)


@dataclass(frozen=True, eq=False)
class Outcome:
    """`response` holds the errors times the steering vector, for elements row by row."""

    response: Weights
    dead: NDArray[np.bool_]
    weak: NDArray[np.bool_]
    quality: Quality


class _Check(NamedTuple):
    """`surprise` is the fresh probes' scatter over what the fit led us to expect."""

    surprise: float
    gain_before_db: float
    gain_after_db: float
    shortfall_db: float


def measure_face(
    link: Link,
    node: Node,
    steering: Weights,
    method: Method,
    slots: int,
    random: np.random.Generator,
) -> Outcome:
    """Spend `slots` on the face of `node` that looks at the peer, and leave it aimed there."""
    size = steering.size
    fresh = int(np.clip(size // 2, 5, 32))
    echo_slots = _ECHO_SLOTS if size >= _MIN_ECHO_ELEMENTS else 0
    fit_slots = max(slots - fresh - 2 - echo_slots, _MIN_FIT_SLOTS_PER_ELEMENT * size + 3)
    readings, rough = method(link, node, fit_slots, random)
    _require_signal(readings)
    fit = refine(readings, rough)
    link.aim(node, fit.response)
    # The beams before and after go in the middle, where the link's gain is best known.
    codewords = list(random_codewords(fresh, size, random))
    codewords[fresh // 2 : fresh // 2] = [steering, link.beams[node].weights]
    check = _check(link.read(node, codewords), fresh // 2, fit)
    outcome = _judge(fit, check, readings)
    if not outcome.quality.residual_deg <= MAX_RESIDUAL_DEG:
        symptom = (
            f"The fit leaves {outcome.quality.residual_deg:.0f} degrees rms, "
            f"and the limit is {MAX_RESIDUAL_DEG:.0f}."
        )
        raise NoLinkError(f"{symptom} {_likely_cause(readings, fit)}")
    if check.shortfall_db > _MAX_SHORTFALL_DB:
        raise NoLinkError(
            f"The corrected beam is {check.shortfall_db:.1f} dB weaker than the fit predicts. "
            "An amplifier is probably compressing, or a node has moved. Lower the transmit level."
        )
    if echo_slots and _hears_reflections(link, node, fit, random):
        warnings.warn(
            f"{node}'s response changes with the peer's beam, so the room reflects. Reflections "
            "pass for element errors, and the residual does not count them. Add absorber.",
            HilWarning,
            stacklevel=2,
        )
    return outcome


def _require_signal(readings: Readings) -> None:
    if readings.snr < 1:
        raise NoLinkError(
            "The pilot is no stronger than the noise. Check that the path is clear, that both "
            "peer directions are right, and the power; `hil doctor` tests the pilot."
        )
    rows = readings.rows
    on_a_line = np.abs((rows**2).sum(axis=1)) > 0.999 * (np.abs(rows) ** 2).sum(axis=1)
    if rows.shape[1] > 1 and on_a_line.all():
        raise InputError(
            "With 1-bit shifters, power cannot tell a phase error from its negative. "
            "Calibrate the other node alone, with --node."
        )


def _check(readings: Readings, middle: int, fit: Fit) -> _Check:
    count, beams = len(readings.amplitudes), [middle, middle + 1]
    others = np.delete(np.arange(count), beams)
    gain, scatter, foreseen = _compare(readings.part(others), others - middle, fit)
    drives = np.sum(np.abs(readings.rows) ** 2, axis=1)
    element = gain**2 * np.mean(np.abs(fit.response) ** 2)
    signals = np.maximum(readings.amplitudes**2 - readings.noises, readings.noises / 10)
    before_db, after_db = to_db(signals[beams] / (element * drives[beams] + 1e-300))
    predicted = abs(gain * readings.rows[middle + 1] @ fit.response) ** 2
    shortfall_db = to_db(predicted / signals[middle + 1])
    return _Check(scatter / foreseen, float(before_db), float(after_db), float(shortfall_db))


def _hears_reflections(link: Link, node: Node, fit: Fit, random: np.random.Generator) -> bool:
    """Over one path, roughening the peer's beam scales the response but cannot change its shape."""
    peer = link.beams[peer_of(node)]
    rough = peer.weights * random.choice([1, 1j], peer.weights.shape)
    codewords = random_codewords(_ECHO_SLOTS, fit.response.size, random)
    readings = link.read(node, codewords, CustomBeam(peer.face, rough))
    _, scatter, foreseen = _compare(readings, np.arange(_ECHO_SLOTS), fit)
    worth_telling = _ECHO_RADIANS**2 * np.mean(readings.amplitudes**2)
    return bool(scatter > max(_ECHO_SURPRISE * foreseen, worth_telling))


def _compare(readings: Readings, times: NDArray[np.intp], fit: Fit) -> tuple[float, float, float]:
    """The link's gain at time 0, the readings' variance about the fit, and the variance foreseen.

    The link may have drifted on, so its gain and slope are free.
    """
    model = readings.expected(readings.rows @ fit.response)[:, None] * np.vander(times, 2)
    slope, gain = np.linalg.lstsq(model, readings.amplitudes)[0]
    scatter = np.sum((readings.amplitudes - model @ [slope, gain]) ** 2) / (len(times) - 2)
    drive = np.sum(np.abs(readings.rows) ** 2) / len(times)
    foreseen = fit.scatter + gain**2 * drive * np.mean(fit.along + fit.across) / 2
    return float(gain), float(scatter), float(foreseen)


def _judge(fit: Fit, check: _Check, readings: Readings) -> Outcome:
    amplitudes = np.abs(fit.response)
    typical = typical_amplitude(amplitudes)
    # A few fresh probes can scatter twice as much as foreseen by chance; more is the fit's fault.
    inflation = max(check.surprise / 2, 1)
    sound = amplitudes >= WEAK_AMPLITUDE * typical
    floor = np.maximum(_DEAD_AMPLITUDE * typical, 3 * np.sqrt(fit.along + fit.across))
    dead = ~sound & (amplitudes < floor)
    phase, gain = (
        float(np.sqrt(inflation * np.mean(variance[sound] / amplitudes[sound] ** 2)))
        for variance in (fit.across, fit.along)
    )
    quality = Quality(
        residual_deg=round(float(np.degrees(phase)), 4),
        residual_db=round(float(gain * _DB_PER_NEPER), 4),
        gain_before_db=round(check.gain_before_db, 2),
        gain_after_db=round(check.gain_after_db, 2),
        snr_db=round(float(to_db(readings.snr)), 1),
    )
    return Outcome(fit.response, dead, ~sound & ~dead, quality)


def _likely_cause(readings: Readings, fit: Fit) -> str:
    snr_db, excess = to_db(readings.snr), fit.scatter / (readings.noises.mean() / 2)
    if excess < 3:
        return (
            f"The likely cause is noise: the probes' SNR is {snr_db:.0f} dB. Raise the transmit "
            "level, move the nodes closer, or raise --slots-per-element."
        )
    return (
        f"The readings scatter {to_db(excess):.0f} dB more than noise explains. Likely causes: "
        "something moves or the power jumps, an amplifier compresses, or the shifters do not "
        "take the phases asked for (check [part] and the state table)."
    )
