"""The random numbers of a simulation. Each trial has its own, so trials can run in any order."""

import math
from collections.abc import Iterator, Mapping

import numpy as np

from hil.array.interface import NODES, Node
from hil.beams.geometry import Floats, Weights
from hil.bench.schema import Bench
from hil.sim_backend.aperture import Antennas

NOISE_RUN = 64
# The noise floor of a reading is estimated, as a detector does, from this many empty bins.
_NOISE_BINS = 256


def draw_directions_deg(
    bench: Bench, antennas: Mapping[Node, Antennas], trial: int | None, path: str = ""
) -> list[tuple[float, float]]:
    """For each node, an azimuth and an elevation that are uniform over its faces' range."""
    shares = generator(bench, trial, path).random((2, 2)).tolist()
    return [antennas[node].direction_deg(*own) for node, own in zip(NODES, shares, strict=True)]


def draw_noise(bench: Bench, trial: int | None, node: Node) -> Iterator[tuple[Weights, Floats]]:
    """Samples of unit noise and estimates of its power, NOISE_RUN readings at a time."""
    random = generator(bench, trial, node)
    while True:
        samples = random.normal(0, math.sqrt(0.5), 2 * NOISE_RUN).view(np.complex128)
        yield samples, random.gamma(_NOISE_BINS, 1 / _NOISE_BINS, NOISE_RUN)


def generator(bench: Bench, trial: int | None, name: str = "") -> np.random.Generator:
    """A single training draws what the first trial of a sweep does."""
    return np.random.default_rng([bench.sim.seed, (trial or 0) + 1, *name.encode()])
