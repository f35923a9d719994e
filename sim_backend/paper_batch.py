"""The `paper` strategy on many line-of-sight trials at once.

It takes the readings that hil.training.paper would, with the same noise in the same order.
"""

from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from hil.array.interface import MODES, NODES, Mode, Node, peer_of
from hil.beams.codebook import Codebook
from hil.beams.geometry import Floats, Weights, directions_deg, to_db, unit_vectors
from hil.sim_backend.array import SimulatedArray
from hil.sim_backend.channel import Channel
from hil.sim_backend.draws import draw_directions_deg, draw_noise
from hil.training.detection import Peak
from hil.training.probes import Beam, End, Outcome
from hil.training.score import Score
from hil.training.trial import Trial

Counts = NDArray[np.int64]


class _Beams(NamedTuple):
    """Like Beam, with a face and a number for each trial."""

    faces: Counts
    stage: int
    numbers: Counts

    def each(self) -> list[Beam]:
        pairs = zip(self.faces.tolist(), self.numbers.tolist(), strict=True)
        return [Beam(face, self.stage, number) for face, number in pairs]


class _Peaks(NamedTuple):
    powers: Floats
    noises: Floats
    beams: _Beams


class _Tables:
    """What a node applies for every beam, and each wide beam's children, stage by stage."""

    def __init__(self, array: SimulatedArray, codebook: Codebook) -> None:
        self.end = End(codebook, array.capabilities)
        self.multipliers = [
            np.array([array.realise(codeword).multipliers.ravel() for codeword in stage])
            for stage in codebook.stages
        ]
        self.norms = [np.linalg.norm(stage, axis=1) for stage in self.multipliers]
        self.children = [
            np.array([codebook.tree.children(stage, n + 1) for n in range(2**stage)])
            for stage in range(codebook.tree.depth)
        ]


class _Side:
    """One node in every trial of a batch."""

    def __init__(
        self, channel: Channel, node: Node, tables: _Tables, towards: Floats, trials: range
    ) -> None:
        self.tables, self.trials = tables, np.arange(len(trials))
        panel, faces = tables.end.codebook.panel, len(tables.end.faces)
        ideal = np.zeros((faces, len(trials), panel.size), dtype=np.complex128)
        for face, coupling in channel.antennas[node].alone(towards)["rx"].items():
            ideal[face - 1] = channel.antennas[node].together(coupling)
        self._couplings = {m: ideal * channel.errors[node, m].reshape(faces, 1, -1) for m in MODES}
        self._shares_power = tables.end.capabilities.power_limit == "total"
        self.noise = _across_trials([draw_noise(channel.bench, trial, node) for trial in trials])

    def on_every_face(self) -> list[list[_Beams]]:
        ones = np.ones_like(self.trials)
        return [
            [_Beams(ones * beam.face, 0, ones) for beam in setting]
            for setting in self.tables.end.on_every_face(0, 1)
        ]

    def send(self, setting: Sequence[_Beams]) -> Weights:
        total = np.sum([self.amplitudes("tx", beams) for beams in setting], axis=0)
        return np.asarray(total / np.sqrt(len(setting)) if self._shares_power else total)

    def amplitudes(self, mode: Mode, beams: _Beams) -> Weights:
        coupling = self._couplings[mode][beams.faces - 1, self.trials]
        applied = self.tables.multipliers[beams.stage][beams.numbers - 1]
        scales = self._scales(mode, beams.stage)[beams.numbers - 1]
        return np.asarray(np.einsum("te,te->t", coupling, applied) * scales)

    def best(self, mode: Mode) -> _Beams:
        stage = self.tables.end.codebook.tree.depth
        narrow = self.tables.multipliers[stage]
        levels = np.zeros((len(self.trials), len(self.tables.end.faces), len(narrow)))
        for index, coupling in enumerate(self._couplings[mode]):
            lit = coupling.any(axis=1)
            levels[lit, index] = np.abs(coupling[lit] @ narrow.T) * self._scales(mode, stage)
        faces, numbers = np.divmod(levels.reshape(len(levels), -1).argmax(axis=1), len(narrow))
        return _Beams(faces + 1, stage, numbers + 1)

    def _scales(self, mode: Mode, stage: int) -> Floats:
        norms: Floats = self.tables.norms[stage]
        return 1 / norms if mode == "rx" or self._shares_power else np.ones_like(norms)


class _Batch:
    def __init__(self, channel: Channel, sides: Mapping[Node, _Side]) -> None:
        self._channel, self._sides = channel, sides
        self.slots = 0

    def train(self) -> list[Outcome]:
        alice_faces = self._sides["alice"].on_every_face()
        bob = self._choose("bob", alice_faces, self._sides["bob"].on_every_face())
        alice = self._choose("alice", [[bob.beams]], alice_faces)
        alice = self._descend("alice", alice, bob.beams)
        bob = self._descend("bob", bob, alice.beams)
        last = bob if bob.beams.stage else alice
        outcomes = []
        for power, noise, a, b in zip(
            last.powers.tolist(),
            last.noises.tolist(),
            alice.beams.each(),
            bob.beams.each(),
            strict=True,
        ):
            peak = Peak(power, noise, 1, b)
            outcomes.append(Outcome(linked=peak.is_pilot(2), alice=a, bob=b, snr_db=peak.snr_db))
        return outcomes

    def score(self, outcomes: Sequence[Outcome]) -> list[Score | None]:
        def powers(alice: _Beams, bob: _Beams) -> Floats:
            sent = self._channel.gains * self._sides["alice"].send([alice])
            return np.asarray(np.abs(sent * self._sides["bob"].amplitudes("rx", bob)) ** 2)

        def gather(beams: Sequence[Beam]) -> _Beams:
            faces, stages, numbers = np.transpose(beams)
            return _Beams(faces, int(stages[0]), numbers)

        alice, bob = self._sides["alice"].best("tx"), self._sides["bob"].best("rx")
        best = powers(alice, bob)
        found = powers(gather([o.alice for o in outcomes]), gather([o.bob for o in outcomes]))
        losses_db = np.maximum(to_db(best) - to_db(found), 0)
        scores = map(Score, alice.each(), bob.each(), to_db(best).tolist(), losses_db.tolist())
        return [score if power else None for score, power in zip(scores, best, strict=True)]

    def _descend(self, node: Node, best: _Peaks, peer_beams: _Beams) -> _Peaks:
        for stage, children in enumerate(self._sides[node].tables.children):
            faces, _, numbers = best.beams
            halves = [[_Beams(faces, stage + 1, half)] for half in children[numbers - 1].T]
            best = self._choose(node, [[peer_beams]], halves)
        return best

    def _choose(
        self, node: Node, sends: list[list[_Beams]], receives: list[list[_Beams]]
    ) -> _Peaks:
        repeats = self._channel.bench.training.repeats
        readings = []
        for send in sends:
            arriving = self._channel.gains * self._sides[peer_of(node)].send(send)
            rounds = (self._read(node, arriving, receives) for _ in range(repeats))
            readings.append(np.asarray(sum(rounds)) / repeats)
        powers, noises = np.concatenate(readings, axis=1)
        candidates = [beams for setting in receives for beams in setting] * len(sends)
        winner = powers.argmax(axis=0), self._sides[node].trials
        faces = np.array([beams.faces for beams in candidates])[winner]
        numbers = np.array([beams.numbers for beams in candidates])[winner]
        return _Peaks(powers[winner], noises[winner], _Beams(faces, candidates[0].stage, numbers))

    def _read(self, node: Node, arriving: Weights, receives: list[list[_Beams]]) -> Floats:
        """Powers and noise floors, of shape (2, beams, trials)."""
        side, powers, floors = self._sides[node], [], []
        for setting in receives:
            self.slots += 1
            drift = self._channel.next_drift(node)
            for beams in setting:
                noise, floor = next(side.noise)
                powers.append(np.abs(side.amplitudes("rx", beams) * arriving * drift + noise) ** 2)
                floors.append(floor)
        return np.array([powers, floors])


class PaperBatch:
    """For a channel that it `suits`, and arrays without calibration corrections."""

    def __init__(
        self,
        channel: Channel,
        arrays: Mapping[Node, SimulatedArray],
        codebooks: Mapping[Node, Codebook],
    ) -> None:
        self._channel = channel
        self._tables = {node: _Tables(arrays[node], codebooks[node]) for node in NODES}

    @staticmethod
    def suits(channel: Channel) -> bool:
        """Whether a batch takes the very readings that single trials on this channel would."""
        sim = channel.bench.sim
        other_paths = sim.rays or sim.rooms or sim.measured or sim.second_path
        if other_paths or sim.roughness or channel.near_field:
            return False
        return all(antennas.grid for antennas in channel.antennas.values())

    def run(self, trials: range, snr_db: float) -> list[Trial]:
        channel = self._channel
        channel.restart(trials[0], snr_db)  # for the path's gain and the drift, which trials share
        angles_deg = np.transpose(
            [draw_directions_deg(channel.bench, channel.antennas, t) for t in trials]
        )
        towards = dict(zip(NODES, unit_vectors(*angles_deg), strict=True))
        sides = {n: _Side(channel, n, self._tables[n], towards[n], trials) for n in NODES}
        batch = _Batch(channel, sides)
        outcomes = batch.train()
        alice, bob = (map(tuple, np.transpose(directions_deg(towards[n])).tolist()) for n in NODES)
        slots = [batch.slots] * len(trials)
        return list(map(Trial, outcomes, batch.score(outcomes), slots, alice, bob))


def _across_trials(
    streams: Sequence[Iterator[tuple[Weights, Floats]]],
) -> Iterator[tuple[Weights, Floats]]:
    """One reading's noise sample and floor in every trial."""
    for runs in zip(*streams, strict=True):
        samples, floors = zip(*runs, strict=True)
        yield from zip(np.transpose(samples), np.transpose(floors), strict=True)
