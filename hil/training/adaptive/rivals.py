"""Looking for a stronger path than those found: in a room, wide beams can mislead.

A strength here is an amplitude, divided by the gain by design of the pair that read it.
"""

import heapq
import math

from hil.training.adaptive.cells import Pair
from hil.training.adaptive.sounder import Sounder
from hil.training.probes import Beam

# How far a pair may read below what a path in its cell gives by design. Wide cells hold more
# paths, which can cancel each other.
_NARROW_MARGIN_DB = 3
_FACE_MARGIN_DB = 9
# A cell this much stronger than the best peak holds something better, whatever its halves read.
_SURPLUS = 2.2
# A peak's leakage is known only as a mean over its cell.
_LEAK_SLACK = 1.3
# Noise alone gives more than this many times its mean power once in 50 readings.
_NOISE_REACH = 4.0


class Rivals:
    """Goes through every cell whose reading leaves room for a stronger path than the best.

    `peaks` are the pairs that climbs have reached, the best first. `crowded` says whether any
    reading has shown a second path, and `cleared` whether the last look ruled all rivals out.
    """

    def __init__(self, sounder: Sounder) -> None:
        self._sounder, self._tree, self._levels = sounder, sounder.tree, sounder.levels
        self.peaks: list[Pair] = []
        # A grating lobe makes one path show as several.
        self.crowded = self._tree.has_grating_lobes
        self.cleared = False

    def add(self, *peaks: Pair) -> None:
        self.peaks = sorted({*self.peaks, *peaks}, key=lambda p: (-self._levels[p].power, p))

    def find(self) -> Pair | None:
        """A narrow pair from which a climb may beat the best peak."""
        crowded, best = self.crowded, self.peaks[0]
        to_beat = self._strength(best, self._levels[best].amplitude)
        # Each cell waits with the strength of the one above it, the strongest first.
        queue = [(-to_beat, root) for root in self._tree.roots + self._off_lobe(best, to_beat)]
        heapq.heapify(queue)
        while queue:
            above, cell = heapq.heappop(queue)
            held = [peak for peak in self.peaks if self._tree.holds(cell, peak)]
            # A climb has been all round each peak, though only by moving one node at a time.
            if cell in held or (held and not self.crowded and self._tree.is_small(cell)):
                continue
            if not (held or cell in self._levels or self._sounder.read([cell])):
                return None
            strength = self._least_strength(cell) if cell in self._levels else -above
            wide = self._tree.steps_to_narrow(cell)
            if (
                best in held
                or cell not in self._levels
                or self._is_rival(cell, strength, to_beat)
                or (wide and -above > _SURPLUS * to_beat)
            ):
                if not wide:
                    return cell
                for half in self._tree.halves(cell):
                    heapq.heappush(queue, (-strength, half))
        # The first sign of a second path reopens the cells that were passed before it.
        self.cleared = self.crowded == crowded
        return None if self.cleared else self.find()

    def _off_lobe(self, best: Pair, to_beat: float) -> list[Pair]:
        """Cells which show that one node of the best pair hears the path through a sidelobe.

        Where two wide beams drown in noise, one wide beam against the other's narrow one does not.
        """
        root = Pair(*(Beam(beam.face, 0, 1) for beam in best))
        if self._strength(root, math.sqrt(self._levels[root].noise)) < to_beat:
            return []
        cells = [Pair(root.alice, best.bob), Pair(best.alice, root.bob)]
        self._sounder.read(cell for cell in cells if cell not in self._levels)
        read = [cell for cell in cells if cell in self._levels]
        return [cell for cell in read if self._least_strength(cell) > _SURPLUS * to_beat]

    def _is_rival(self, cell: Pair, strength: float, to_beat: float) -> bool:
        width = self._tree.steps_to_narrow(cell) / max(self._tree.depth, 1)
        margin_db = _NARROW_MARGIN_DB + width * (_FACE_MARGIN_DB - _NARROW_MARGIN_DB)
        needed = to_beat * 10 ** (-margin_db / 20)
        if strength <= needed:
            return False
        # Known peaks may explain the reading. Once one reflection has shown, that is no excuse.
        self.crowded = self.crowded or strength - self._leaked_strength(cell) > needed
        return self.crowded

    def _least_strength(self, cell: Pair) -> float:
        """What the cell reads, less all that noise could have added."""
        level = self._levels[cell]
        noise = level.noise * (_NOISE_REACH + math.log(level.searched_bins))
        return self._strength(cell, math.sqrt(level.power) - math.sqrt(noise))

    def _leaked_strength(self, cell: Pair) -> float:
        """What the known peaks put into the cell through its beams' edges and sidelobes."""
        power = sum(
            self._tree.leak(cell, peak) * self._levels[peak].power / self._levels[peak].drive
            for peak in self.peaks
        )
        return self._strength(cell, _LEAK_SLACK * math.sqrt(power * self._levels[cell].drive))

    def _strength(self, cell: Pair, amplitude: float) -> float:
        gain = self._levels[cell].drive * 10 ** (self._tree.gain_db(cell) / 10)
        return amplitude / math.sqrt(gain)
