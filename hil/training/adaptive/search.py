"""Finding a path: always read the cell that is most likely to hold it."""

import math
from collections import defaultdict
from collections.abc import Mapping, Sequence

import numpy as np
from numpy.typing import NDArray

from hil.array.interface import NODES
from hil.beams.geometry import Floats
from hil.training.adaptive.cells import Pair
from hil.training.adaptive.likelihood import HIGHEST_DB, LOWEST_DB, likelihoods
from hil.training.adaptive.sounder import Level, Sounder
from hil.training.probes import Beam

Chances = NDArray[np.float32]

# The path's strength is unknown: between stage-0 beams its SNR is one of these, 1 dB apart.
_WEAKEST_DB = -7
_STRENGTHS = 50
# What lies this far below the strongest pair of faces counts as noise.
_RANGE = 1e3
# A cell this likely is split without a reading of its own.
_SURE = 0.8
# A spare RF chain is given a cell that has this share of the likeliest cell's chance.
_WORTH_A_CHAIN = 0.03
_WORTH_TELLING = 0.5


class Search:
    """A posterior over the path's strength and over cells that tile all pairs of directions.

    No wide pair is read twice. Its halves tell as much for the same slots, and say where too.
    """

    def __init__(self, sounder: Sounder) -> None:
        self._sounder, self._tree = sounder, sounder.tree
        self._cells = list(self._tree.roots)
        self._by_sender: dict[Beam, list[int]] = defaultdict(list)
        for index, root in enumerate(self._cells):
            self._by_sender[root.alice].append(index)
        # The posterior is odds[cell, strength] * exp(nats[strength]).
        self._odds = np.ones((len(self._cells), _STRENGTHS))
        self._nats = np.zeros(_STRENGTHS)
        self._weights: Floats = np.ones(_STRENGTHS)
        self._told: dict[str, Beam] = {}

        levels = sounder.read(self._cells)
        self._floor = max(levels.values()).power / _RANGE
        self._root_db = max(self._design_db(*root) for root in levels.items())
        self._learn(range(len(self._cells)), levels)

    def find(self) -> Pair | None:
        """A narrow pair that hears a pilot, or None once the slots or the cells run out."""
        while (index := self._likeliest(chances := self._chances())) is not None:
            cell = self._cells[index]
            if level := self._sounder.levels.get(cell):
                if self._sounder.hears(cell, level):
                    self._tell(cell, chances[index])
                    return cell
                self._odds[index] = 0
            elif chances[index] > _SURE and self._tree.steps_to_narrow(cell):
                self._split(index, chances[index])
            else:
                indices = self._read_along(index, chances)
                self._learn(indices, self._sounder.read([self._cells[each] for each in indices]))
        return None

    def guess(self) -> Pair:
        """A narrow pair within the likeliest cell."""
        cell = self._cells[int(self._chances().argmax())]
        while self._tree.steps_to_narrow(cell):
            cell = self._tree.halves(cell)[0]
        return cell

    def _chances(self) -> Chances:
        chances = self._odds[: len(self._cells)].dot(self._weights)
        # Rounded, so that equal cells tie on every machine and a replay takes the same turns.
        return np.asarray(chances / (chances.sum() or 1), dtype=np.float32)

    def _likeliest(self, chances: Chances) -> int | None:
        """The best of the cells from which the slots still reach a narrow pair."""
        levels, left = self._sounder.levels, self._sounder.left
        order = [chances.argmax()] if left > self._tree.depth else (-chances).argsort(kind="stable")
        for index in map(int, order):
            cell = self._cells[index]
            if chances[index] and self._tree.steps_to_narrow(cell) + (cell not in levels) <= left:
                return index
        return None

    def _read_along(self, first: int, chances: Chances) -> list[int]:
        """This cell, and the likeliest that Bob's other faces can read in the same slot."""
        alice, bob = self._cells[first]
        by_face, least = {bob.face: first}, _WORTH_A_CHAIN * chances.item(first)
        likely = [index for index in self._by_sender[alice] if chances.item(index) > least]
        for index in sorted(likely, key=chances.item, reverse=True):
            if self._cells[index] not in self._sounder.levels:
                by_face.setdefault(self._cells[index].bob.face, index)
        return list(by_face.values())[: self._sounder.chains]

    def _learn(self, indices: Sequence[int], levels: Mapping[Pair, Level]) -> None:
        """Weigh these cells' readings, and split the cells."""
        for index in indices:
            level = levels[self._cells[index]]
            power = level.power / max(level.noise, self._floor)
            ratio, outside = likelihoods(power, level.searched_bins)
            weakest_db = _WEAKEST_DB + self._design_db(self._cells[index], level) - self._root_db
            start = round(min(max(weakest_db, LOWEST_DB), HIGHEST_DB - _STRENGTHS)) - LOWEST_DB
            strengths = slice(start, start + _STRENGTHS)
            self._odds[index] *= ratio[strengths]
            self._nats += outside[strengths]
        self._weights = np.exp(self._nats - self._nats.max())
        chances = self._chances()
        for index in indices:
            if self._tree.steps_to_narrow(self._cells[index]):
                self._split(index, chances[index])

    def _design_db(self, cell: Pair, level: Level) -> float:
        """The SNR that a path of unit strength in this cell would have given."""
        noise = max(level.noise, self._floor)
        return self._tree.gain_db(cell) + 10 * math.log10(level.drive / noise)

    def _split(self, index: int, chance: float) -> None:
        if chance > _WORTH_TELLING:
            self._tell(self._cells[index], chance)
        new = len(self._cells)
        if new == len(self._odds):
            self._odds = np.concatenate([self._odds, self._odds])
        self._by_sender[self._cells[index].alice].remove(index)
        self._cells[index], other = self._tree.halves(self._cells[index])
        self._cells.append(other)
        for half in (index, new):
            self._by_sender[self._cells[half].alice].append(half)
        self._odds[new] = self._odds[index] = self._odds[index] / 2

    def _tell(self, cell: Pair, chance: float) -> None:
        level = self._sounder.levels.get(cell)
        evidence = f"reads {level.snr_db:.1f} dB SNR" if level else "the rest is ruled out"
        for node, coverage, beam in zip(
            NODES, (self._tree.alice, self._tree.bob), cell, strict=True
        ):
            before = self._told.get(node)
            if before and coverage.holds(beam, before):
                continue
            if before is None:
                step = "face chosen"
            else:
                step = "narrowed" if coverage.holds(before, beam) else "wrong turn undone"
            self._told[node] = beam
            self._sounder.prober.explain(node, beam, f"{step}: {evidence}, {chance:.0%} likely")
