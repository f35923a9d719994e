"""Seeded box-shaped rooms, traced by the image method and saved as Q-D ray files."""

import json
from itertools import product

import numpy as np

WAVELENGTH_M = 0.005


def write_rooms(path, count, line_of_sight=True, seed=0):
    """One room a step, each with its own size, walls, and places and headings of the nodes."""
    random = np.random.default_rng(seed)
    steps = [_trace(random, line_of_sight) for _ in range(count)]
    columns = {name: [step[name].tolist() for step in steps] for name in steps[0]}
    path.write_text(json.dumps({"TX": 0, "RX": 1, **columns}))
    return path


def _trace(random, line_of_sight):
    size_m = random.uniform((4, 4, 2.5), (15, 12, 4))
    alice_m, bob_m = random.uniform(0.1, 0.9, (2, 3)) * size_m
    loss_db = random.uniform(4, 12, 3)
    # Along each axis, how many walls a ray meets, and on which side it starts.
    orders = np.array([o for o in product(range(-2, 3), repeat=3) if sum(map(abs, o)) <= 2])
    if not line_of_sight:
        orders = orders[orders.any(axis=1)]
    mirrored = orders % 2 == 1
    leaving_m = orders * size_m + np.where(mirrored, size_m - bob_m, bob_m) - alice_m
    arriving_m = np.where(mirrored, leaving_m, -leaving_m)
    length_m = np.linalg.norm(leaving_m, axis=1)
    rays = {
        "Delay": length_m / 299_792_458,
        "Gain": 20 * np.log10(WAVELENGTH_M / (4 * np.pi * length_m)) - np.abs(orders) @ loss_db,
        "Phase": np.pi * np.abs(orders).sum(axis=1),
    }
    for name, (x, y, z) in {"AOD": leaving_m.T, "AOA": arriving_m.T}.items():
        rays[f"{name}AZ"] = (np.degrees(np.arctan2(y, x)) + random.uniform(0, 360)) % 360
        rays[f"{name}EL"] = np.degrees(np.arccos(z / length_m))
    return rays
