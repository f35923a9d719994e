"""A PhasedArray on the simulated channel."""

import math
from collections.abc import Mapping
from functools import lru_cache

import numpy as np

from hil.array.interface import (
    Capabilities,
    Mode,
    Node,
    PhasedArray,
    Reading,
    check_codeword,
    check_faces,
    power_of,
)
from hil.array.states import (
    StateChooser,
    StateTable,
    attenuator_levels,
    nearest_level,
    uniform_responses,
)
from hil.beams.geometry import Weights
from hil.sim_backend.channel import Channel

_CACHED_WEIGHTS = 2**20


class SimulatedArray(PhasedArray):
    """`multipliers` holds each face's last setting, before the elements' own errors."""

    def __init__(self, channel: Channel, node: Node, table: StateTable | None = None) -> None:
        settings = channel.bench.node(node).array
        self._channel, self._node, self._shape = channel, node, settings.panel.shape
        self._capabilities = Capabilities(
            ny=settings.ny,
            nz=settings.nz,
            faces=settings.faces,
            rf_chains=settings.chains,
            # A measured part has only the attenuator that the bench gives it.
            amplitude_control=bool(settings.attenuator_bits)
            if table
            else settings.amplitude_control,
            power_limit=channel.bench.sim.power_limit,
        )
        self._levels = None
        if settings.attenuator_bits:
            self._levels = attenuator_levels(settings.attenuator_bits, settings.attenuator_step_db)
        self._chooser = None
        if table:
            self._chooser = StateChooser(table.responses)
        elif settings.phase_bits:
            self._chooser = StateChooser(uniform_responses(settings.phase_bits))
        self._realise = lru_cache(_CACHED_WEIGHTS // max(settings.panel.size, 256))(self._quantise)
        self.multipliers: dict[int, Weights] = {}

    @property
    def capabilities(self) -> Capabilities:
        return self._capabilities

    def transmit(self, beams: Mapping[int, Weights]) -> dict[int, Weights]:
        applied = self._apply("tx", beams)
        self._channel.radiate(self._node, self.multipliers)
        return applied

    def receive(self, beams: Mapping[int, Weights]) -> dict[int, Reading]:
        applied = self._apply("rx", beams)
        self.silence()
        drift = self._channel.next_drift(self._node)
        readings = {}
        for face, weights in applied.items():
            signal = self._channel.collect(self._node, face, self.multipliers[face])
            if signal:
                signal *= drift / math.sqrt(power_of(weights))
            noise, floor = self._channel.next_noise(self._node)
            readings[face] = Reading(abs(signal + noise) ** 2, floor, weights)
        return readings

    def silence(self) -> None:
        self._channel.radiate(self._node, {})

    def _apply(self, mode: Mode, beams: Mapping[int, Weights]) -> dict[int, Weights]:
        check_faces(self._capabilities, beams)
        applied = {
            face: self._realise(np.asarray(codeword, dtype=np.complex128).tobytes())
            for face, codeword in beams.items()
        }
        if mode == "tx" and self._capabilities.power_limit == "total":
            applied = {
                face: weights / math.sqrt(len(beams) * power_of(weights))
                for face, weights in applied.items()
            }
        self.multipliers = {face: weights.conj() for face, weights in applied.items()}
        return applied

    def _quantise(self, key: bytes) -> Weights:
        codeword = np.frombuffer(key, dtype=np.complex128).reshape(self._shape)
        check_codeword(codeword)
        amplitudes = np.abs(codeword) / np.abs(codeword).max()
        if not self._capabilities.amplitude_control:
            amplitudes = np.ones(self._shape)
        elif self._levels is not None:
            amplitudes = self._levels[nearest_level(self._levels, amplitudes)]
        if self._chooser:
            weights = amplitudes * self._chooser.choose(codeword).weights
        else:
            weights = amplitudes * np.exp(1j * np.angle(codeword)) / math.sqrt(codeword.size)
        weights.flags.writeable = False
        return np.asarray(weights)
