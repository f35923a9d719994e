"""The table of per-element errors: the simulator reads it, and calibration prints it."""

from collections.abc import Mapping
from pathlib import Path
from typing import cast

import numpy as np

from hil.array.interface import MODES, NODES, Mode, Node
from hil.beams.geometry import Weights, from_polar
from hil.errors import InputError
from hil.files.tables import read_columns

COLUMNS = ("node", "face", "mode", "row", "column", "gain_db", "phase_deg")

# The complex gain in each element's signal path, of shape (faces, nz, ny).
ElementErrors = dict[tuple[Node, Mode], Weights]


def no_errors(shapes: Mapping[Node, tuple[int, int, int]]) -> ElementErrors:
    return {(n, mode): np.ones(shapes[n], dtype=np.complex128) for n in NODES for mode in MODES}


def read_element_errors(path: Path, shapes: Mapping[Node, tuple[int, int, int]]) -> ElementErrors:
    """Elements that the table leaves out have no error."""
    errors = no_errors(shapes)
    lines: dict[tuple[object, ...], int] = {}
    for row in read_columns(path, "table of element errors", COLUMNS):
        node, mode = (
            cast("Node", row.choice("node", NODES)),
            cast("Mode", row.choice("mode", MODES)),
        )
        place = tuple(
            row.integer(column, 1, count) - 1
            for column, count in zip(("face", "row", "column"), shapes[node], strict=True)
        )
        first_line = lines.setdefault((node, mode, place), row.line)
        if first_line != row.line:
            raise row.error(f"this element is on line {first_line} too. Keep one of the two.")
        gain_db, phase_deg = row.number("gain_db"), row.number("phase_deg")
        if gain_db > 100:
            raise row.error(f"gain_db is {gain_db}. Give 100 at most.")
        errors[node, mode][place] = from_polar(gain_db, phase_deg)
    if not lines:
        raise InputError(f"{path} has a header but no rows. Add some, or leave the file out.")
    return errors
