"""Random box-shaped rooms, traced by the image method."""

from itertools import product

import numpy as np

from hil.array.interface import NODES
from hil.beams.geometry import Floats, directions_deg
from hil.sim_backend.paths import Paths, free_space_gains

_SIZES_M = (4, 4, 2.5), (15, 12, 4)
_BOUNCE_LOSSES_DB = 4, 12
# Along each axis, how many walls a ray meets; the sign says which of the two comes first.
_ORDERS = np.array([o for o in product(range(-2, 3), repeat=3) if sum(map(abs, o)) <= 2])


def random_room(
    random: np.random.Generator, line_of_sight: bool, azimuths_deg: list[float], carrier_hz: float
) -> Paths:
    """The nodes stand upright, turned so that they see the strongest path at these azimuths."""
    size_m = random.uniform(*_SIZES_M)
    alice_m, bob_m = random.uniform(0.1, 0.9, (2, 3)) * size_m
    losses_db = random.uniform(*_BOUNCE_LOSSES_DB, 3)
    paths = trace_box(size_m, alice_m, bob_m, losses_db, line_of_sight, carrier_hz)
    strongest = np.abs(paths.gains).argmax()
    for node, azimuth_deg in zip(NODES, azimuths_deg, strict=True):
        in_room_deg = float(directions_deg(paths.towards[node][strongest])[0])
        paths = paths.turned(node, in_room_deg - azimuth_deg)
    return paths


def trace_box(
    size_m: Floats,
    alice_m: Floats,
    bob_m: Floats,
    losses_db: Floats,
    line_of_sight: bool,
    carrier_hz: float,
) -> Paths:
    """Every path of up to two bounces. `losses_db` is for the walls across each axis."""
    orders = _ORDERS if line_of_sight else _ORDERS[_ORDERS.any(axis=1)]
    mirrored = orders % 2 == 1
    leaving_m = orders * size_m + np.where(mirrored, size_m - bob_m, bob_m) - alice_m
    lengths_m = np.linalg.norm(leaving_m, axis=1)
    leaving = leaving_m / lengths_m[:, None]
    walls = np.prod((-(10 ** (-losses_db / 20))) ** np.abs(orders), axis=1)
    return Paths(
        walls * free_space_gains(lengths_m, carrier_hz),
        lengths_m,
        {"alice": leaving, "bob": np.where(mirrored, leaving, -leaving)},
    )
