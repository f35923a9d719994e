"""The paths that a bench sets, or leaves to be drawn."""

from collections.abc import Mapping

import numpy as np

from hil.array.interface import NODES, Node
from hil.beams.geometry import Floats, from_polar, unit_vectors
from hil.bench.schema import Bench
from hil.bench.sim_schema import LineOfSight, SecondPath
from hil.limits import MAX_PATH_ELEMENTS
from hil.sim_backend.aperture import Antennas
from hil.sim_backend.draws import draw_directions_deg, generator
from hil.sim_backend.near_field import NearField
from hil.sim_backend.paths import Paths, facing_frames, free_space
from hil.sim_backend.rays import read_rays, warn_of_other_carrier
from hil.sim_backend.rooms import random_room

_UNIT_PATH = Paths(np.ones(1, dtype=np.complex128), np.zeros(1), {})


class Scenery:
    def __init__(self, bench: Bench, antennas: Mapping[Node, Antennas], carrier_hz: float) -> None:
        self._bench, self._antennas, self._carrier_hz = bench, antennas, carrier_hz
        sim = bench.sim
        self._placed = free_space(sim.placement, carrier_hz) if sim.placement else None
        self.near_field = NearField.of(sim.placement, antennas, carrier_hz)
        self._traced: list[Paths] = []
        if sim.rays:
            max_paths = MAX_PATH_ELEMENTS // max(bench.panel(node).size for node in NODES)
            steps = read_rays(sim.rays, carrier_hz, max_paths)
            if sim.budget:
                warn_of_other_carrier(sim.rays, steps, carrier_hz)
            self._traced = steps[sim.rays.step :]

    def steps(self, trial: int | None) -> list[Paths]:
        """The paths at each step. A numbered trial draws its own, unless they were traced."""
        bench, sim = self._bench, self._bench.sim
        if self._traced:
            return self._traced
        if sim.rooms:
            azimuths_deg = [
                azimuth for azimuth, _ in draw_directions_deg(bench, self._antennas, trial)
            ]
            random = generator(bench, trial, "room")
            return [random_room(random, sim.rooms.line_of_sight, azimuths_deg, self._carrier_hz)]
        paths = self._line_of_sight(trial)
        if second := sim.second_path:
            drawn = generator(bench, trial, "second gain").uniform
            weaker_db, phase_deg = drawn(*second.range_db), drawn(0, 360)
            factor = from_polar(
                -weaker_db, phase_deg if second.phase_deg is None else second.phase_deg
            )
            paths = paths.with_echo(complex(factor), self._towards(trial, second, "second path"))
        return [paths]

    def _line_of_sight(self, trial: int | None) -> Paths:
        if self._placed and trial is None:
            return self._placed
        # Placed nodes keep their distance, so that a link budget still holds.
        path = self._placed or _UNIT_PATH
        given = self._bench.sim.los if trial is None else None
        towards = self._towards(trial, given)
        frames = facing_frames(towards) if self.near_field else {}
        return Paths(path.gains, path.lengths_m, towards, frames)

    def _towards(
        self, trial: int | None, given: LineOfSight | SecondPath | None, path: str = ""
    ) -> dict[Node, Floats]:
        angles_deg = draw_directions_deg(self._bench, self._antennas, trial, path)
        for index, node in enumerate(NODES):
            if direction := getattr(given, node, None):
                angles_deg[index] = direction.azimuth_deg, direction.elevation_deg
        alice, bob = unit_vectors(*np.transpose(angles_deg))[:, None]
        return {"alice": alice, "bob": bob}
