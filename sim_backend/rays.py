"""Ray files of the NIST Q-D channel realization software, as JSON or as text."""

import json
import math
import re
import warnings
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from hil.beams.geometry import Floats, unit_vectors
from hil.bench.sim_schema import Rays
from hil.errors import HilWarning, InputError
from hil.files.text import read_text
from hil.sim_backend.paths import LIGHT_M_PER_S, Paths

_FIELDS = ("Delay", "Gain", "Phase", "AODAZ", "AODEL", "AOAAZ", "AOAEL")
_TEXT_LINES = ("Delay", "Gain", "Phase", "AODEL", "AODAZ", "AOAEL", "AOAAZ")
_BETWEEN_LINKS = re.compile(r"[\s,\[\]]*")
_FREE_SPACE_TOLERANCE_DB = 0.3


def read_rays(rays: Rays, carrier_hz: float, max_paths: int) -> list[Paths]:
    """The paths from node `tx`, which is Alice, to node `rx` at each step."""
    text = read_text(rays.file, "ray file")
    link = _text_link(rays, text) if re.match(r"\s*\d", text) else _find_link(rays, text)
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
    if rays.carrier_ghz:
        # Between isotropic elements, every path's amplitude goes as the wavelength.
        scale = rays.carrier_ghz * 1e9 / carrier_hz
        steps = [replace(step, gains=step.gains * scale) for step in steps]
    return steps


def warn_of_other_carrier(rays: Rays, steps: list[Paths], carrier_hz: float) -> None:
    """A file does not state its carrier, but the loss of a line of sight gives it away."""
    wavelength_m = max(
        (4 * np.pi * step.lengths_m * np.abs(step.gains)).max(initial=0.0) for step in steps
    )
    if rays.carrier_ghz or not wavelength_m:
        return
    traced_hz = LIGHT_M_PER_S / wavelength_m
    if abs(excess_db := 20 * math.log10(traced_hz / carrier_hz)) > _FREE_SPACE_TOLERANCE_DB:
        warnings.warn(
            f"{rays.file} may have been traced at another carrier than the bench's "
            f"{carrier_hz / 1e9:g} GHz: its clearest path loses what free space does at "
            f"{traced_hz / 1e9:.3g} GHz. If so, the link budget is {abs(excess_db):.1f} dB too "
            f"{'low' if excess_db > 0 else 'high'}. Give the scene's own in sim.rays.carrier_ghz.",
            HilWarning,
            stacklevel=2,
        )


def _text_link(rays: Rays, text: str) -> dict[str, Any]:
    """Each step is a line with its count of paths and then, unless that is 0, a line a field."""
    named = re.fullmatch(r"tx(\d+)rx(\d+)", rays.file.stem.lower())
    ends = rays.tx, rays.rx
    if named and ends not in ((Rays().tx, Rays().rx), (int(named[1]), int(named[2]))):
        raise InputError(
            f"{rays.file} holds one link, and sim.rays asks for {rays.tx} to {rays.rx}. "
            f"Name Tx{rays.tx}Rx{rays.rx}.txt, or drop tx and rx."
        )
    numbered = enumerate((line.replace(",", " ").split() for line in text.split("\n")), 1)
    lines = ((number, cells) for number, cells in numbered if cells)
    link: dict[str, list[list[float]]] = {name.upper(): [] for name in _TEXT_LINES}
    number, cells = 0, [""]
    try:
        for number, cells in lines:
            if len(cells) > 1 or not re.fullmatch("[0-9]{1,9}", cells[0]):
                raise ValueError("a step must start with its count of paths")
            count, cells = int(cells[0]), []
            for name in _TEXT_LINES:
                if count:
                    number, cells = next(lines, (number + 1, []))
                if len(cells) != count:
                    raise ValueError(f"{name} has {len(cells)} numbers for {count} path(s)")
                link[name.upper()].append([float(cell) for cell in cells])
    except ValueError as error:
        raise InputError(
            f"{rays.file}, line {number}: {str(error)[:200]}. Name the ray tracer's own "
            "Tx0Rx1.txt or qdOutput.json, unchanged."
        ) from error
    return link


def _links(rays: Rays, text: str) -> Iterator[dict[str, Any]]:
    """The file's objects, whether one to a line, indented, or in a list."""
    decoder = json.JSONDecoder(parse_int=float)
    position = 0
    while (gap := _BETWEEN_LINKS.match(text, position)) and gap.end() < len(text):
        try:
            link, position = decoder.raw_decode(text, gap.end())
            if not isinstance(link, dict):
                raise ValueError("it holds something other than objects")
        except (ValueError, RecursionError) as error:
            raise InputError(
                f"{rays.file} is not a Q-D ray file: {error}. "
                "Name the scene's qdOutput.json or Tx0Rx1.txt."
            ) from error
        yield {key.strip().upper(): value for key, value in link.items()}


def _find_link(rays: Rays, text: str) -> dict[str, Any]:
    pairs, found = [], []
    for link in _links(rays, text):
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
