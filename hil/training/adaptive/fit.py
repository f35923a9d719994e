"""The paths found so far, fitted to all the readings, and how well they fit."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from hil.beams.geometry import Floats
from hil.training.adaptive.model import Level, Real, Regime, density, moments, ranked, superpose
from hil.training.adaptive.patterns import Indices, Patterns
from hil.training.adaptive.pursuit import Sighting
from hil.training.adaptive.sounder import Sounder, stacked

# The values that each part of a regime may take, over their prior chances.
SCATTERS = np.array([(0.01, 0.07, 0.17, 0.33, 0.6, 1.2), (0.6, 0.12, 0.09, 0.09, 0.05, 0.05)])
_ECHOES = np.array([(0.02, 0.07, 0.18, 0.4), (0.5, 0.2, 0.2, 0.1)])
_ERRORS = np.array([(0.07, 0.2, 0.5, 1.3, 4.0), (0.5, 0.25, 0.15, 0.06, 0.04)])
# How much of its reach another face has. The elements' own pattern is not known.
_LEAKS = np.array([(0, 0.12, 0.4, 0.9), (0.4, 0.15, 0.2, 0.25)])
_STRAY_NATS, _BLUR = 6, 0.5
_CLEAN = Regime(0.08, 0.08, 0.3)
# A path with under this share of the strongest one's power is forgotten.
_FAINT = 0.01
_GRID = Regime(*(axis[..., None] for axis in np.ix_(SCATTERS[0], _ECHOES[0], _ERRORS[0])))
_LOG_PRIOR = np.log(np.einsum("i,j,k->ijk", SCATTERS[1], _ECHOES[1], _ERRORS[1]))


class View(NamedTuple):
    """One node's view of a path: each beam's gain, and its variance from doubt of the direction.

    `reach` is the most that each face's elements may hear of it, against those of the path's own.
    """

    sighting: Sighting
    gains: Floats
    variances: Floats
    reach: Floats

    @classmethod
    def of(cls, node: Patterns, sighting: Sighting) -> "View":
        gains, variances = np.zeros((2, len(node.beams)))
        reach = np.zeros(len(node.skies))
        own_deg = np.vstack([sighting.direction_deg, sighting.draws_deg])
        for face, sky in enumerate(node.skies):
            directions_deg = node.seen_from(face, sighting.face, own_deg)
            ahead = np.cos(np.radians(directions_deg[0, 0]))
            if sky.aperture.includes_element_pattern or face == sighting.face or ahead > 0.15:
                responses, rms = sky.responses(*directions_deg.T)
                drawn = sky.gains(responses)
                gains[node.on(face)] = drawn[0]
                variances[node.on(face)] = np.mean((drawn[1:] - drawn[0]) ** 2, axis=0)
                reach[face] = rms[0] * (
                    1 if sky.aperture.includes_element_pattern else max(ahead, 0.15)
                )
        return cls(
            sighting, gains, variances, np.minimum(reach / (reach[sighting.face] + 1e-300), 2)
        )

    @classmethod
    def both(cls, sounder: Sounder, sightings: Sequence[Sighting]) -> "Path":
        return cls.of(sounder.nodes[0], sightings[0]), cls.of(sounder.nodes[1], sightings[1])

    @classmethod
    def along(cls, node: Patterns, beam: int) -> "View":
        """For a path of which no more is known than that this beam hears it best."""
        face, sky, place = node.sky_of(beam)
        gains = sky.lattice.pattern(place)[0] * (sky.lattice.prior > sky.lattice.prior.max() / 10)
        order = np.argsort(-gains.astype(np.float32), kind="stable")[:16]
        directions_deg = sky.lattice.directions_deg[order]
        return cls.of(node, Sighting(face, directions_deg[0], directions_deg[::2]))


Path = tuple[View, View]


class Fit:
    """`regime` is the posterior rms of each part, and `scatters` the chance of each of SCATTERS."""

    def __init__(self, sounder: Sounder, paths: Sequence[Path]) -> None:
        self.nodes = sounder.nodes
        self.pairs = np.array(list(sounder.levels)).T
        self.levels = stacked(list(sounder.levels.values()))
        # The strongest first, since what was found before it may be only its sidelobe.
        peaks = np.array([self._peak(path) for path in paths])
        self.paths = [
            paths[n] for n in ranked(peaks, len(paths)) if peaks[n] >= _FAINT * peaks.max()
        ]
        # For each path and pair of faces, its amplitude between rms elements, and that's variance.
        self.strengths: list[tuple[Floats, Floats]] = []
        self.regime = Regime(0.1, 0.15, 0.3)
        for path in self.paths:
            self.strengths.append(self._strength(path))
        self._judge(sounder.is_frozen)

    def field(self, alice: Real, bob: Real, regime: Regime | None = None) -> tuple[Real, Real]:
        """The power that the paths put into these pairs, and the misfit that comes with it."""
        total: tuple[Real, Real] = (0.0, 0.0)
        for path, (mean, variance) in zip(self.paths, self.strengths, strict=False):
            faces = self.nodes[0].faces[alice], self.nodes[1].faces[bob]
            known, whole = self._gains(path, alice, bob, regime or self.regime)
            power = mean[faces] ** 2
            total = superpose(
                *total, power * known, (power + 2 * variance[faces]) * whole - power * known
            )
        return total

    @property
    def is_clean(self) -> bool:
        """Whether one path on each pair of faces explains the readings as the patterns say."""
        faces = {(a.sighting.face, b.sighting.face) for a, b in self.paths}
        limits = all(part < limit for part, limit in zip(self.regime, _CLEAN, strict=True))
        return limits and len(faces) == len(self.paths)

    def reaches(self, faces: tuple[int, int]) -> bool:
        """Whether any path may be heard on this pair of faces."""
        return any(a.reach[faces[0]] * b.reach[faces[1]] for a, b in self.paths)

    def _peak(self, path: Path) -> float:
        """The highest power that was read in its main lobes."""
        share = 1.0
        for node, view, beams in zip(self.nodes, path, self.pairs, strict=True):
            share = (
                share
                * view.gains[beams]
                / node.tops[beams]
                * (node.faces[beams] == view.sighting.face)
            )
        return float(np.max(self.levels.signal * np.minimum(3 * share, 1) ** 2))

    def _gains(self, path: Path, alice: Real, bob: Real, regime: Regime) -> tuple[Real, Real]:
        """The pairs' power gain by the patterns, and the same with the misfit added."""
        known = whole = 1.0
        for node, view, beams in zip(self.nodes, path, (alice, bob), strict=True):
            gains, sky = view.gains[beams], node.skies[view.sighting.face]
            misfit = sky.misfit(gains, node.tops[beams], regime) + 3 * view.variances[beams]
            known, whole = known * gains**2, whole * (gains**2 + misfit)
        return known, whole

    def _strength(self, path: Path) -> tuple[Floats, Floats]:
        """From the readings that hear it best. How much other faces hear is for them to tell."""
        (alice, bob), levels = self.pairs, self.levels
        shape = len(self.nodes[0].skies), len(self.nodes[1].skies)
        faces = np.ravel_multi_index((self.nodes[0].faces[alice], self.nodes[1].faces[bob]), shape)
        own = np.ravel_multi_index((path[0].sighting.face, path[1].sighting.face), shape)
        others, others_misfit = self.field(alice, bob)
        amplitudes = np.sqrt(np.maximum(levels.signal - others, 0))
        known, whole = self._gains(path, alice, bob, self.regime)
        gains = np.sqrt(known) + 1e-12
        weights = known * levels.count * (faces == own)
        strength = _robust_mean(amplitudes / gains, weights)

        most = strength * np.outer(path[0].reach, path[1].reach).ravel()
        powers = (_LEAKS[0][:, None] * most[faces]) ** 2
        field = superpose(powers * known, powers * (whole - known), others, others_misfit)
        nats = np.log(density(levels, moments(levels, *field, self.regime.scatter)) + levels.stray)
        nats = nats @ (faces[:, None] == np.arange(len(most)))
        chances = _LEAKS[1][:, None] * np.exp(nats - nats.max(axis=0))
        chances *= chances > 0.01 * chances.sum(axis=0)  # else it would drown a quiet face
        share, square = (_LEAKS[0] ** n @ chances / chances.sum(axis=0) for n in (1, 2))
        mean, variance = share * most, np.maximum(square - share**2, 0) * most**2
        mean[own], variance[own] = strength, 0
        return mean.reshape(shape), variance.reshape(shape)

    def _judge(self, is_frozen: bool) -> None:
        """Weigh every regime by the readings on the paths' own faces, and by their repeats."""
        alice, bob = self.pairs
        faces = self.nodes[0].faces[alice], self.nodes[1].faces[bob]
        own = np.any(
            [(faces[0] == a.sighting.face) & (faces[1] == b.sighting.face) for a, b in self.paths],
            axis=0,
        )
        levels = Level(*(column[own] for column in self.levels))
        expected = moments(levels, *self.field(alice[own], bob[own], _GRID), _GRID.scatter)
        repeats = moments(levels, levels.signal, 0, _GRID.scatter).passing
        nats = np.log(density(levels, expected) + levels.stray)
        # A stray may hide among the repeats too.
        spread = -levels.squares / (2 * repeats) - (levels.count - 1) / 2 * np.log(repeats)
        nats = nats + np.maximum(spread, spread.max(axis=0) - _STRAY_NATS * (levels.count - 1))
        nats = nats.sum(axis=-1) + _LOG_PRIOR
        if is_frozen:
            nats[1:] = -np.inf
        chances = np.exp(nats - nats.max())
        chances /= chances.sum()
        self.scatters: Floats = chances.sum(axis=(1, 2))
        scatter, echo, error = (float(np.exp(np.sum(chances * np.log(p[..., 0])))) for p in _GRID)
        # Scatter blurs the directions more than the pursuit's filter allows for.
        self.regime = Regime(scatter, max(echo, _BLUR * scatter), error)


def _robust_mean(values: Floats, weights: Floats) -> float:
    """The weighted mean of the values within 4 dB of the weighted median."""
    order: Indices = np.argsort(values, kind="stable")
    running = weights[order].cumsum()
    median = values[order[np.searchsorted(running, 0.4999 * running[-1])]]
    kept = weights * ((values <= 1.6 * median) & (values >= median / 1.6))
    return float(values @ kept / (kept.sum() + 1e-300))
