"""How a node's elements really couple to the paths, whatever the controller believes."""

from collections.abc import Callable, Mapping
from functools import partial
from pathlib import Path

import numpy as np
from msgspec.structs import replace

from hil.array.interface import MODES, Mode, Node
from hil.beams.aperture import Aperture
from hil.beams.fixed import FixedBeams
from hil.beams.geometry import (
    FACE_HALF_WIDTH_DEG,
    Floats,
    Panel,
    Weights,
    directions_deg,
    face_azimuth_deg,
    wrap_deg,
)
from hil.bench.array_kind import settle
from hil.bench.array_schema import ArraySettings
from hil.bench.schema import Bench
from hil.errors import InputError
from hil.sim_backend.element import element_pattern

# For each face that some path reaches, an array of shape (paths, elements).
Couplings = dict[int, Weights]
Hearing = Callable[[Floats, Floats], Weights]

# Each face's normal, and the way that its columns rise, in the node's frame.
_AHEAD = np.array([[1.0, 0, 0], [0, 1, 0], [-1, 0, 0], [0, -1, 0]])
_ALONG = np.roll(_AHEAD, -1, axis=0)
_SINC_HALF_POWER_WIDTH = 0.88589


class Antennas:
    """One node's faces. `grid` is None where a table says what the elements hear."""

    def __init__(self, bench: Bench, node: Node) -> None:
        array = _true_array(bench, node)
        self.faces = array.faces
        self.grid = None if array.table else array.panel
        self._apertures = array.apertures
        self._hearing = {each: _hearing(each) for each in set(self._apertures.values())}
        self._element = element_pattern(bench.sim.element)
        self._leaks = None
        if self.grid and bench.sim.mutual_coupling_db is not None:
            self._leaks = _leak_spectrum(self.grid, bench.sim.mutual_coupling_db)

    def direction_deg(self, across: float, up: float) -> tuple[float, float]:
        """The direction at these shares, from 0 to 1, of the range that the faces serve."""
        if self.grid:
            edge_deg = FACE_HALF_WIDTH_DEG
            return 2 * edge_deg * self.faces * across - edge_deg, edge_deg * (2 * up - 1)
        index, across = divmod(across * self.faces, 1)
        face = int(index) + 1
        (left, right), (low, high) = self._apertures[face, "rx"].range_deg
        return face_azimuth_deg(face) + left + (right - left) * across, low + (high - low) * up

    def alone(self, towards: Floats) -> Mapping[Mode, Couplings]:
        """What each element would hear by itself, of paths that leave along these unit vectors."""
        if self.grid:
            return dict.fromkeys(MODES, self._on_grid(self.grid, towards))
        azimuths_deg, elevations_deg = directions_deg(towards)
        found: dict[Mode, Couplings] = {mode: {} for mode in MODES}
        for face in range(1, self.faces + 1) if len(towards) else ():
            own_deg = wrap_deg(azimuths_deg - face_azimuth_deg(face))
            apertures = {mode: self._apertures[face, mode] for mode in MODES}
            heard = {a: self._hearing[a](own_deg, elevations_deg) for a in set(apertures.values())}
            for mode, aperture in apertures.items():
                if heard[aperture].any():
                    found[mode][face] = heard[aperture]
        return found

    def together(self, coupling: Weights) -> Weights:
        """One face's coupling, with what each element picks up from its neighbours."""
        if self._leaks is None or not self.grid:
            return coupling
        spectrum = np.fft.fft2(coupling.reshape(-1, *self.grid.shape), self._leaks.shape)
        leaked = np.fft.ifft2(spectrum * self._leaks)[:, : self.grid.nz, : self.grid.ny]
        return np.asarray(coupling + leaked.reshape(coupling.shape))

    def positions(self, face: int) -> Floats:
        """In wavelengths, in the node's frame. Elements from a table all count as at its centre."""
        if not self.grid:
            return np.zeros((1, 3))
        rows, columns = np.indices(self.grid.shape).reshape(2, -1)
        steps = np.outer(columns - columns.mean(), _ALONG[face - 1])
        steps[:, 2] = rows - rows.mean()
        return np.asarray(steps * self.grid.spacing_wavelengths, dtype=np.float64)

    def _on_grid(self, panel: Panel, towards: Floats) -> Couplings:
        ahead, along = _AHEAD[: self.faces] @ towards.T, _ALONG[: self.faces] @ towards.T
        fields = self._element(ahead, along, towards[:, 2])
        vertical = panel.line(panel.nz, towards[:, 2])[:, :, None]
        return {
            face + 1: (
                vertical * (panel.line(panel.ny, along[face]) * fields[face, :, None])[:, None]
            ).reshape(-1, panel.size)
            for face, lit in enumerate(np.asarray(fields.any(axis=1)).tolist())
            if lit
        }


def _true_array(bench: Bench, node: Node) -> ArraySettings:
    array = bench.node(node).array
    path: Path | None = getattr(bench.sim.responses, node, None)
    if path is None:
        return array
    shape = {"ny": array.ny, "nz": array.nz, "faces": array.faces}
    try:
        settle({"responses": str(path), **shape}, {})
    except ValueError as error:
        raise InputError(
            f"sim.responses.{node}: {str(error).rpartition('. ')[0]}. "
            f"Give {node}'s array as many elements and faces as that table has."
        ) from error
    return replace(array, responses=path, beams=None)


def _hearing(aperture: Aperture) -> Hearing:
    if not isinstance(aperture, FixedBeams):
        return aperture.responses
    centres_deg = zip(aperture.azimuths_deg, aperture.elevations_deg, strict=True)
    peaks = np.array([aperture.responses(*at)[n] for n, at in enumerate(centres_deg)])
    return partial(_with_sidelobes, aperture, peaks)


def _with_sidelobes(
    beams: FixedBeams, peaks: Weights, azimuths_deg: Floats, elevations_deg: Floats
) -> Weights:
    """Each beam as from an evenly lit aperture, with nulls and sidelobes from 13 dB down."""
    offsets_deg = beams.offsets_deg(azimuths_deg, elevations_deg)
    fields = peaks * np.sinc(_SINC_HALF_POWER_WIDTH * offsets_deg / beams.widths_deg)
    return np.pad(fields, ((0, 0), (0, beams.size - len(peaks))))


def _leak_spectrum(panel: Panel, neighbour_db: float) -> Weights:
    """The leak between two elements is a spherical wave. This is its transform, for convolving."""
    rows, columns = (np.fft.fftfreq(2 * count, 0.5 / count) for count in panel.shape)
    apart = np.hypot(rows[:, None], columns)
    leaks = np.exp(-2j * np.pi * apart * panel.spacing_wavelengths) / np.maximum(apart, 1)
    leaks[0, 0] = 0
    return np.asarray(np.fft.fft2(leaks * 10 ** (neighbour_db / 20)))
