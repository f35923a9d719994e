"""Following a known path through one step of time. The tracker decides when."""

import math
from typing import NamedTuple

import numpy as np

from hil.beams.geometry import face_azimuth_deg, wrap_deg
from hil.training.adaptive.contest import settle
from hil.training.adaptive.fit import Path, View
from hil.training.adaptive.model import first_best
from hil.training.adaptive.pursuit import Pursuit, Sighting
from hil.training.adaptive.sounder import Pair, Sounder, moved
from hil.training.probes import Aim, Outcome

# Far over training's, since the next step mends what this one leaves.
_PRICE = 0.05
_SLOTS_FOR_STEERING = 2
_PATROLLED_A_STEP = 3


class Link(NamedTuple):
    """A narrow pair, and the path that it serves."""

    pair: Pair
    path: Path

    @classmethod
    def along(cls, sounder: Sounder, pair: Pair) -> "Link":
        alice, bob = sounder.nodes
        return cls(pair, (View.along(alice, pair[0]), View.along(bob, pair[1])))

    @classmethod
    def of(cls, sounder: Sounder, outcome: Outcome) -> "Link":
        pair = sounder.nodes[0].places[outcome.alice], sounder.nodes[1].places[outcome.bob]
        if outcome.steering is None:
            return cls.along(sounder, pair)
        aims = outcome.steering.alice, outcome.steering.bob
        return cls(pair, View.both(sounder, [_sighting(aim) for aim in aims]))


def look(sounder: Sounder, start: Link, trusted: Pair) -> Link:
    """Locate the path again, from a pair that hears it, and settle its best pair."""
    before_deg = [
        node.seen_from(node.faces[beam], view.sighting.face, view.sighting.direction_deg)
        for node, beam, view in zip(sounder.nodes, start.pair, start.path, strict=True)
    ]
    path = View.both(sounder, Pursuit(sounder, start.pair).follow(before_deg))
    found = settle(sounder, [path], _PRICE, _SLOTS_FOR_STEERING, trusted)
    return Link(found[1].best if found else start.pair, path)


def over_the_seams(sounder: Sounder, link: Link) -> list[Link]:
    """The pairs on which the path would be heard had it passed to another face of one node."""
    links = []
    for side, (node, view) in enumerate(zip(sounder.nodes, link.path, strict=True)):
        elsewhere = node.narrow & (node.faces != node.faces[link.pair[side]])
        scores = view.gains * view.reach[node.faces] * elsewhere
        if scores.any():
            links.append(Link(moved(link.pair, side, first_best(scores)), link.path))
    return links


def patrol(sounder: Sounder, pair: Pair, turn: int) -> list[Pair]:
    """This turn's share of the beams that cover a flat list. A hierarchy has none to give.

    A list has no wide beam, so only these show that `pair` has become a mere sidelobe.
    """
    pairs = []
    for side, node in enumerate(sounder.nodes):
        face, sky, _ = node.sky_of(pair[side])
        pairs += [moved(pair, side, node.starts[face] + beam) for beam in sky.widest]
    pairs = [other for other in pairs if sounder.is_narrow(other) and other != pair]
    turns = max(math.ceil(len(pairs) / _PATROLLED_A_STEP), 1)
    return pairs[turn % turns :: turns]


def _sighting(aim: Aim) -> Sighting:
    offset_deg = wrap_deg(aim.azimuth_deg - face_azimuth_deg(aim.face))
    direction_deg = np.array([offset_deg, aim.elevation_deg])
    return Sighting(aim.face - 1, direction_deg, direction_deg[None])
