"""The errors that a bench plants in its simulated elements."""

import numpy as np

from hil.array.element_errors import ElementErrors, no_errors, read_element_errors
from hil.array.interface import MODES, NODES
from hil.bench.schema import Bench
from hil.errors import InputError


def planted_errors(bench: Bench) -> ElementErrors:
    sim = bench.sim
    shapes = {node: (bench.node(node).array.faces, *bench.panel(node).shape) for node in NODES}
    errors = (
        read_element_errors(sim.element_errors, shapes) if sim.element_errors else no_errors(shapes)
    )
    random = np.random.default_rng([sim.seed, *b"errors"])
    for gains in errors.values():
        gains *= 10 ** (random.normal(0, sim.gain_error_db, gains.shape) / 20)
        gains *= np.exp(1j * np.radians(random.normal(0, sim.phase_error_deg, gains.shape)))
    for dead in sim.dead_elements:
        faces, rows, columns = shapes[dead.node]
        if dead.face > faces or dead.row > rows or dead.column > columns:
            raise InputError(
                f"sim.dead_elements names face {dead.face}, row {dead.row}, column {dead.column} "
                f"of {dead.node}. Keep within {faces} face(s), {rows} rows and {columns} columns."
            )
        for mode in MODES:
            errors[dead.node, mode][dead.face - 1, dead.row - 1, dead.column - 1] = 0
    return errors
