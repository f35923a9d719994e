"""The line of sight between placed nodes, by its exact length from each element to each other."""

import math
import warnings
from collections.abc import Mapping

import numpy as np
from numpy.typing import NDArray

from hil.array.interface import MODES, NODES, Mode, Node, peer_of
from hil.beams.geometry import Floats, Weights
from hil.bench.sim_schema import Placement
from hil.errors import HilWarning, InputError
from hil.sim_backend.aperture import Antennas, Couplings
from hil.sim_backend.paths import LIGHT_M_PER_S, Paths

MAX_ELEMENT_PAIRS = 2**22
_CLOSEST_WAVELENGTHS = 0.1  # for elements that a placement puts on top of each other

Heard = Mapping[Node, Mapping[Mode, Couplings]]


class NearField:
    """Splits the first path into one strand for each element of the smaller node."""

    def __init__(self, antennas: Mapping[Node, Antennas], wavelengths: float) -> None:
        self._wavelengths = wavelengths
        self._positions = {
            node: [each.positions(face + 1) for face in range(each.faces)]
            for node, each in antennas.items()
        }
        self._smaller = min(NODES, key=lambda node: len(self._positions[node][0]))

    @classmethod
    def of(
        cls, placement: Placement | None, antennas: Mapping[Node, Antennas], carrier_hz: float
    ) -> "NearField | None":
        """None where the waves are plane."""
        if placement is None or placement.spherical is False:
            return None
        apart_m = math.dist(placement.alice.position_m, placement.bob.position_m)
        wavelengths = apart_m * carrier_hz / LIGHT_M_PER_S
        faces = [each.positions(1) for each in antennas.values()]
        diagonals = sum(math.dist(face[0], face[-1]) for face in faces)
        if not placement.spherical and wavelengths >= 2 * diagonals**2:
            return None
        pairs = math.prod(len(each.positions(1)) * each.faces for each in antennas.values())
        if pairs <= MAX_ELEMENT_PAIRS:
            return cls(antennas, wavelengths)
        problem = (
            f"Spherical waves are limited to {MAX_ELEMENT_PAIRS} pairs of elements, and this bench "
            f"has {pairs}. Use fewer faces or elements, or set sim.placement.spherical = false."
        )
        if placement.spherical:
            raise InputError(problem)
        text = f"The nodes are in each other's near field, yet get plane waves. {problem}"
        warnings.warn(text, HilWarning, stacklevel=2)
        return None

    def split(self, paths: Paths, heard: Heard) -> tuple[NDArray[np.intp], Heard]:
        """Each strand's path, and the couplings to the strands. The other paths stay plane."""
        small, large = self._smaller, peer_of(self._smaller)
        lit = {node: sorted({face for m in MODES for face in heard[node][m]}) for node in NODES}
        if not (lit[small] and lit[large]):
            return np.arange(len(paths.gains)), heard
        places = {
            node: {face: self._positions[node][face - 1] @ paths.frames[node] for face in lit[node]}
            for node in NODES
        }
        starts = np.vstack(list(places[small].values()))
        outward = paths.towards[small][0] @ paths.frames[small]
        own = np.split(np.eye(len(starts), dtype=np.complex128), len(lit[small]), axis=1)
        factors = {
            small: dict(zip(lit[small], own, strict=True)),
            large: {
                f: self._over_plane(starts, ends, outward) for f, ends in places[large].items()
            },
        }
        split = {
            node: {
                mode: {f: np.vstack([factors[node][f] * c[:1], c[1:]]) for f, c in faces.items()}
                for mode, faces in heard[node].items()
            }
            for node in NODES
        }
        return np.r_[np.zeros(len(starts), np.intp), 1 : len(paths.gains)], split

    def _over_plane(self, starts: Floats, ends: Floats, outward: Floats) -> Weights:
        """A spherical wave over a plane one, of shape (starts, ends)."""
        offsets, apart = ends - starts[:, None], self._wavelengths
        along, squares = offsets @ outward, (offsets**2).sum(axis=2)
        lengths = np.sqrt(np.maximum(apart**2 + 2 * apart * along + squares, 0))
        # The length less the plane wave's, in a form that keeps its digits at any distance.
        longer = (2 * apart * along + squares) / (lengths + apart) - along
        spreading = apart / np.maximum(lengths, min(_CLOSEST_WAVELENGTHS, apart))
        return np.asarray(spreading * np.exp(-2j * np.pi * longer))
