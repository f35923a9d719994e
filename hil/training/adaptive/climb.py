"""From a narrow pair that hears a path to the best pair for that path."""

import math

from hil.array.interface import NODES, Node, peer_of
from hil.training.adaptive.cells import Pair
from hil.training.adaptive.sounder import Sounder
from hil.training.probes import Beam
from hil.training.score import SUCCESS_LOSS_DB

# Left, right, down and up, in rows and columns.
SIDES = (0, -1), (0, 1), (-1, 0), (1, 0)
# A neighbour with less than this share of the pair's amplitude is out of the running.
_CLOSE = 0.63
_DOUBT_WORTH_A_SLOT = 0.02
_DOUBT_IF_UNREAD = 0.08
_MAX_READINGS = 8


class Climb:
    """Moves one node's beam at a time, for as long as a neighbour reads more than `pair`."""

    def __init__(self, sounder: Sounder, start: Pair) -> None:
        self._sounder, self._levels = sounder, sounder.levels
        self.pair = start
        # These stay beaten when the other node moves, which saves reading them again.
        self._beaten: dict[Node, set[Beam]] = {node: set() for node in NODES}

    def run(self) -> Pair:
        node: Node = "alice"
        while True:
            if not self._move(node):
                node = peer_of(node)
                if not (self._move(node) or self._read_close_call()):
                    return self.pair

    @property
    def confidence(self) -> float:
        """The chance that no neighbour is clearly better."""
        return math.prod(1 - doubt for doubt in self._doubts().values())

    def _move(self, node: Node) -> bool:
        """Read this node's neighbours, and go to the best. Return whether that is a new pair."""
        levels, start = self._levels, self.pair
        neighbours = self._neighbours(node)
        while True:
            fresh = self._sounder.read(pair for pair in neighbours if pair not in levels)
            read = [pair for pair in neighbours if pair in levels]
            self.pair = max([start, *read], key=lambda pair: levels[pair].power)
            if self.pair != start or not fresh:
                break
            neighbours = self._neighbours(node)
        reach = _CLOSE * levels[self.pair].amplitude - 2 * math.sqrt(levels[self.pair].noise)
        self._beaten[node] |= {getattr(p, node) for p in read if levels[p].amplitude < reach}
        return self.pair != start

    def _neighbours(self, node: Node) -> list[Pair]:
        """The moves of one node that could gain, as far as the readings tell."""
        tree, beaten = self._sounder.tree, self._beaten[node]
        pairs = left, right, below, above = [tree.beside(self.pair, node, *move) for move in SIDES]
        # Columns lean inwards away from the horizon, so a corner can win when its row is close.
        across = 1 if self._amplitude(right) > self._amplitude(left) else -1
        for up, row in ((-1, below), (1, above)):
            if self._amplitude(row) > _CLOSE * self._amplitude(self.pair):
                pairs.append(tree.beside(self.pair, node, up, across))
        return [pair for pair in pairs if pair and getattr(pair, node) not in beaten]

    def _amplitude(self, pair: Pair | None) -> float:
        return self._levels[pair].amplitude if pair and pair in self._levels else 0.0

    def _doubts(self) -> dict[Pair, float]:
        """For each neighbour, the chance that only noise hides that it is clearly the better."""
        own = self._levels[self.pair]
        doubts = {pair: _DOUBT_IF_UNREAD for node in NODES for pair in self._neighbours(node)}
        for pair in doubts.keys() & self._levels.keys():
            level = self._levels[pair]
            lead = own.amplitude * 10 ** (SUCCESS_LOSS_DB / 20) - level.amplitude
            spread = math.sqrt(own.noise / own.readings + level.noise / level.readings)
            doubts[pair] = math.erfc(lead / spread) / 2
        return doubts

    def _read_close_call(self) -> bool:
        """Spend a slot on the closest contest, if there is one."""
        levels = self._levels
        close = [
            p for p, doubt in self._doubts().items() if doubt > _DOUBT_WORTH_A_SLOT and p in levels
        ]
        least_read = min([self.pair, *close], key=lambda pair: levels[pair].readings)
        if not close or levels[least_read].readings >= _MAX_READINGS:
            return False
        return bool(self._sounder.read([least_read]))
