"""Which channel of which board drives each element."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np

from hil.bench.board_schema import WiringSettings
from hil.drivers.words import Integers
from hil.errors import InputError
from hil.files.tables import read_columns

# One board's share of each face: its channels, and the elements (row by row) that they drive.
Share = dict[int, tuple[Integers, Integers]]


def wire(
    settings: WiringSettings,
    faces: int,
    shape: tuple[int, int],
    channels: Sequence[int],
    node: str,
) -> list[Share]:
    """Give every element one channel of its own, on boards that have this many `channels`."""
    starts = np.cumsum([0, *channels])
    if settings.map_file is None:
        numbers = _in_order(settings, faces, shape, channels, node)
    else:
        numbers = _from_file(settings.map_file, faces, shape, channels)
    shares: list[Share] = [{} for _ in channels]
    for face, flat in enumerate(numbers.reshape(faces, -1), 1):
        boards = np.searchsorted(starts, flat, side="right") - 1
        for board in np.unique(boards):
            elements = np.flatnonzero(boards == board)
            shares[board][face] = flat[elements] - starts[board], elements
    return shares


def _in_order(
    settings: WiringSettings, faces: int, shape: tuple[int, int], channels: Sequence[int], node: str
) -> Integers:
    """Each element's channel, counted through all boards, of shape (faces, nz, ny)."""
    size = shape[0] * shape[1]
    spare = sum(channels) - faces * size
    # With several boards, nothing says which of them has the spare channels.
    if spare < 0 or (spare and len(channels) > 1):
        raise InputError(
            f"[[{node}.boards]] have {' + '.join(map(str, channels))} channels for "
            f"{faces * size} elements. Check ny, nz and faces, say with `channels` how many "
            f"each board has wired, or give map_file in [{node}.wiring]."
        )
    rotations = settings.rotation_deg or (0,) * faces
    if len(rotations) != faces or max(settings.mirrored_faces, default=1) > faces:
        raise InputError(
            f"[{node}.wiring] does not fit an array of {faces} face(s). Give rotation_deg one "
            "angle for each face, and name in mirrored_faces only faces that exist."
        )
    panels = []
    for index, rotation_deg in enumerate(rotations):
        panel = index * size + np.arange(size).reshape(shape[::-1] if rotation_deg % 180 else shape)
        if index + 1 in settings.mirrored_faces:
            panel = np.fliplr(panel)
        # Row 0 is the lowest, so numpy's sense of rotation is the opposite of the viewer's.
        panels.append(np.rot90(panel, -rotation_deg // 90))
    return np.stack(panels)


def _from_file(path: Path, faces: int, shape: tuple[int, int], channels: Sequence[int]) -> Integers:
    numbers = np.full((faces, *shape), -1)
    line_of: dict[str, int] = {}
    for row in read_columns(path, "wiring map", ["face", "row", "column", "board", "channel"]):
        face, z, y = map(row.integer, ("face", "row", "column"), (1, 1, 1), numbers.shape)
        board = row.integer("board", 1, len(channels))
        channel = row.integer("channel", 1, channels[board - 1])
        for name in f"face {face}, row {z}, column {y}", f"board {board}, channel {channel}":
            if line_of.setdefault(name, row.line) != row.line:
                raise row.error(f"{name} is on line {line_of[name]} too. List it once.")
        numbers[face - 1, z - 1, y - 1] = sum(channels[: board - 1]) + channel - 1
    gaps = np.argwhere(numbers < 0) + 1
    if len(gaps):
        face, z, y = gaps[0]
        raise InputError(
            f"{path} leaves {len(gaps)} element(s) without a channel, first face {face}, "
            f"row {z}, column {y}. Add a line for each."
        )
    return numbers
