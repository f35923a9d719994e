"""What the strategy knows of a node's beams: their gains, and how far to trust them.

A gain here is an amplitude, against the rms element's in that direction. Every kind of array
looks alike from here on.
"""

from functools import cached_property, lru_cache
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from hil.array.interface import Mode
from hil.beams.codebook import Codebook
from hil.beams.geometry import Floats, Weights, face_azimuth_deg, to_db, wrap_deg
from hil.training.adaptive.model import Real, Regime, first_best
from hil.training.probes import Beam, End

Indices = NDArray[np.intp]

LOBE_DB = np.arange(-18.0, 5.0)

_CELLS_A_FACE = 64
_MOST_CELLS_A_FACE = 1024
_POINTS_A_CELL = 3
_POINTS_A_BEAMWIDTH = 4
_MOST_POINTS = 40_000
_COVERED_DB, _LEFT_OUT = -3, 0.01
_STORED_RESPONSES = 2**22
# A face hears somewhat beyond its range, though a path there is likelier met on the next face.
_MARGIN, _MARGIN_PRIOR = 0.17, 0.05
# Of fixed beams only the main lobes are known, and those roughly.
_UNKNOWN_LOBES = Regime(0.0, 0.1, 0.1)


class Cells(NamedTuple):
    """Patches of a face's range. Gains are shares of the best narrow beam's in each direction.

    `lobe` is each beam's gain in its main lobe. `levels` and `cover` have a row for each beam:
    its gain in each cell against that, as a place in LOBE_DB, and how fully the cell is in the
    main lobe. `unit` is an element's gain, and `prior` sums to 1.
    """

    lobe: Floats
    levels: Indices
    cover: Floats
    unit: float
    prior: Floats


class Sky:
    """One face's beams of all stages, in one list. Azimuths are from the face's normal."""

    def __init__(self, codebook: Codebook, tapers: bool, loses_drive: bool) -> None:
        self.aperture = codebook.panel
        self.beams = [
            (s, n + 1) for s, stage in enumerate(codebook.stages) for n in range(len(stage))
        ]
        self.first_narrow = len(self.beams) - len(codebook.stages[-1])
        self._multipliers = _multipliers(codebook, tapers or not self.aperture.takes_weights)
        self._scales = np.ones(len(self.beams))
        if loses_drive and self.aperture.takes_weights:
            self._scales /= np.abs(self._multipliers).max(axis=1) * np.sqrt(self.aperture.size)
        self.widths_deg = self._widths_deg(codebook)
        self.cells, self.tops = self._survey()
        known = self.aperture.takes_weights or self.aperture.size == 1
        self._least = Regime(0, 0, 0) if known else _UNKNOWN_LOBES
        self._error_unit = 1.0 if known else float(np.median(self.tops))

    def responses(self, azimuth_deg: Real, elevation_deg: Real) -> tuple[Weights, Floats]:
        """The elements' responses at unit rms, and the rms that they had."""
        responses = self.aperture.responses(azimuth_deg, elevation_deg)
        rms = np.sqrt(np.mean(responses.real**2 + responses.imag**2, axis=-1))
        return responses / np.maximum(rms, 1e-150)[..., None], rms

    def gains(self, responses: Weights, beams: slice | int = slice(None)) -> Floats:
        """Of shape (directions, beams)."""
        return np.asarray(np.abs(responses @ self._multipliers[beams].T) * self._scales[beams])

    def applied(self, beam: int) -> Weights:
        codeword = self._multipliers[beam].conj() * self._scales[beam]
        return np.asarray(codeword.reshape(self.aperture.shape))

    def misfit(self, gains: Real, tops: Real, regime: Regime, unit: Real = 1.0) -> Floats:
        """The power of the field that the pattern misses, for beams that peak at `tops`."""
        echo = regime.echo**2 + self._least.echo**2
        error = regime.error**2 + (self._least.error * self._error_unit) ** 2
        return np.asarray(echo * gains * tops + error * unit**2)

    @cached_property
    def lattice(self) -> "Lattice":
        """Every direction from which this face may hear a path."""
        margin = _MARGIN if self.aperture.takes_weights else 0
        spans = np.array(self.aperture.range_deg)
        wider = spans + margin * np.diff(spans) * [-1, 1]
        wider = np.clip(wider, [[-180], [-90]], [[180], [90]]) if margin else wider
        counts = _counts(np.diff(wider)[:, 0] / self.widths_deg * _POINTS_A_BEAMWIDTH, _MOST_POINTS)
        return Lattice(self, *map(_spread, wider, counts))

    @cached_property
    def widest(self) -> list[int]:
        """Few beams that together hear every cell: the top of a hierarchy, or some of a list."""
        if self.first_narrow:
            return [0]
        heard = LOBE_DB[self.cells.levels] >= _COVERED_DB
        left, beams = self.cells.prior * heard.any(axis=0), []
        while left.sum() > _LEFT_OUT:
            beams.append(first_best(heard @ left))
            left = left * ~heard[beams[-1]]
        return sorted(beams)

    def _widths_deg(self, codebook: Codebook) -> Floats:
        """The narrow beams' least half-power width in azimuth and elevation, from a sample."""
        spans = np.array(self.aperture.range_deg)
        widths = np.full(2, 180.0)
        count = len(self.beams) - self.first_narrow
        for number in np.unique((np.arange(24) * 0.618 % 1 * count).astype(int)).tolist():
            centre = np.array(codebook.aim_deg(number + 1))
            for axis in np.flatnonzero(np.diff(spans)):
                offsets = np.geomspace(0.02, 90, 100)
                cut = centre + np.multiply.outer(np.outer([-1, 1], offsets), np.eye(2)[axis])
                responses = self.aperture.responses(cut[..., 0], cut[..., 1])
                if self.aperture.takes_weights:  # a table's rows differ in level
                    responses = self.responses(cut[..., 0], cut[..., 1])[0]
                gains = self.gains(responses, self.first_narrow + number)
                fallen = gains < np.sqrt(0.5) * gains[:, 0].max()
                reach = np.where(fallen.any(axis=1), offsets[fallen.argmax(axis=1)], 90)
                widths[axis] = min(widths[axis], max(reach.sum(), 0.1))
        return widths

    def _survey(self) -> tuple[Cells, Floats]:
        """The cells, and each beam's highest gain."""
        spans = np.array(self.aperture.range_deg)
        beamwidths = np.diff(spans)[:, 0] / self.widths_deg
        # Wide beams need no finer cells than their own, however narrow the others are.
        most = _CELLS_A_FACE if self.first_narrow else _MOST_CELLS_A_FACE
        counts = _counts(beamwidths * (2 if self.first_narrow or beamwidths.all() else 3), most)
        parts = [_POINTS_A_CELL if span else 1 for span in beamwidths]
        across, up = map(_spread, spans, counts * parts)
        across, up = across.reshape(1, -1, 1, parts[0]), up.reshape(-1, 1, parts[1], 1)
        responses, rms = self.responses(*np.broadcast_arrays(across, up))
        gains = self.gains(responses.reshape(-1, self.aperture.size))
        gains = gains.reshape(counts.prod(), -1, len(self.beams))
        best = gains[..., self.first_narrow :].max(axis=-1) + 1e-150
        heard = rms.reshape(best.shape) * best
        prior = np.minimum(heard / np.quantile(heard, 0.9), 0.5).mean(axis=1) ** 2
        mean = (gains / best[..., None]).mean(axis=1).T
        lobe = np.sqrt((mean**4 @ prior) / (mean**2 @ prior + 1e-300)) + 1e-12
        shares = mean / lobe[:, None]
        levels = np.searchsorted(LOBE_DB[:-1] + 0.5, 2 * to_db(shares))
        cover = np.clip((shares - 0.25) / 0.45, 0, 1)
        cells = Cells(lobe, levels, cover, 1 / float(np.median(best)), prior / prior.sum())
        return cells, gains.max(axis=(0, 1))


class Lattice:
    """Directions in rows of one elevation, as a flat list, with a prior that sums to 1."""

    def __init__(self, sky: Sky, azimuths_deg: Floats, elevations_deg: Floats) -> None:
        self.sky, self._axes = sky, (azimuths_deg, elevations_deg[:, None])
        self.directions_deg = np.stack(np.broadcast_arrays(*self._axes), axis=-1).reshape(-1, 2)
        low, high = np.transpose(sky.aperture.range_deg)
        inside = (self.directions_deg >= low) & (self.directions_deg <= high)
        prior = np.where(inside, 1, _MARGIN_PRIOR).prod(axis=1)
        self._responses = None
        if len(prior) * sky.aperture.size <= _STORED_RESPONSES:
            self._responses, rms = sky.responses(*self.directions_deg.T)
        else:  # a row at a time, to bound the memory
            rms = np.concatenate([sky.responses(azimuths_deg, up)[1] for up in elevations_deg])
        self._rms = np.maximum(rms, 1e-150)
        prior *= np.minimum(rms / (np.quantile(rms, 0.9) + 1e-300), 0.3) + 1e-9
        self.prior = prior / prior.sum()
        self.pattern = lru_cache(max(2**22 // len(prior), 16))(self._pattern)

    def responses(self, points: Indices) -> Weights:
        if self._responses is None:
            return self.sky.responses(*self.directions_deg[points].T)[0]
        return self._responses[points]

    def _pattern(self, beam: int) -> tuple[Floats, Floats]:
        """A beam's gain at each point, and the misfit of taking a point for its surroundings."""
        sky = self.sky
        if self._responses is None:
            gains = np.sqrt(sky.aperture.gain(sky.applied(beam), *self._axes)).ravel() / self._rms
        else:
            gains = sky.gains(self._responses, beam)
        gains = gains.reshape(len(self._axes[1]), -1)
        blur = np.zeros_like(gains)
        for axis in (0, 1):
            steps = np.diff(gains, axis=axis) ** 2 / 12
            blur[(slice(None),) * axis + (slice(1, None),)] += steps
            blur[(slice(None),) * axis + (slice(None, -1),)] += steps
        return gains.ravel(), blur.ravel()


class Patterns:
    """One node's beams on all its faces, in one list. The strategy knows a beam by its place."""

    def __init__(self, skies: tuple[Sky, ...]) -> None:
        self.skies = skies
        self.beams = [Beam(f, *beam) for f, sky in enumerate(skies, 1) for beam in sky.beams]
        self.places = {beam: place for place, beam in enumerate(self.beams)}
        self.starts = np.cumsum([0, *(len(sky.beams) for sky in skies)]).tolist()
        # Faces count from 0 here, to serve as indices.
        self.faces = np.array([beam.face - 1 for beam in self.beams])
        self.tops = np.concatenate([sky.tops for sky in skies])
        self.lobes = np.concatenate([sky.cells.lobe for sky in skies])
        self.narrow = np.concatenate([np.arange(len(s.beams)) >= s.first_narrow for s in skies])

    def lobe_misfits(self, regime: Regime) -> Floats:
        """Each beam's misfit in its main lobe, as a share of its power gain there."""
        lobes = [(sky, sky.cells.lobe) for sky in self.skies]
        return np.concatenate([s.misfit(g, g, regime, s.cells.unit) / g**2 for s, g in lobes])

    def overlaps(self, beams: Indices, others: Indices) -> Floats:
        """How alike each beam's pattern is to each of the others', from 0 to 1."""
        distinct, places = np.unique(np.append(beams, others), return_inverse=True)
        alike = np.zeros((len(distinct),) * 2)
        for face, sky in enumerate(self.skies):
            here = np.flatnonzero(self.faces[distinct] == face)
            if here.size:
                own = (distinct[here] - self.starts[face]).tolist()
                powers = np.array([sky.lattice.pattern(beam)[0] for beam in own]) ** 2
                powers /= np.linalg.norm(powers, axis=1, keepdims=True) + 1e-300
                alike[np.ix_(here, here)] = (powers @ powers.T) ** 2
        return alike[np.ix_(places[: len(beams)], places[len(beams) :])]

    def on(self, face: int) -> slice:
        return slice(self.starts[face], self.starts[face + 1])

    def sky_of(self, beam: int) -> tuple[int, Sky, int]:
        """A beam's face, that face's sky, and the beam's place there."""
        face = self.faces.item(beam)
        return face, self.skies[face], beam - self.starts[face]

    def seen_from(self, other: int, face: int, directions_deg: Floats) -> Floats:
        """Directions from one face's normal, as another face sees them."""
        turned = directions_deg[..., 0] + face_azimuth_deg(face + 1) - face_azimuth_deg(other + 1)
        return np.stack([wrap_deg(turned), directions_deg[..., 1]], axis=-1)


def patterns_of(end: End, mode: Mode) -> Patterns:
    array = end.capabilities
    loses_drive = mode == "tx" and array.power_limit == "per-element"
    books = (end.codebook.on(face, mode) for face in end.faces)
    return _patterns(tuple(_sky(book, array.amplitude_control, loses_drive) for book in books))


# A sweep trains on the same codebooks thousands of times.
_sky, _patterns = lru_cache(8)(Sky), lru_cache(4)(Patterns)


@lru_cache(2)
def _multipliers(codebook: Codebook, tapers: bool) -> Weights:
    weights = np.concatenate(codebook.stages).reshape(-1, codebook.panel.size)
    if not tapers:
        for row in weights:  # in place, since the largest codebooks fill half a gigabyte
            row[:] = np.exp(1j * np.angle(row)) / np.sqrt(len(row))
    return np.conjugate(weights, out=weights)


def _counts(wanted: Floats, most: int) -> Indices:
    """Whole numbers of points along both axes, and about `most` in all at most."""
    counts = np.maximum(wanted, 1)
    if counts.prod() > most:
        counts = np.maximum(counts * (most / counts.prod()) ** (1 / np.sum(counts > 1)), 1)
    return np.asarray(np.round(counts), dtype=np.intp)


def _spread(span: Floats, count: int) -> Floats:
    return np.asarray(span[0] + (span[1] - span[0]) * (np.arange(count) + 0.5) / count)
