"""Settling what kind of array a node has, and its shape, from keys that were set in layers."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import msgspec

from hil.beams.face_tables import EVERY_FACE
from hil.bench.array_schema import ArraySettings, BeamFan, table_size

TABLE_KEYS = ("responses", "beams")
SHAPE_KEYS = ("ny", "nz", "faces")
# How pointedly a key was set: left from before an override, for both nodes, or for this one.
KEPT, SHARED, OWN = range(3)

_WEIGHT_KEYS = ("phase_bits", "amplitude_control", "attenuator_bits", "state_table")


def forget_old_table(
    array: dict[str, Any], before: ArraySettings, ranks: Mapping[str, int]
) -> None:
    """An override has set or removed a table: drop what only suited the array before it."""
    stale: list[str] = []
    if any(map(array.get, TABLE_KEYS)):
        by_face = len({before.apertures[n + 1, "rx"] for n in range(before.faces)}) > 1
        if by_face or (not before.table and before.faces == ArraySettings().faces):
            stale = ["faces"]
    elif before.table:
        stale = [*SHAPE_KEYS, "scan_deg"]
    for key in stale:
        if key not in ranks:
            array.pop(key, None)


def settle(array: dict[str, Any], ranks: Mapping[str, int]) -> None:
    """Fill in the shape from `responses` or `beams`. ValueError names a contradiction.

    A key gives way to a table that was set more pointedly than it was.
    """

    def rank(key: str) -> int:
        return ranks.get(key, KEPT)

    kinds = [key for key in TABLE_KEYS if array.get(key) is not None]
    top = max(map(rank, kinds), default=KEPT)
    antenna = top < OWN and all(array.get(k) == 1 and rank(k) == OWN for k in ("ny", "nz"))
    for kind in [kind for kind in kinds if antenna or rank(kind) < top]:
        kinds.remove(kind)
        del array[kind]
        if kind == "responses":
            array.pop("scan_deg", None)
    sound = all(type(n := array.get(key, 1)) is int and n > 0 for key in SHAPE_KEYS)
    if len(kinds) != 1 or not sound:
        return  # it is a grid, or the schema will say what is wrong
    source, of_beams = array[kinds[0]], kinds == ["beams"]
    if not (of_beams or isinstance(source, str)):
        return
    size, faces = table_size(Path(source) if isinstance(source, str) else _fan(source), of_beams)
    named = source if isinstance(source, str) else "beams"

    stated = {key: array[key] for key in ("ny", "nz") if key in array}
    firm = {key: n for key, n in stated.items() if rank(key) >= top}
    if of_beams:  # a switch has no grid, shifters or attenuators to describe
        stated = firm = {key: n for key, n in stated.items() if rank(key) == OWN > top}
        for key in _WEIGHT_KEYS:
            array.pop(key, None)
    shape = _shape(size, **stated) or _shape(size, **firm)
    if shape is None or (of_beams and shape["nz"] > 1):
        raise ValueError(
            f"{named} has {size} {'beams' if of_beams else 'elements'}, which contradicts "
            f"{', '.join(f'{key} = {value}' for key, value in firm.items())}. Drop ny and nz, "
            f"or give {kinds[0]} only in the table of the node that has them, such as [bob.array]"
        )
    array |= shape

    if faces == EVERY_FACE:
        array.setdefault("faces", 1)
    elif array.get("faces", faces) == faces or rank("faces") < top:
        array["faces"] = faces
    else:
        raise ValueError(
            f"{named} has {faces} face(s), which contradicts faces = {array['faces']}. Drop faces"
        )


def _shape(size: int, ny: int = 0, nz: int = 0) -> dict[str, int] | None:
    nz = nz or (max(size // ny, 1) if ny else 1)
    ny = ny or size // nz
    return {"ny": ny, "nz": nz} if ny * nz == size else None


def _fan(source: object) -> BeamFan:
    try:
        return msgspec.convert(source, BeamFan)
    except msgspec.ValidationError as error:
        problem = str(error).replace("`", "").replace("- at $.", "for ")
        raise ValueError(
            f"beams: {problem}. Name a CSV file, or write "
            "{ count = 64, first = 0, from_deg = -45, to_deg = 45, width_deg = 7 }"
        ) from error
