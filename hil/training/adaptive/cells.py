"""The tree of beam pairs, and what the codebooks' patterns say about it."""

import math
from collections.abc import Mapping
from functools import cache, lru_cache
from typing import NamedTuple

import numpy as np

from hil.array.interface import Node, power_of
from hil.beams.codebook import Codebook
from hil.beams.geometry import FACE_EDGE_SINE, Floats, Weights, face_azimuth_deg, to_db, wrap_deg
from hil.beams.narrow import cell_centres
from hil.training.probes import Beam, End

_POINTS_PER_AXIS = 4


class Pair(NamedTuple):
    """Alice's beam and Bob's. It stands for the cell of paths that lie within both."""

    alice: Beam
    bob: Beam


class Coverage:
    """One node's beams: where they lie, and their gains by design."""

    def __init__(self, codebook: Codebook, faces: int, amplitude_control: bool) -> None:
        self.tree, self._codebook = codebook.tree, codebook
        self._faces, self._amplitude_control = faces, amplitude_control
        # A sweep asks the same questions thousands of times.
        self.halves = cache(self._halves)
        self.beside = cache(self._beside)
        self.is_small = cache(self._is_small)
        self.gain_db = cache(self._gain_db)
        self.holds = lru_cache(2**16)(self._holds)
        self.leak = lru_cache(2**16)(self._leak)
        self._steering = lru_cache(64)(self._steering_over)

    def _halves(self, beam: Beam) -> list[Beam]:
        numbers = self.tree.children(beam.stage, beam.number)
        return [Beam(beam.face, beam.stage + 1, number) for number in numbers]

    def _holds(self, beam: Beam, inner: Beam) -> bool:
        if beam.face != inner.face or beam.stage > inner.stage:
            return False
        rows, columns = self.tree.cell(beam.stage, beam.number)
        inner_rows, inner_columns = self.tree.cell(inner.stage, inner.number)
        return inner_rows.start in rows and inner_columns.start in columns

    def _is_small(self, beam: Beam) -> bool:
        """Whether all the narrow beams within this one touch each other."""
        return max(map(len, self.tree.cell(beam.stage, beam.number))) <= 2

    def _beside(self, narrow: Beam, up: int, across: int) -> Beam | None:
        """The narrow beam so many rows and columns away. Columns run on into the next face."""
        row, column = divmod(narrow.number - 1, self.tree.columns)
        turns, column = divmod(column + across, self.tree.columns)
        face = (narrow.face - 1 + turns) % 4 + 1
        if face > self._faces or not 0 <= row + up < self.tree.rows:
            return None
        return Beam(face, narrow.stage, (row + up) * self.tree.columns + column + 1)

    def _leak(self, beam: Beam, narrow: Beam) -> float:
        """The power that `beam` gets from a path in the cell of `narrow`, which gets 1."""
        own, other = (
            self._steering(narrow.number, (narrow.face - each.face) % 4) @ self._weights(each)
            for each in (narrow, beam)
        )
        return power_of(other) / max(power_of(own), 1e-30)

    def _gain_db(self, stage: int, number: int) -> float:
        """A beam's mean gain over its cell."""
        codeword = self._weights(Beam(1, stage, number)).conj().reshape(self._codebook.panel.shape)
        gains = self._codebook.panel.gain(codeword, *self._directions_deg(stage, number))
        return float(to_db(gains.mean()))

    def _weights(self, beam: Beam) -> Weights:
        multipliers = self._codebook.codeword(beam.stage, beam.number).conj().ravel()
        if self._amplitude_control:
            return multipliers
        return np.asarray(np.exp(1j * np.angle(multipliers)) / math.sqrt(multipliers.size))

    def _steering_over(self, number: int, turns: int) -> Weights:
        """Steering vectors over a narrow cell, for the face `turns` before the cell's own."""
        azimuth, elevation = self._directions_deg(self.tree.depth, number)
        azimuth = wrap_deg(azimuth + face_azimuth_deg(turns + 1))
        element = np.maximum(np.cos(np.radians(azimuth)), 0)[:, None, None]
        steering = self._codebook.panel.steering(azimuth, elevation) * element
        return np.asarray(steering.reshape(-1, self._codebook.panel.size))

    def _directions_deg(self, stage: int, number: int) -> tuple[Floats, Floats]:
        """A row of azimuths and a column of elevations, spread over a cell."""

        def angles_deg(span: range, beams: int) -> Floats:
            places = span.start + len(span) * (cell_centres(_POINTS_PER_AXIS) + 1) / 2
            return np.degrees(np.arcsin(FACE_EDGE_SINE * (2 * places / beams - 1)))

        rows, columns = self.tree.cell(stage, number)
        return angles_deg(columns, self.tree.columns), angles_deg(rows, self.tree.rows)[:, None]


_coverage = lru_cache(4)(Coverage)


class PairTree:
    """Its roots are the pairs of faces. Each step down halves one node's beam, in turn."""

    def __init__(self, ends: Mapping[Node, End]) -> None:
        self.alice, self.bob = (
            _coverage(end.codebook, len(end.faces), end.capabilities.amplitude_control)
            for end in (ends["alice"], ends["bob"])
        )
        self.depth = self.alice.tree.depth + self.bob.tree.depth
        self.has_grating_lobes = any(
            end.codebook.panel.spacing_wavelengths > FACE_EDGE_SINE for end in ends.values()
        )
        self.roots = [
            Pair(Beam(alice, 0, 1), Beam(bob, 0, 1))
            for alice in ends["alice"].faces
            for bob in ends["bob"].faces
        ]

    def steps_to_narrow(self, pair: Pair) -> int:
        return self.depth - pair.alice.stage - pair.bob.stage

    def halves(self, pair: Pair) -> list[Pair]:
        alice, bob = pair
        bobs_turn = bob.stage <= alice.stage or alice.stage == self.alice.tree.depth
        if bobs_turn and bob.stage < self.bob.tree.depth:
            return [Pair(alice, half) for half in self.bob.halves(bob)]
        return [Pair(half, bob) for half in self.alice.halves(alice)]

    def holds(self, pair: Pair, inner: Pair) -> bool:
        return self.alice.holds(pair.alice, inner.alice) and self.bob.holds(pair.bob, inner.bob)

    def is_small(self, pair: Pair) -> bool:
        return self.alice.is_small(pair.alice) and self.bob.is_small(pair.bob)

    def gain_db(self, pair: Pair) -> float:
        return self.alice.gain_db(*pair.alice[1:]) + self.bob.gain_db(*pair.bob[1:])

    def leak(self, pair: Pair, narrow: Pair) -> float:
        return self.alice.leak(pair.alice, narrow.alice) * self.bob.leak(pair.bob, narrow.bob)

    def beside(self, narrow: Pair, node: Node, up: int, across: int) -> Pair | None:
        """The pair in which `node` has moved its narrow beam, if it can."""
        if node == "alice":
            beam = self.alice.beside(narrow.alice, up, across)
            return beam and Pair(beam, narrow.bob)
        beam = self.bob.beside(narrow.bob, up, across)
        return beam and Pair(narrow.alice, beam)
