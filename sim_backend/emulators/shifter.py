"""What a part does with a word, worked out from its description alone."""

import cmath
import math
from collections import Counter

import numpy as np

from hil.drivers.parts import Part


class EmulatedShifter:
    """Turns words into the part's own transmission, scaled so that its best state has size 1."""

    def __init__(self, part: Part) -> None:
        self._part = part
        self._top_code = 2 ** part.bits("phase") - 1
        self._measured: dict[float, complex] = {}
        if part.table is not None:
            scaled = part.table.responses / np.abs(part.table.responses).max()
            pairs = zip(part.table.states.tolist(), scaled.tolist(), strict=True)
            self._measured = dict(sorted(pairs))
        self._states = np.array(list(self._measured))

    def decode(self, word: int) -> tuple[int, complex]:
        """The address in a word, and the transmission. A malformed word transmits nothing."""
        layout = self._part.layout
        in_time_order = f"{word:032b}"[-len(layout) :]
        seen = {("fixed", 0): False}
        well_formed = True
        for bit, digit in zip(layout, in_time_order, strict=True):
            value = (digit == "1") != bit.inverted
            well_formed &= seen.setdefault((bit.field, bit.place), value) == value
        fields: Counter[str] = Counter()
        for (field, place), value in seen.items():
            fields[field] += value * 2**place
        level = 10 ** (-fields["attenuator"] * self._part.attenuator_step_db / 20)
        return fields["address"], well_formed * level * self._shift(fields["phase"])

    def _shift(self, code: int) -> complex:
        part = self._part
        if part.dac_volts is not None:
            low, high = part.dac_volts
            return self._at_volts(low + (high - low) * code / self._top_code)
        if self._measured:
            return self._measured.get(code, 0j)
        return cmath.rect(1, (-1 if part.lags else 1) * math.tau * code / (self._top_code + 1))

    def _at_volts(self, volts: float) -> complex:
        if not self._measured:
            return cmath.rect(1, math.radians(volts * (self._part.degrees_per_volt or 0)))
        above = min(max(int(np.searchsorted(self._states, volts)), 1), len(self._states) - 1)
        low, high = self._states[above - 1], self._states[above]
        share = min(max((volts - low) / (high - low), 0), 1)
        start, end = self._measured[low], self._measured[high]
        turn = cmath.phase(end * start.conjugate())
        return cmath.rect(
            abs(start) + share * (abs(end) - abs(start)), cmath.phase(start) + share * turn
        )
