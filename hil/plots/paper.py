"""The paper's four result figures, and our default against its strategy."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.image import AxesImage
from matplotlib.patches import Rectangle

from hil.beams.aperture import Aperture
from hil.beams.codebook import Codebook
from hil.beams.geometry import FACE_HALF_WIDTH_DEG, Floats, Panel, Weights, to_db
from hil.beams.narrow import (
    NarrowLayout,
    best_amplitudes,
    narrow_beams,
    narrow_directions_deg,
    proposition_1,
)
from hil.beams.pattern import best_gains
from hil.beams.tree import BeamTree
from hil.plots.style import LEVEL_MAP, new_figure
from hil.plots.sweep import SNR_LABEL, curve_style, draw_share, finish_slots
from hil.records.sweep import Point

_LAYOUTS: dict[NarrowLayout, str] = {
    "paper": "Proposed",
    "uniform-real": "Uniform real angles",
    "uniform-virtual": "Uniform virtual angles",
}
_EDGE_DEG = FACE_HALF_WIDTH_DEG
_NARROW_VIEW_DEG = 75.0
_WIDE_STAGES = 4
_WIDE_RANGE_DB = 15


def narrow_beams_figure(panel: Panel, tree: BeamTree, points: int) -> Figure:
    """The best beam's amplitude, on a grid of `points` a side that reaches beyond the face."""
    figure = new_figure(9.5, 3.5)
    row = figure.subplots(1, len(_LAYOUTS), sharey=True)
    view = _NARROW_VIEW_DEG
    for axes, (layout, name) in zip(row, _LAYOUTS.items(), strict=True):
        gains = _best_gain(panel, narrow_beams(panel, tree, layout), view, points)
        image = _map(axes, np.sqrt(gains / panel.size), (-view, view, -view, view), (0.5, 1, 0.05))
        axes.plot(*narrow_directions_deg(tree, layout), "k.", markersize=1.5)
        corner, side = (-_EDGE_DEG, -_EDGE_DEG), 2 * _EDGE_DEG
        axes.add_patch(Rectangle(corner, side, side, fill=False, color="white", linestyle="--"))
        within = best_amplitudes(panel, tree, layout, points)
        axes.set_title(f"{name}\nworst {within.min():.3f}, mean {within.mean():.3f}", size="medium")
        axes.set(xlabel="Azimuth (deg)", xticks=[-45, 0, 45], yticks=[-45, 0, 45], ylim=(-60, 60))
    row[0].set_ylabel("Elevation (deg)")
    figure.colorbar(image, ax=row, label="Amplitude (1 = aimed)", extend="min", pad=0.02)
    figure.suptitle(
        f"{_size(panel)}, {tree.narrow_beams} narrow beams; dashes mark the face's range"
    )
    return figure


def wide_beams_figure(codebooks: Mapping[str, Codebook], points: int) -> Figure:
    """Each stage's best gain over two neighbouring faces, so that their seam shows."""
    figure = new_figure(8.0, 8.4)
    grid = figure.subplots(_WIDE_STAGES, len(codebooks), sharex=True, sharey=True)
    for stage, row in enumerate(grid):
        gains_db = {
            name: to_db(_best_gain(book.panel, book.stages[stage], _EDGE_DEG, points))
            for name, book in codebooks.items()
        }
        top_db = np.ceil(max(gain.max() for gain in gains_db.values()))
        for axes, (name, gain_db) in zip(row, gains_db.items(), strict=True):
            extent = (-_EDGE_DEG, 3 * _EDGE_DEG, -_EDGE_DEG, _EDGE_DEG)
            image = _map(axes, np.tile(gain_db, 2), extent, (top_db - _WIDE_RANGE_DB, top_db, 1))
            axes.set_title(f"{name}, stage {stage}: worst {gain_db.min():.1f} dB", size="medium")
            axes.set(xticks=range(-45, 136, 45), yticks=[-45, 0, 45])
        row[0].set_ylabel("Elevation (deg)")
        figure.colorbar(image, ax=row, label="Gain (dB)", extend="min", aspect=10, pad=0.02)
    for axes in grid[-1]:
        axes.set_xlabel("Azimuth (deg)")
    panel = next(iter(codebooks.values())).panel
    figure.suptitle(f"{_size(panel)}: each stage's best wide beam, over faces 1 and 2")
    return figure


def gain_figure(panel: Panel, beams_per_axis: Sequence[int], points: int) -> Figure:
    figure = new_figure(8.0, 3.8)
    mean, worst = figure.subplots(1, 2)
    trees = [BeamTree(count, count) for count in beams_per_axis]
    counts = [tree.narrow_beams for tree in trees]
    for number, (layout, name) in enumerate(_LAYOUTS.items()):
        maps = np.array([best_amplitudes(panel, tree, layout, points) for tree in trees])
        style = curve_style(number) | {
            "fillstyle": "none",
            "linewidth": 1,
            "markersize": 9 - 2 * number,
        }
        mean.plot(counts, maps.mean(axis=(1, 2)), **style)
        worst.plot(counts, maps.min(axis=(1, 2)), label=name, **style)
    claimed = [proposition_1(panel, tree) for tree in trees]
    worst.plot(counts, claimed, "k:", linewidth=1, label="Proposition 1")
    for axes, title in ((mean, "Mean over the face"), (worst, "Worst direction")):
        axes.set_title(title, size="medium")
        axes.set(xlabel="Narrow beams on a face", ylabel="Best beam's amplitude (1 = aimed)")
        axes.grid(True, alpha=0.3)
    worst.legend(loc="lower right")
    figure.suptitle(_size(panel))
    return figure


def alignment_figure(points: Sequence[Point], title: str) -> Figure:
    """`points` vary codebook.beams_per_axis, then codebook.design."""
    figure = new_figure(6.5, 4.4)
    axes = figure.subplots()
    curves: dict[tuple[Any, ...], list[Point]] = {}
    for point in points:
        curves.setdefault(tuple(point.settings.values()), []).append(point)
    sizes = list(dict.fromkeys(size for size, _ in curves))
    for (size, design), curve in curves.items():
        style = curve_style(sizes.index(size))
        if design != "paper":
            style |= {"linestyle": "--", "fillstyle": "none"}
        snr_db, label = [point.snr_db for point in curve], f"{size**2} beams, {design}"
        draw_share(axes, snr_db, curve, exact=True, label=label, **style)
    axes.set_xlabel(SNR_LABEL)
    axes.legend(loc="lower right", handlelength=3)
    figure.suptitle(title)
    return figure


def comparison_figure(curves: Mapping[str, Sequence[Point]], title: str) -> Figure:
    figure = new_figure(8.5, 4.0)
    success, slots = figure.subplots(1, 2, width_ratios=(3, 2))
    for number, (name, curve) in enumerate(curves.items()):
        snr_db, style = [point.snr_db for point in curve], curve_style(number)
        draw_share(success, snr_db, curve, **style)
        slots.plot(snr_db, [point.mean_slots for point in curve], label=name, **style)
    finish_slots(slots, [point for curve in curves.values() for point in curve])
    for axes in (success, slots):
        axes.set_xlabel(SNR_LABEL)
    figure.legend(loc="outside lower center", ncols=len(curves), frameon=False)
    figure.suptitle(title)
    return figure


def _best_gain(panel: Aperture, codewords: Weights, reach_deg: float, points: int) -> Floats:
    angles_deg = np.linspace(-reach_deg, reach_deg, points)
    return best_gains(panel, codewords, angles_deg, angles_deg)


def _map(
    axes: Axes,
    values: Floats,
    extent: tuple[float, float, float, float],
    scale: tuple[float, float, float],
) -> AxesImage:
    """`scale` is lowest, highest and step: levels can be read off bands of colour."""
    low, high, step = scale
    bands = colormaps[LEVEL_MAP].resampled(round((high - low) / step))
    return axes.imshow(
        values,
        bands,
        origin="lower",
        extent=extent,
        aspect="auto",
        vmin=low,
        vmax=high,
        interpolation="bilinear",
        interpolation_stage="data",
    )


def _size(panel: Aperture) -> str:
    return f"{panel.shape[1]}\N{MULTIPLICATION SIGN}{panel.shape[0]} elements"
