"""Looking for a stronger path than those found: in a room, wide beams can mislead."""

import heapq
import math

from hil.training.adaptive.cells import Pair
from hil.training.adaptive.sounder import Sounder

# How far a pair may read below what a path in its cell gives by design. Wide cells hold more
# paths, which can cancel each other.
_NARROW_MARGIN_DB = 3
_FACE_MARGIN_DB = 9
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
        self.crowded = self.cleared = False

    def add(self, *peaks: Pair) -> None:
        self.peaks = sorted({*self.peaks, *peaks}, key=lambda p: (-self._levels[p].power, p))

    def find(self) -> Pair | None:
        """A narrow pair from which a climb may beat the best peak."""
        crowded = self.crowded
        best = self.peaks[0]
        to_beat = self._strength(best, self._levels[best].amplitude)
        queue = [(-math.inf, root) for root in self._tree.roots]
        while queue:
            _, cell = heapq.heappop(queue)
            held = [peak for peak in self.peaks if self._tree.holds(cell, peak)]
            # A climb has been all round each peak, though only by moving one node at a time.
            if cell in held or (held and not self.crowded and self._tree.is_small(cell)):
                continue
            if not (held or cell in self._levels or self._sounder.read([cell])):
                return None
            promise = to_beat
            if best not in held and cell in self._levels:
                promise = self._promise(cell, to_beat)
            if promise and not self._tree.steps_to_narrow(cell):
                return cell
            if promise:
                for half in self._tree.halves(cell):
                    heapq.heappush(queue, (-promise, half))
        # The first sign of a second path reopens the cells that were passed before it.
        self.cleared = self.crowded == crowded
        return None if self.cleared else self.find()

    def _promise(self, cell: Pair, to_beat: float) -> float:
        """The strength of path that the cell's reading suggests, or 0 if it is no rival."""
        level = self._levels[cell]
        noise = level.noise * (_NOISE_REACH + math.log(level.searched_bins))
        amplitude = math.sqrt(level.power) - math.sqrt(noise)
        width = self._tree.steps_to_narrow(cell) / max(self._tree.depth, 1)
        margin_db = _NARROW_MARGIN_DB + width * (_FACE_MARGIN_DB - _NARROW_MARGIN_DB)
        needed = to_beat * 10 ** (-margin_db / 20)
        promise = self._strength(cell, amplitude)
        if promise < needed:
            return 0
        leak = sum(
            self._tree.leak(cell, peak) * self._levels[peak].power / self._levels[peak].drive
            for peak in self.peaks
        )
        if self._strength(cell, amplitude - math.sqrt(leak * level.drive)) >= needed:
            self.crowded = True
        # Where one reflection has shown, another may hide behind a known peak's leakage.
        return promise if self.crowded else 0

    def _strength(self, cell: Pair, amplitude: float) -> float:
        gain = self._levels[cell].drive * 10 ** (self._tree.gain_db(cell) / 10)
        return float(amplitude / math.sqrt(gain))
