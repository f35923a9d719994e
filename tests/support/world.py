"""A second channel model, from element positions alone. It shares no code with the simulator.

Each path is a point source far away, and each element's phase follows from its distance to it.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

import hil

FAR_WAVELENGTHS = 1e7


@dataclass(frozen=True)
class Scene:
    snr_db: float = 0.0
    size: int = 8
    spacing: float = 0.5
    cosine: bool = False
    second_path: bool = False
    rician_k_db: float | None = None
    burst_share: float = 0.0
    lost_share: float = 0.0
    error_deg: float = 0.0
    error_db: float = 0.0

    def bench(self, **training):
        array = {"ny": self.size, "nz": self.size, "spacing_wavelengths": self.spacing}
        return hil.load_bench({"array": array, "training": training})


def towards(azimuth_deg, elevation_deg):
    azimuth, elevation = np.radians([azimuth_deg, elevation_deg])
    return np.array([np.cos(azimuth), np.sin(azimuth), np.tan(elevation)]) * np.cos(elevation)


class World:
    """One trial. `directions_deg[node]` has a row for each path, the strongest first."""

    def __init__(self, scene, seed):
        self.scene = scene
        self.random = random = np.random.default_rng(seed)
        paths = 1 + scene.second_path
        levels_db = scene.snr_db - np.array([0, random.uniform(0, 5)])[:paths]
        self.gains = 10 ** (levels_db / 20) * np.exp(2j * np.pi * random.random(paths))
        self.directions_deg = {
            node: random.uniform((0, -45), (360, 45), (paths, 2)) for node in ("alice", "bob")
        }
        self.fields = {node: self._fields(rows) for node, rows in self.directions_deg.items()}
        self.arrays = {node: Array(self, node) for node in self.fields}
        self.on_air = np.zeros(paths)

    def _fields(self, directions_deg):
        """Of shape (faces, paths, elements)."""
        scene, random = self.scene, self.random
        offsets = (np.arange(scene.size) - (scene.size - 1) / 2) * scene.spacing
        fields = np.zeros((4, len(directions_deg), scene.size**2), complex)
        for face in range(4):
            normal, along = towards(90 * face, 0), towards(90 * face + 90, 0)
            positions = np.array([y * along + (0, 0, z) for z in offsets for y in offsets])
            errors = 10 ** (random.normal(0, scene.error_db, len(positions)) / 20)
            errors = errors * np.exp(
                1j * np.radians(random.normal(0, scene.error_deg, len(errors)))
            )
            for path, (azimuth_deg, elevation_deg) in enumerate(directions_deg):
                unit = towards(azimuth_deg, elevation_deg)
                lengths = np.linalg.norm(FAR_WAVELENGTHS * unit - positions, axis=1)
                in_sector = abs((azimuth_deg - 90 * face + 180) % 360 - 180) <= 45
                element = max(unit @ normal, 0) if scene.cosine else in_sector
                phases = np.exp(-2j * np.pi * (lengths - FAR_WAVELENGTHS))
                fields[face, path] = element * errors * phases
        return fields

    def gaussian(self, size=None):
        return (self.random.normal(size=size) + 1j * self.random.normal(size=size)) / np.sqrt(2)

    def narrow_db(self, codebook):
        """Every narrow pair's true SNR, of shape (faces, beams, faces, beams)."""
        beams = codebook.stages[-1].reshape(codebook.tree.narrow_beams, -1).conj()
        sent, heard = (self.fields[node] @ beams.T for node in ("alice", "bob"))
        return 20 * np.log10(abs(np.einsum("p,fpa,gpb->fagb", self.gains, sent, heard)) + 1e-30)

    def steered_db(self, steering):
        """The true SNR of plain beams towards a result's `steering`."""
        both = self.gains
        for node, aim in (("alice", steering.alice), ("bob", steering.bob)):
            offsets = (np.arange(self.scene.size) - (self.scene.size - 1) / 2) * self.scene.spacing
            _, across, up = towards(aim.azimuth_deg - 90 * (aim.face - 1), aim.elevation_deg)
            multipliers = np.exp(-2j * np.pi * np.add.outer(up * offsets, across * offsets))
            both = both * (self.fields[node][aim.face - 1] @ multipliers.ravel() / self.scene.size)
        return 20 * np.log10(abs(both.sum()) + 1e-30)


class Array(hil.PhasedArray):
    def __init__(self, world, node):
        self._world, self._node = world, node

    @property
    def capabilities(self):
        size = self._world.scene.size
        return hil.Capabilities(ny=size, nz=size, faces=4, rf_chains=4, amplitude_control=True)

    def transmit(self, beams):
        world = self._world
        applied = {face: w / abs(w).max() / world.scene.size for face, w in beams.items()}
        fields = world.fields[self._node]
        world.on_air = sum(fields[face - 1] @ w.conj().ravel() for face, w in applied.items())
        return applied

    def receive(self, beams):
        world, scene, readings = self._world, self._world.scene, {}
        arriving = world.gains * world.on_air
        if scene.rician_k_db is not None:
            k = 10 ** (scene.rician_k_db / 10)
            arriving = arriving * (np.sqrt(k) + world.gaussian(len(arriving))) / np.sqrt(k + 1)
        for face, codeword in beams.items():
            weights = codeword / np.linalg.norm(codeword)
            field = world.fields[self._node][face - 1] @ weights.conj().ravel() @ arriving
            field += world.gaussian()
            if world.random.random() < scene.burst_share:
                field += 100 * world.gaussian()
            power = abs(field) ** 2 * (world.random.random() >= scene.lost_share)
            readings[face] = hil.Reading(1e-9 * float(power), 1e-9, weights)
        return readings

    def silence(self):
        pass


class Rows(NamedTuple):
    """A value for each trial. Gains are over the best codebook pair, and 0 with no steering."""

    loss_db: np.ndarray
    confidence: np.ndarray
    slots: np.ndarray
    steered_db: np.ndarray
    claimed_db: np.ndarray
    error_deg: np.ndarray
    doubt: np.ndarray


def run_trials(scene, seeds, **training):
    bench = scene.bench(**training)
    codebook, rows = hil.build_codebook(bench), []
    for seed in seeds:
        world = World(scene, seed)
        result = hil.train(bench, arrays=world.arrays, record=False)
        levels_db, loss_db, steering = world.narrow_db(codebook), np.inf, (0.0, 0.0, np.nan)
        if result.linked:
            pair = result.alice.face, result.alice.beam, result.bob.face, result.bob.beam
            loss_db = levels_db.max() - levels_db[tuple(np.subtract(pair, 1))]
        if steered := result.steering:
            errors_deg = [
                np.subtract((aim.azimuth_deg, aim.elevation_deg), world.directions_deg[node][0])
                for node, aim in (("alice", steered.alice), ("bob", steered.bob))
            ]
            error_deg = np.linalg.norm((np.array(errors_deg) + 180) % 360 - 180) / np.sqrt(2)
            steering = world.steered_db(steered) - levels_db.max(), steered.gain_db, error_deg
        rows.append((loss_db, result.confidence, result.slots, *steering, result.doubt))
    return Rows(*map(np.array, zip(*rows, strict=True)))
