"""The binary tree of beams over one face: which cell each beam covers, and who its kin are."""

from dataclasses import dataclass
from functools import cached_property

from hil.beams.geometry import Panel


@dataclass(frozen=True)
class BeamTree:
    """`rows` by `columns` narrow beams, each a power of two.

    Beams count from 1, row by row. The tree splits elevation first, then alternates for as long
    as both axes can be split. A `flat` one has no wide beams, and may be of any size.
    """

    rows: int
    columns: int
    flat: bool = False

    @classmethod
    def of_list(cls, count: int) -> "BeamTree":
        return cls(1, count, flat=count > 1)

    @classmethod
    def for_panel(cls, panel: Panel, beams_per_axis: int | None = None) -> "BeamTree":
        def beams(elements: int) -> int:
            if elements == 1:  # this axis cannot steer
                return 1
            return beams_per_axis or 1 << (elements - 1).bit_length()

        return cls(beams(panel.nz), beams(panel.ny))

    @cached_property
    def shapes(self) -> tuple[tuple[int, int], ...]:
        """Rows and columns of beams at each stage."""
        rows, columns = (self.rows, self.columns) if self.flat else (1, 1)
        shapes = [(rows, columns)]
        while (rows, columns) != (self.rows, self.columns):
            if rows < self.rows and (rows <= columns or columns == self.columns):
                rows *= 2
            else:
                columns *= 2
            shapes.append((rows, columns))
        return tuple(shapes)

    @cached_property
    def depth(self) -> int:
        """The paper's S: the stage of the narrow beams."""
        return len(self.shapes) - 1

    @property
    def narrow_beams(self) -> int:
        return self.rows * self.columns

    def cell(self, stage: int, beam: int) -> tuple[range, range]:
        """The rows and columns of narrow beams, counted from 0, that a beam covers."""
        rows, columns = self.shapes[stage]
        row, column = divmod(beam - 1, columns)
        height, width = self.rows // rows, self.columns // columns
        return range(row * height, (row + 1) * height), range(column * width, (column + 1) * width)

    def children(self, stage: int, beam: int) -> tuple[int, int]:
        """The two beams of the next stage within this one, the lower angle first."""
        rows, columns = self.shapes[stage]
        row, column = divmod(beam - 1, columns)
        if self.shapes[stage + 1][0] > rows:
            first = 2 * row * columns + column + 1
            return first, first + columns
        return 2 * beam - 1, 2 * beam
