"""A sweep's success and slots."""

from collections.abc import Mapping, Sequence
from pathlib import PurePath
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from hil.plots.style import COLOURS, MARKERS, literal, new_figure
from hil.records.reader import Run
from hil.records.sweep import Point, Totals, value_text, wilson_interval

SNR_LABEL = "SNR between single elements (dB)"

_DASHES = ("-", "--", ":", "-.")
_MAX_CURVES = len(COLOURS) * len(_DASHES)
_MAX_LABEL = 70
_CLAIMED: dict[str, Any] = {"marker": "o", "markersize": 10, "fillstyle": "none", "linestyle": ""}


def sweep_figures(run: Run) -> dict[str, Figure]:
    """Caption to figure, for as much of the sweep as has run."""
    points = Totals.read(run).points()
    if not points:
        return {}
    caption = "Success with its 95% interval, the confidence claimed, and the slots taken"
    return {caption: sweep_figure(points)}


def sweep_figure(points: Sequence[Point]) -> Figure:
    """Against SNR, or against the last varied key when there is one SNR."""
    settings = points[0].settings
    key = list(settings)[-1] if settings and len({p.snr_db for p in points}) == 1 else None
    curves: dict[str, list[Point]] = {}
    for point in points:
        rest = (f"{k} = {_short(value)}" for k, value in point.settings.items() if k != key)
        curves.setdefault(", ".join(rest), []).append(point)
    shown = list(curves.items())[:_MAX_CURVES]
    figure = new_figure(8.0, 3.6 + 0.22 * len(shown))
    success, slots = figure.subplots(1, 2, width_ratios=(3, 2))
    places = _places(points, key)
    for number, (label, curve) in enumerate(shown):
        x = [places[value_text(p.settings.get(key))] if key else _snr(p) for p in curve]
        if not isinstance(x[0], str):
            order = sorted(range(len(x)), key=x.__getitem__)
            x, curve = [x[i] for i in order], [curve[i] for i in order]
        style = curve_style(number)
        style["linestyle"] = _DASHES[number // len(COLOURS)]
        draw_share(success, x, curve, label=literal(label[-_MAX_LABEL:]), **style)
        claimed = [np.nan if p.mean_confidence is None else 100 * p.mean_confidence for p in curve]
        success.plot(x, claimed, color=style["color"], **_CLAIMED)
        slots.plot(x, [point.mean_slots for point in curve], **style)
    if any(point.mean_confidence is not None for point in points):
        mark = Line2D([], [], color="0.3", label="Mean confidence", **_CLAIMED)
        success.legend(handles=[mark], loc="best", frameon=False)
    measured = points[0].snr_db is None
    for axes in (success, slots):
        axes.set_xlabel(literal(key) if key else "" if measured else SNR_LABEL)
        if sum(len(place) + 2 for place in places.values() if isinstance(place, str)) > 30:
            axes.tick_params("x", labelrotation=90)
    finish_slots(slots, points)
    if key and not measured:
        figure.suptitle(f"At {points[0].snr_db:g} dB SNR between single elements", size="medium")
    if shown[0][0]:
        title = f"The first {len(shown)} of {len(curves)}" if len(curves) > len(shown) else None
        figure.legend(loc="outside lower center", frameon=False, title=title)
    return figure


def curve_style(number: int) -> dict[str, Any]:
    colour, marker = COLOURS[number % len(COLOURS)], MARKERS[number % len(MARKERS)]
    return {"color": colour, "marker": marker, "markersize": 4.5}


def draw_share(
    axes: Axes, x: Sequence[Any], points: Sequence[Point], exact: bool = False, **style: Any
) -> None:
    """The share of trials that succeed, or that are exact, with its 95% interval."""
    shares = np.array([point.exact if exact else point.success for point in points])
    intervals = [
        wilson_interval(round(share * point.trials), point.trials)
        if exact
        else (point.success_low, point.success_high)
        for share, point in zip(shares, points, strict=True)
    ]
    reaches = np.abs(np.transpose(intervals) - shares)
    axes.errorbar(x, 100 * shares, 100 * reaches, capsize=2, elinewidth=0.8, **style)
    label = "Best pair found (%)" if exact else "Success, within 1 dB (%)"
    axes.set(ylabel=label, ylim=(-3, 103))
    axes.grid(True, alpha=0.3)


def finish_slots(axes: Axes, points: Sequence[Point]) -> None:
    means = [point.mean_slots for point in points]
    if max(means) > 20 * min(means) > 0:  # an exhaustive scan beside a descent
        axes.set_yscale("log")
    else:
        axes.set_ylim(0, 1.1 * max(*means, 1))
    axes.set_ylabel("Mean slots")
    axes.grid(True, alpha=0.3)


def _snr(point: Point) -> float | str:
    return "Measured channel" if point.snr_db is None else point.snr_db


def _places(points: Sequence[Point], key: str | None) -> Mapping[str, Any]:
    """Where each of a key's values goes along the axis: at its number, if all are numbers."""
    values = {value_text(p.settings.get(key)): p.settings.get(key) for p in points if key}
    numbers = [value for value in values.values() if isinstance(value, int | float)]
    if len(numbers) == len(values) and not any(isinstance(number, bool) for number in numbers):
        return values
    return {text: literal(_short(value)) for text, value in values.items()}


def _short(value: object) -> str:
    """Without the folders of an absolute path."""
    path = PurePath(value_text(value))
    return path.name if path.is_absolute() else value_text(value)
