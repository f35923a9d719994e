"""From a codeword to the words that a part takes."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from hil.array.states import StateChooser, attenuator_levels, uniform_responses
from hil.beams.geometry import Weights
from hil.drivers.parts import Part
from hil.errors import InputError

Integers = NDArray[np.int64]

# A third of a degree apart. More states would only slow the start.
_MAX_CANDIDATES = 1024
_DISTINCT_DEG = 10


class Beam(NamedTuple):
    """Each element's word, row by row and without its address, and the weights that they make."""

    words: Integers
    weights: Weights


class WordChooser:
    """Chooses words for a part whose phase reaches RF multiplied by `phase_factor`.

    Without `amplitude_usable` a multiplier or mixer levels out both loss and attenuation.
    """

    def __init__(self, part: Part, phase_factor: int = 1, amplitude_usable: bool = True) -> None:
        codes, own = _states(part)
        at_rf = np.exp(1j * phase_factor * np.angle(own))
        _check_distinct(own, at_rf, phase_factor)
        if amplitude_usable:
            at_rf *= np.abs(own)
        kept = _strongest_in_each_direction(at_rf)
        bits = part.bits("attenuator") if amplitude_usable else 0
        self.amplitude_control = bits > 0
        self._chooser = StateChooser(at_rf[kept], attenuator_levels(bits, part.attenuator_step_db))
        self._phase_words = _pack(part, "phase", codes[kept]) | _pack(part, "fixed", 0)
        self._level_words = _pack(part, "attenuator", np.arange(2**bits))

    @property
    def rest_word(self) -> int:
        """A valid word for channels that carry no beam."""
        return int(self._phase_words[0] | self._level_words[-1])

    def choose(self, codeword: Weights) -> Beam:
        choice = self._chooser.choose(codeword)
        words = self._phase_words[choice.phase_index] | self._level_words[choice.level_index]
        return Beam(words.ravel(), choice.weights)


def address_words(part: Part, channels: int) -> Integers:
    """The address bits of each channel of a board. Addresses count up, and wrap."""
    return _pack(part, "address", part.first_address + np.arange(channels))


def _pack(part: Part, field: str, values: Integers | int) -> Integers:
    words = np.zeros(np.shape(values), dtype=np.int64)
    for shift, bit in enumerate(reversed(part.layout)):
        if bit.field == field:
            words |= ((values >> bit.place & 1) ^ bit.inverted) << shift
    return words


def _states(part: Part) -> tuple[Integers, Weights]:
    """The usable phase codes, and the shifter's own response in each."""
    codes = np.arange(2 ** part.bits("phase"))
    table = part.table
    if part.dac_volts is None:
        if table is not None:
            return table.states.astype(np.int64), table.responses
        ideal = uniform_responses(part.bits("phase"))
        return codes, ideal.conj() if part.lags else ideal
    volts = np.linspace(*part.dac_volts, len(codes))
    if table is None:
        return codes, np.exp(1j * np.radians(volts * (part.degrees_per_volt or 0)))
    order = np.argsort(table.states)
    known_volts, known = table.states[order], table.responses[order]
    # Nothing is known beyond the table, not even that the voltage is safe.
    inside = (volts >= known_volts[0] - 1e-9) & (volts <= known_volts[-1] + 1e-9)
    gain = np.interp(volts[inside], known_volts, np.abs(known))
    phase = np.interp(volts[inside], known_volts, np.unwrap(np.angle(known)))
    return codes[inside], gain * np.exp(1j * phase)


def _check_distinct(own: Weights, at_rf: Weights, phase_factor: int) -> None:
    own_count, rf_count = (len(set(_sectors(r, 360 // _DISTINCT_DEG))) for r in (own, at_rf))
    # Two phases give every beam a mirror image, which only a 1-bit part's owner expects.
    if rf_count < (2 if own_count <= 2 else 3):
        raise InputError(
            f"[part]: the shifter gives {rf_count} distinct phase(s) at RF, where its phase is "
            f"multiplied by {phase_factor}. That is too few to steer. Use more bits or a wider "
            "range, and check that dac_volts overlaps the state table, if there is one."
        )


def _sectors(responses: Weights, count: int) -> Integers:
    # The small offset keeps ideal states off the borders, where rounding noise would split them.
    return np.floor(np.angle(responses) / (2 * np.pi) * count + 0.501).astype(np.int64) % count


def _strongest_in_each_direction(responses: Weights) -> Integers:
    """Of equals the first is kept, so that rounding noise cannot choose among them."""
    order = np.argsort(-np.abs(responses).round(9), kind="stable")
    _, first = np.unique(_sectors(responses[order], _MAX_CANDIDATES), return_index=True)
    return np.sort(order[first])
