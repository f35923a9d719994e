"""Ray files of the NIST Q-D channel realization software."""

import json
import re
from collections.abc import Iterator
from typing import Any

import numpy as np

from hil.beams.geometry import Floats, unit_vectors
from hil.bench.sim_schema import Rays
from hil.errors import InputError
from hil.files.text import read_text
from hil.sim_backend.paths import LIGHT_M_PER_S, Paths

_FIELDS = ("Delay", "Gain", "Phase", "AODAZ", "AODEL", "AOAAZ", "AOAEL")
_BETWEEN_LINKS = re.compile(r"[\s,\[\]]*")


def read_rays(rays: Rays, carrier_hz: float, max_paths: int) -> list[Paths]:
    """The paths from node `tx`, which is Alice, to node `rx` at each step."""
    link = _find_link(rays)
    try:
        columns = [_steps(link, name, max_paths) for name in _FIELDS]
        if len({tuple(map(len, column)) for column in columns}) > 1:
            raise ValueError(f"{', '.join(_FIELDS)} differ in their numbers of steps or paths")
        steps = [_paths(np.array(step), carrier_hz) for step in zip(*columns, strict=True)]
    except ValueError as error:
        raise InputError(
            f"{rays.file}, link {rays.tx} to {rays.rx}: {error}. Export the scene again."
        ) from error
    if rays.step >= len(steps):
        raise InputError(
            f"sim.rays.step is {rays.step}, and {rays.file} has {len(steps)} step(s). "
            f"Give 0 to {len(steps) - 1}."
        )
    return steps


def _links(rays: Rays) -> Iterator[dict[str, Any]]:
    """The file's objects, whether one to a line, indented, or in a list."""
    text = read_text(rays.file, "ray file")
    decoder = json.JSONDecoder(parse_int=float)
    position = 0
    while (gap := _BETWEEN_LINKS.match(text, position)) and gap.end() < len(text):
        try:
            link, position = decoder.raw_decode(text, gap.end())
            if not isinstance(link, dict):
                raise ValueError("it holds something other than objects")
        except (ValueError, RecursionError) as error:
            raise InputError(
                f"{rays.file} is not a Q-D ray file: {error}. Name the scene's qdOutput.json."
            ) from error
        yield {key.strip().upper(): value for key, value in link.items()}


def _find_link(rays: Rays) -> dict[str, Any]:
    pairs, found = [], []
    for link in _links(rays):
        ends = link.get("TX"), link.get("RX")
        if not all(isinstance(end, float) for end in ends):
            raise InputError(f"{rays.file} has a link without numbers for TX and RX. Add them.")
        pairs.append(f"{ends[0]:g} to {ends[1]:g}")
        if ends == (rays.tx, rays.rx) and not (link.get("PAA_TX") or link.get("PAA_RX")):
            found.append(link)
    if len(found) != 1:
        raise InputError(
            f"{rays.file} has {len(found)} links from {rays.tx} to {rays.rx}. Set sim.rays.tx and "
            f"sim.rays.rx to a link that it holds once: {', '.join(pairs[:20]) or 'it has none'}."
        )
    return found[0]


def _steps(link: dict[str, Any], name: str, max_paths: int) -> list[Floats]:
    steps = link.get(name.upper())
    if not (isinstance(steps, list) and steps):
        raise ValueError(f"{name} is missing, or is not a list of steps")
    # MATLAB writes a step of one path as a bare number.
    steps = [step if isinstance(step, list) else [step] for step in steps]
    for number, step in enumerate(steps):
        if len(step) > max_paths:
            raise ValueError(f"step {number} is over the limit of {max_paths} paths for this array")
        if not (all(type(value) is float for value in step) and np.isfinite(step).all()):
            raise ValueError(f"{name} at step {number} holds other things than finite numbers")
    return [np.array(step, dtype=np.float64) for step in steps]


def _paths(step: Floats, carrier_hz: float) -> Paths:
    delay_s, gain_db, phase_rad, leave_deg, leave_zenith_deg, arrive_deg, arrive_zenith_deg = step
    if (gain_db > 300).any() or (np.abs(delay_s) > 1000).any():
        raise ValueError("a Gain is over 300 dB, or a Delay over 1000 s")
    return Paths(
        10 ** (gain_db / 20) * np.exp(1j * (phase_rad - 2 * np.pi * carrier_hz * delay_s)),
        delay_s * LIGHT_M_PER_S,
        {
            "alice": unit_vectors(leave_deg, 90 - leave_zenith_deg),
            "bob": unit_vectors(arrive_deg, 90 - arrive_zenith_deg),
        },
    )
