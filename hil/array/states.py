"""Choosing, from the states that a shifter has, those that best realise a codeword."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from hil.array.interface import check_codeword
from hil.beams.geometry import Floats, Weights

_PHASE_BINS = 2**14
_TIE = 1e-9
# Golden-ratio steps cover the circle, and also the span of one state at any number of bits.
_COMMON_PHASE_BINS = np.round((np.arange(48) * 0.6180339887 % 1) * _PHASE_BINS).astype(np.intp)


@dataclass(frozen=True, eq=False)
class StateTable:
    """A shifter's measured complex transmission in each state (a code or a voltage)."""

    states: Floats
    responses: Weights


class Choice(NamedTuple):
    """Per element, indices into the responses and levels, and the codeword that they make."""

    phase_index: NDArray[np.intp]
    level_index: NDArray[np.intp]
    weights: Weights


class StateChooser:
    """Maps codewords to a shifter's `responses`, behind an attenuator's amplitude `levels`.

    Responses are as seen at RF. Without `levels`, the codeword's amplitudes cannot be realised.
    """

    def __init__(self, responses: Weights, levels: Floats | None = None) -> None:
        self._responses = responses / np.abs(responses).max()
        self._levels = np.ones(1) if levels is None else levels / levels.max()
        # The longest projection adds most to the beam, which also weighs a state's loss.
        wanted = np.exp(-2j * np.pi * np.arange(_PHASE_BINS) / _PHASE_BINS)
        blocks = np.array_split(wanted, 1 + len(responses) // 64)
        self._best_for_phase = np.concatenate(
            [np.outer(block, self._responses).real.argmax(axis=1) for block in blocks]
        )

    def choose(self, codeword: Weights) -> Choice:
        check_codeword(codeword)
        wanted = codeword.conj().ravel() / np.abs(codeword).max()
        level_index = nearest_level(self._levels, np.abs(wanted))
        levels = self._levels[level_index]
        bins = np.round(np.angle(wanted) / (2 * np.pi) * _PHASE_BINS).astype(np.intp)
        useful = levels * wanted.conj()
        phase_index = self._best_for_phase[bins % _PHASE_BINS]
        # Weights that are met exactly, as calibration's probes are, need no search.
        if abs(self._responses[phase_index] @ useful) < np.abs(useful).sum() * (1 - _TIE):
            candidates = self._best_for_phase[(bins + _COMMON_PHASE_BINS[:, None]) % _PHASE_BINS]
            match = np.abs(self._responses[candidates] @ useful)
            # The first of equals, so that rounding noise cannot change the choice.
            phase_index = candidates[np.argmax(match >= match.max() * (1 - _TIE))]
        applied = (self._responses[phase_index] * levels).conj() / np.sqrt(wanted.size)
        shape = codeword.shape
        return Choice(
            phase_index.reshape(shape), level_index.reshape(shape), applied.reshape(shape)
        )


def nearest_level(levels: Floats, amplitudes: Floats) -> NDArray[np.intp]:
    return np.asarray(np.abs(amplitudes[..., None] - levels).argmin(axis=-1))


def uniform_responses(bits: int) -> Weights:
    """An ideal N-bit shifter whose phase rises with the state."""
    return np.asarray(np.exp(2j * np.pi * np.arange(2**bits) / 2**bits))


def attenuator_levels(bits: int, step_db: float) -> Floats:
    """An ideal step attenuator whose loss rises with the state."""
    return 10 ** (-step_db * np.arange(2**bits, dtype=np.float64) / 20)
