"""A scan's pairs of narrow beams, as a heat map."""

from collections.abc import Mapping

import numpy as np
from matplotlib import colormaps
from matplotlib.axis import Axis
from matplotlib.figure import Figure

from hil.array.interface import NODES, Node
from hil.beams.geometry import Floats, to_db
from hil.plots.readings import Readings
from hil.plots.style import COLOURS, LEVEL_MAP, new_figure
from hil.plots.training import LEVEL_LABEL
from hil.records.scan import narrow_beams
from hil.training.probes import End

_TICKS = 8
# More cells along an axis than this would be finer than the picture's pixels.
_CELLS = 512


def pair_levels(readings: Readings, ends: Mapping[Node, End]) -> Floats:
    """Each narrow pair's mean power over the noise, with Alice's beams as rows. NaN if unread."""
    places, counts = [], []
    for node in NODES:
        order = {beam: place for place, beam in enumerate(narrow_beams(ends[node]))}
        known = np.array([order.get(beam, -1) for beam in readings.beams], dtype=np.int64)
        places.append(known[readings.used[node]])
        counts.append(len(order))
    kept = (places[0] >= 0) & (places[1] >= 0)
    # As a training is scored: the other way has other chains, and perhaps other beams.
    kept &= readings.received_by["bob"] | ~readings.received_by["bob"].any()
    pairs, size = (places[0] * counts[1] + places[1])[kept], counts[0] * counts[1]
    reads = np.bincount(pairs, minlength=size)
    # One floor for all, since each reading's own estimate of it would reorder close pairs.
    noises = readings.noises[kept]
    floor = np.median(noises) if len(noises) else 1
    sums = np.bincount(pairs, readings.levels[kept] * noises / floor, size)
    return np.where(reads > 0, sums / np.maximum(reads, 1), np.nan).reshape(counts)


def scan_figure(levels: Floats, ends: Mapping[Node, End]) -> Figure:
    rows, columns = levels.shape
    figure = new_figure(7, 5.8 if rows > 4 else 2.6)
    axes = figure.subplots()
    shown = levels
    for axis, count in enumerate(levels.shape):  # the strongest of each block, so no path is lost
        starts = np.unique(np.linspace(0, count, _CELLS, endpoint=False).astype(int))
        shown = np.fmax.reduceat(shown, starts, axis)
    image = axes.imshow(
        to_db(shown),
        colormaps[LEVEL_MAP].with_extremes(bad="0.92"),
        vmin=0,
        vmax=max(float(to_db(np.nanmax(levels))), 3),
        aspect="auto",
        interpolation="nearest",
        origin="lower",
        extent=(-0.5, columns - 0.5, -0.5, rows - 0.5),
    )
    row, column = divmod(int(np.nanargmax(levels)), columns)
    axes.plot(column, row, "o", ms=13, mfc="none", mec=COLOURS[1], mew=1.8, label="Strongest pair")
    for seam in _name_beams(axes.yaxis, "alice", ends["alice"]):
        axes.axhline(seam, color="white", linewidth=0.8)
    for seam in _name_beams(axes.xaxis, "bob", ends["bob"]):
        axes.axvline(seam, color="white", linewidth=0.8)
    figure.colorbar(image, label=LEVEL_LABEL, pad=0.02)
    figure.legend(loc="outside lower center", frameon=False)
    return figure


def _name_beams(axis: Axis, node: str, end: End) -> list[float]:
    """Return the seams between the faces."""
    beams, several = narrow_beams(end), len(end.faces) > 1
    ticks = range(0, len(beams), -(-len(beams) // _TICKS))
    names = [
        f"{beam.face}: " * several + str(end.codebook.label(beam.face, beam.number))
        for beam in (beams[tick] for tick in ticks)
    ]
    axis.set_ticks(ticks, names)
    axis.set_label_text(f"{node.title()}'s {'face: ' * several}beam")
    return [place - 0.5 for place, beam in enumerate(beams) if place and beam.number == 1]
