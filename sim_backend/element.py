"""The pattern of one element of a grid: built in, or from a table."""

import warnings
from collections.abc import Callable
from pathlib import Path

import numpy as np

from hil.beams.face_tables import AZIMUTHS, places
from hil.beams.geometry import FACE_EDGE_SINE, Floats, Weights, from_polar, wrap_deg
from hil.beams.sampling import sampling
from hil.errors import HilWarning, InputError
from hil.files.tables import Row, read_table

# The field, from a direction's parts along the face's normal, along its rows, and upwards.
Pattern = Callable[[Floats, Floats, Floats], Floats | Weights]

_EDGE_TOLERANCE = 1e-9
_PATCH_BACK_LOBE = 0.1
_GAINS = ("gain_db", "gain_dbi")
_SAME_FIELD = 0.2  # how far two rows for one direction may differ, as a share of the peak


def element_pattern(element: str | Path) -> Pattern:
    if isinstance(element, Path):
        return _Tabulated(element)
    return {"sector": _sector, "cosine": _cosine, "patch": _patch}[element]


def _sector(ahead: Floats, along: Floats, up: Floats) -> Floats:
    excess = np.maximum(np.abs(along) - ahead, np.abs(up) - FACE_EDGE_SINE)
    return (excess <= _EDGE_TOLERANCE).astype(np.float64)


def _cosine(ahead: Floats, along: Floats, up: Floats) -> Floats:
    return np.maximum(ahead, 0)


def _patch(ahead: Floats, along: Floats, up: Floats) -> Floats:
    return ((1 + ahead) ** 2 - _PATCH_BACK_LOBE * (1 - ahead) ** 2) / 4


class _Tabulated:
    """Interpolated in dB and in phase, and zero beyond the table."""

    def __init__(self, path: Path) -> None:
        rows = _read(path)
        azimuths_deg, elevations_deg = np.transpose(list(rows))
        if len(rows) < 2 or len(set(azimuths_deg)) * len(set(elevations_deg)) != len(rows):
            raise InputError(
                f"{path} is neither one cut nor a full grid. "
                "Give several azimuths, and the same ones at every elevation."
            )
        self._sampling = sampling(azimuths_deg, elevations_deg)
        self._fields = np.array(list(rows.values()))
        around_deg = np.linspace(-45, 45, 91)
        if not self._towards(around_deg, np.zeros_like(around_deg)).all():
            warnings.warn(
                f"{path} does not cover azimuths -45 to 45 at elevation 0, and the element is deaf "
                "wherever the table is silent. Give both sides, measured from the face's normal.",
                HilWarning,
                stacklevel=2,
            )

    def __call__(self, ahead: Floats, along: Floats, up: Floats) -> Weights:
        azimuths_deg = wrap_deg(np.degrees(np.arctan2(along, ahead)))
        elevations_deg = np.degrees(np.arctan2(up, np.hypot(along, ahead)))
        return self._towards(azimuths_deg.ravel(), elevations_deg.ravel()).reshape(ahead.shape)

    def _towards(self, azimuths_deg: Floats, elevations_deg: Floats) -> Weights:
        samples, shares = self._sampling.corners(azimuths_deg, elevations_deg)
        corners = self._fields[samples]
        # Relative to one corner, so that the phase goes the short way round.
        blended = np.exp((shares * np.log(corners / corners[:, :1])).sum(axis=1))
        return np.asarray(corners[:, 0] * blended * shares.any(axis=1))


def _read(path: Path) -> dict[tuple[float, float], complex]:
    table = read_table(
        path,
        "element pattern",
        lambda keys: bool({*AZIMUTHS} & {*keys}) and len({*_GAINS} & {*keys}) == 1,
        "the columns azimuth_deg and gain_db, and perhaps elevation_deg and phase_deg",
    )
    for key, heading in table.headings.items():
        if key.startswith(("phase", "theta", "phi")) and key != "phase_deg":
            raise InputError(
                f"{path}: the column {heading!r} is not understood. "
                "Give degrees, headed phase_deg, or elevation_deg from the horizon."
            )
    gain = next(key for key in _GAINS if key in table.headings)
    angles_deg = [(azimuth, elevation) for _, azimuth, elevation in places(path, table)]
    fields = [_field(row, gain) for row in table.rows]
    peak = max(map(abs, fields))
    found: dict[tuple[float, float], complex] = {}
    for row, direction, field in zip(table.rows, angles_deg, fields, strict=True):
        if abs(found.setdefault(direction, field) - field) > _SAME_FIELD * peak:
            raise row.error("an earlier row differs for the same direction. Keep one pattern.")
    # The peak's dBi are already in snr_db, or in the budget's element_gain_dbi.
    return {at: field / peak for at, field in found.items()} if gain == "gain_dbi" else found


def _field(row: Row, gain: str) -> complex:
    if (gain_db := row.number(gain)) > 60:
        raise row.error(f"{gain} is {gain_db:g}, which no element has. Give the gain in dB.")
    phase_deg = row.number("phase_deg") if "phase_deg" in row.cells else 0.0
    return complex(from_polar(max(gain_db, -300), phase_deg))
