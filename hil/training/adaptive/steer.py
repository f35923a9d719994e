"""Steering between the codebook's beams, straight at a path."""

import math

import numpy as np

from hil.array.interface import NODES
from hil.beams.geometry import Floats, face_azimuth_deg
from hil.training.adaptive.fit import Fit
from hil.training.adaptive.model import moments
from hil.training.adaptive.sounder import Pair, Sample, Sounder, level_snr_db
from hil.training.prober import Prober
from hil.training.probes import Aim, Beam, CustomBeam, Steering

_LEAST_GAIN = 1.005
_MOST_READINGS = 6
_SURE_DEVIATIONS = 1.5


def can_steer(prober: Prober) -> bool:
    """Whether either node takes weights. Beams played back from a file never do."""
    return any(_takes_weights(prober, side) for side in (0, 1))


def steer(sounder: Sounder, fit: Fit, pair: Pair, spare: int = 0) -> Steering | None:
    """The pair steered at its path, if that reads more than `pair` does."""
    if not can_steer(sounder.prober):
        return None
    path = max(fit.paths, key=lambda path: path[0].gains[pair[0]] * path[1].gains[pair[1]])
    beams: list[Beam | CustomBeam] = []
    aims, promise = [], 1.0
    for side, (node, view) in enumerate(zip(sounder.nodes, path, strict=True)):
        face, sky, place = node.sky_of(pair[side])
        direction_deg: Floats = node.seen_from(
            face, view.sighting.face, view.sighting.direction_deg
        )
        azimuth_deg = float(direction_deg[0] + face_azimuth_deg(face + 1)) % 360
        aims.append(Aim(face + 1, azimuth_deg, float(direction_deg[1])))
        responses = sky.responses(*direction_deg)[0]
        if not _takes_weights(sounder.prober, side):
            beams.append(node.beams[pair[side]])
            continue
        beams.append(
            CustomBeam(face + 1, np.exp(1j * np.angle(responses)).reshape(sky.aperture.shape))
        )
        promise *= (
            np.abs(responses).sum()
            / math.sqrt(responses.size)
            / (sky.gains(responses, place) + 1e-9)
        )
    if promise < _LEAST_GAIN:
        return None

    own = sounder.levels[pair]
    variance = float(moments(own, own.signal, 0, fit.regime.scatter).passing)
    samples: list[Sample] = []
    while sounder.left > spare and len(samples) < _MOST_READINGS:
        samples += sounder.sample((beams[0],), (beams[1],))
        if (level := sounder.level_of(samples)) is None:
            continue
        lead, doubt = (
            level.amplitude - own.amplitude,
            math.sqrt(variance * (1 / level.count + 1 / own.count)),
        )
        promised = (promise - 1) * own.amplitude
        # One reading that beats the promise, or misses it by far, may be a stray.
        odd = abs(lead - promised) > 3 * doubt + 0.1 * own.amplitude
        if odd and level.count < 2 and len(samples) < 3:
            continue
        if lead > _SURE_DEVIATIONS * doubt:
            snr_db = level_snr_db(level, samples)
            return Steering(aims[0], aims[1], snr_db, 10 * math.log10(level.signal / own.signal))
        if lead < 0 or promised < doubt:
            break
    return None


def _takes_weights(prober: Prober, side: int) -> bool:
    end = prober.ends[NODES[side]]
    return end.capabilities.takes_weights and end.codebook.panel.takes_weights
