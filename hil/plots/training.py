"""The power on each face, and every reading of a run in its order."""

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from hil.array.interface import NODES, Node
from hil.beams.geometry import to_db
from hil.plots.readings import CUSTOM_STAGE, Readings
from hil.plots.style import COLOURS, MARKERS, new_figure
from hil.training.probes import End

LEVEL_LABEL = "Power over noise (dB)"
# A reading of pure noise can be any distance under its mean.
_LOWEST_DB = -20.0
# More than this would make a PDF heavy.
MOST_VECTOR_MARKERS = 2000


def face_levels_db(readings: Readings, node: Node) -> tuple[int, dict[int, float]]:
    """The widest stage that read as many faces as any did, and each face's best level there.

    Listening compares faces most fairly, so sending counts only for a node that never listened.
    """
    listened = readings.received_by[node]
    stages: dict[int, dict[int, float]] = {}
    for beam, level in readings.best_levels(node, listened if listened.any() else None).items():
        if beam.face:
            faces = stages.setdefault(beam.stage, {})
            faces[beam.face] = max(faces.get(beam.face, _LOWEST_DB), float(to_db(level)))
    stage = min(stages, key=lambda s: (-len(stages[s]), s == CUSTOM_STAGE, s), default=0)
    return stage, stages.get(stage, {})


def faces_figure(readings: Readings, node: Node, end: End, chosen_face: int | None) -> Figure:
    stage, levels_db = face_levels_db(readings, node)
    figure = new_figure(5, 2.7)
    axes = figure.subplots()
    for face in end.faces:
        if face not in levels_db:
            axes.annotate("not read", (face, 0), (0, 4), textcoords="offset points", ha="center")
            continue
        colour = COLOURS[NODES.index(node)] if face == chosen_face else "0.72"
        bar = axes.bar(face, levels_db[face], 0.6, color=colour)
        axes.bar_label(bar, [f"{levels_db[face]:.1f}".replace("-", "\N{MINUS SIGN}")], padding=2)
    low_db, high_db = min([0, *levels_db.values()]), max([5, *levels_db.values()])
    room_db = 0.16 * (high_db - low_db)
    axes.set(xlim=(0.4, len(end.faces) + 0.6), ylim=(low_db - room_db, high_db + room_db))
    names = [f"{face} (chosen)" if face == chosen_face else str(face) for face in end.faces]
    axes.set_xticks(end.faces, names)
    axes.axhline(0, color="black", linewidth=0.8)
    beams = "custom beams" if stage == CUSTOM_STAGE else f"stage {stage}"
    beams = beams if stage or end.codebook.tree.depth else "best beam"
    axes.set(title=f"{node.title()}, {beams}", xlabel="Face", ylabel=LEVEL_LABEL)
    axes.spines[["top", "right"]].set_visible(False)
    return figure


def levels_figure(readings: Readings) -> Figure:
    figure = new_figure(5, 3.2)
    axes = figure.subplots()
    for node, colour, marker in zip(NODES, COLOURS, MARKERS, strict=False):
        rows = readings.received_by[node]
        if rows.any():
            many = len(rows) > MOST_VECTOR_MARKERS
            axes.plot(
                readings.slots[rows],
                np.maximum(to_db(readings.levels[rows]), _LOWEST_DB),
                marker,
                color=colour,
                markersize=1.2 if many else 3.5,
                markeredgewidth=0,
                rasterized=many,
                label=f"{node.title()} listens",
            )
    axes.axhline(0, color="black", linewidth=0.8)
    axes.set(xlabel="Slot", ylabel=LEVEL_LABEL)
    axes.xaxis.set_major_locator(MaxNLocator(5, integer=True, min_n_ticks=1))
    axes.grid(alpha=0.3)
    scale = 4 if len(readings.slots) > MOST_VECTOR_MARKERS else 1.4
    figure.legend(loc="outside upper center", ncols=2, frameon=False, markerscale=scale)
    return figure


def timing_figure(readings: Readings) -> Figure:
    in_ms = readings.times_s[-1] < 1
    times = np.append(0, readings.times_s) * (1000 if in_ms else 1)
    figure = new_figure(5, 3.2)
    axes = figure.subplots()
    axes.plot(times, color=COLOURS[2])
    axes.set(xlabel="Slot", ylabel=f"Time since the start ({'ms' if in_ms else 's'})")
    axes.xaxis.set_major_locator(MaxNLocator(5, integer=True, min_n_ticks=1))
    axes.grid(alpha=0.3)
    return figure
