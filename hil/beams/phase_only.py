"""Constant-modulus wide beams."""

import numpy as np

from hil.beams.geometry import Panel, Weights
from hil.beams.tree import BeamTree
from hil.beams.wide import least_squares_beams


def phase_only_beams(panel: Panel, tree: BeamTree) -> list[Weights]:
    """Unit-norm codewords for every stage above the narrow one."""
    stages = least_squares_beams(panel, tree, ridge=0.01, buffer_width=1, buffer_gain=0.5)
    return [np.exp(1j * np.angle(stage)) / np.sqrt(panel.size) for stage in stages]
