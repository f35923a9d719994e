"""How a node's elements couple to the paths."""

import numpy as np

from hil.beams.geometry import FACE_EDGE_SINE, Floats, Panel, Weights

# Each face's normal, and the way that its columns rise, in the node's frame.
_AHEAD = np.array([[1.0, 0, 0], [0, 1, 0], [-1, 0, 0], [0, -1, 0]])
_ALONG = np.roll(_AHEAD, -1, axis=0)
_EDGE_TOLERANCE = 1e-9


def couplings(panel: Panel, faces: int, element: str, towards: Floats) -> dict[int, Weights]:
    """For each face that some path reaches, every element's response: shape (paths, elements).

    `towards` holds the unit vectors along which the paths leave the node.
    """
    ahead, along, up = _AHEAD[:faces] @ towards.T, _ALONG[:faces] @ towards.T, towards[:, 2]
    if element == "cosine":
        amplitudes = np.maximum(ahead, 0)
    else:
        excess = np.maximum(np.abs(along) - ahead, np.abs(up) - FACE_EDGE_SINE)
        amplitudes = (excess <= _EDGE_TOLERANCE).astype(np.float64)
    vertical = panel.line(panel.nz, up)[:, :, None]
    return {
        face + 1: (
            vertical * (panel.line(panel.ny, along[face]) * amplitudes[face, :, None])[:, None]
        ).reshape(-1, panel.size)
        for face, lit in enumerate(amplitudes.any(axis=1).tolist())
        if lit
    }
