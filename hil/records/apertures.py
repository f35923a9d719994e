"""A node's measured responses or fixed beams, kept in its run record."""

import io
import zipfile
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from hil.array.interface import MODES
from hil.beams.aperture import Aperture, Apertures
from hil.beams.codebook_file import read_numbers
from hil.beams.fixed import FixedBeams
from hil.beams.responses import Responses
from hil.files.text import read_bytes, write_bytes
from hil.limits import MAX_RESPONSES
from hil.training.probes import End

_Arrays = dict[str, NDArray[Any]]


def save_apertures(path: Path, end: End) -> None:
    """`uses[face - 1]` numbers the aperture that the face sends with, and receives with."""
    panels = [end.codebook.on(face, mode).panel for face in end.faces for mode in MODES]
    distinct = list(dict.fromkeys(panels))
    arrays: dict[str, Any] = {"uses": np.reshape([distinct.index(p) for p in panels], (-1, 2))}
    for number, panel in enumerate(distinct):
        assert isinstance(panel, FixedBeams | Responses)
        own = ("labels", "widths_deg") if isinstance(panel, FixedBeams) else ("range_deg", "values")
        for name in ("azimuths_deg", "elevations_deg", *own):
            arrays[f"{name}_{number}"] = np.asarray(getattr(panel, name))
    buffer = io.BytesIO()
    np.savez(buffer, **arrays)
    write_bytes(path, buffer.getvalue())


def load_apertures(path: Path, shape: tuple[int, int], faces: int) -> Apertures:
    """Damage raises KeyError, TypeError or one of `codebook_file.UNREADABLE`."""
    with zipfile.ZipFile(io.BytesIO(read_bytes(path, "run record's array"))) as archive:

        def read(name: str) -> NDArray[Any]:
            with archive.open(f"{name}.npy") as file:
                values = read_numbers(file, name, MAX_RESPONSES)
            if not np.isfinite(values).all():
                raise ValueError(f"{name} is not finite")
            return values

        uses = read("uses").reshape(faces, 2).tolist()
        fixed = "labels_0.npy" in archive.namelist()
        own = ("labels", "widths_deg") if fixed else ("range_deg", "values")
        stored = {
            number: {n: read(f"{n}_{number}") for n in ("azimuths_deg", "elevations_deg", *own)}
            for number in {number for pair in uses for number in pair}
        }
    fans = len({up for each in stored.values() for up in each["elevations_deg"].tolist()}) == 1
    made = {number: _aperture(each, shape, fans) for number, each in stored.items()}
    return {
        (face, mode): made[number]
        for face, pair in enumerate(uses, 1)
        for mode, number in zip(MODES, pair, strict=True)
    }


def _aperture(arrays: _Arrays, shape: tuple[int, int], fans: bool) -> Aperture:
    count, size = len(arrays["azimuths_deg"]), shape[0] * shape[1]
    across, up = (arrays[name].reshape(count) for name in ("azimuths_deg", "elevations_deg"))
    if "values" in arrays:
        (left, right), (low, high) = arrays["range_deg"].tolist()
        values = arrays["values"].reshape(count, size)
        return Responses(shape, ((left, right), (low, high)), across, up, values)
    labels, widths_deg = (arrays[name].reshape(count) for name in ("labels", "widths_deg"))
    if shape[0] != 1 or count > size or widths_deg.min() <= 0:
        raise ValueError("its beams do not fit the array")
    return FixedBeams(tuple(map(int, labels)), across, up, widths_deg, size, fans)
