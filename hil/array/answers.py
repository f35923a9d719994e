"""What a PhasedArray returned, checked: the class may be a user's first attempt."""

import math
from collections.abc import Iterable, Mapping
from numbers import Real

import msgspec
import numpy as np

from hil.array.interface import Reading, power_of
from hil.beams.geometry import Weights
from hil.errors import DeviceError

_MAX_COUNT = 2**40
_NOISE_ADVICE = "Measure the power once with the sender off, and give that as the noise."


def checked_readings(answer: Mapping[int, Reading], faces: Iterable[int]) -> list[Reading]:
    """The faces' readings from `receive`, in plain numbers. DeviceError names what is wrong."""
    try:
        readings = [answer[face] for face in faces]
    except (TypeError, LookupError):
        raise DeviceError(
            f"the array's receive() returned {answer!r:.80}. "
            "Return {face: hil.Reading(power, noise, weights)} for every face that it was given."
        ) from None
    return [reading if _is_plain(reading) else _made_plain(reading) for reading in readings]


def checked_drives(answer: Mapping[int, Weights], faces: Iterable[int]) -> tuple[float, ...]:
    """The squared norms of the faces' weights from `transmit`."""
    try:
        drives = tuple([power_of(answer[face]) for face in faces])
    except (TypeError, ValueError, LookupError, AttributeError):
        raise DeviceError(
            f"the array's transmit() returned {answer!r:.80}. "
            "Return {face: the weights applied} for every face that it was given."
        ) from None
    for drive in drives:
        if not 0 < drive < math.inf:
            raise DeviceError(f"the array reports weights of power {drives}. Check its driver.")
    return drives


def _is_plain(reading: Reading) -> bool:
    """The usual case, kept quick because every slot of a sweep passes here."""
    return (
        type(reading) is Reading
        and type(reading.power) is type(reading.noise) is float
        and 0 <= reading.power < math.inf
        and 0 < reading.noise < math.inf
        and type(reading.searched_bins) is type(reading.averages) is int
        and 0 < reading.searched_bins <= _MAX_COUNT
        and 0 < reading.averages <= _MAX_COUNT
    )


def _made_plain(reading: object) -> Reading:
    if not isinstance(reading, Reading):
        raise DeviceError(
            f"the array's receive() gave {reading!r:.80} for a face. "
            "Give a hil.Reading(power, noise, weights)."
        )
    power, noise = _number("power", reading.power), _number("noise", reading.noise)
    read = f"the array read power {power:g} over noise {noise:g}"
    if power < 0 or noise < 0:
        raise DeviceError(
            f"{read}, which looks like dB or dBm. Both must be linear: give 10 ** (dbm / 10)."
        )
    if not math.isfinite(power + noise):
        raise DeviceError(f"{read}. Both must be finite: raise hil.DeviceError if a capture fails.")
    if noise == 0:
        raise DeviceError(f"{read}, so it gives no noise. {_NOISE_ADVICE}")
    counts = {}
    for name in ("searched_bins", "averages"):
        count = _number(name, getattr(reading, name))
        if not (count.is_integer() and 0 < count <= _MAX_COUNT):
            raise DeviceError(f"the array gave {name} = {count:g}. Give a whole number from 1.")
        counts[name] = int(count)
    return msgspec.structs.replace(reading, power=power, noise=noise, **counts)


def _number(name: str, value: object) -> float:
    if isinstance(value, np.ndarray) and value.size == 1:
        value = value.item()
    if isinstance(value, Real):
        return float(value)
    if isinstance(value, str | bytes):
        advice = "That is text: convert the instrument's reply with float(), and dBm to linear."
    elif value is None and name == "noise":
        advice = f"So it gives no noise. {_NOISE_ADVICE}"
    elif value is None:
        advice = "Look for a missing return, and raise hil.DeviceError if a capture fails."
    else:
        advice = "Give one real number. The power of IQ samples is the mean of abs(iq) ** 2."
    raise DeviceError(f"the array gave {name} = {value!r:.60}. {advice}")
