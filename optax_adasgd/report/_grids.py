"""Figures of a quantile over the points of a grid."""

import math
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from optax_adasgd import _table, _validate
from optax_adasgd.report import _drawing
from optax_adasgd.results import (
    Interval,
    Sweep,
    Tuned,
    bad_side,
    intervals,
    point_name,
    quantile_name,
    records_of,
)

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def plot_sweep(
    sweep: Sweep,
    metric: str,
    *,
    over: str | None = None,
    q: float | None = None,
    confidence: float = 0.95,
    label: str | None = None,
    ax: "Axes | None" = None,
) -> "Axes":
    """Draws a quantile at the last horizon against a hyperparameter of a sweep.

    Args:
        sweep: The result of `sweep`.
        metric: The metric's name.
        over: The hyperparameter on the x axis; by default the first. Each combination
            of the others gets a line.
        q: The quantile; by default the 99%.
        confidence: The level of the bands.
        label: A name for the legend, to tell several sweeps apart.
        ax: Where to draw. By default, a new figure.
    """
    q = _validate.probability("q", bad_side(sweep[0], metric, 0.99) if q is None else q)
    confidence = _validate.probability("confidence", confidence)
    ends = [intervals.quantile(each[metric][:, -1:], q, confidence) for each in sweep]
    records = [each.settings["point"] for each in sweep]
    ax, over = _drawing.axes(ax), _chosen_name(records, over)
    _draw_points(ax, records, ends, over, label, quantile_name(q))
    title = f"{sweep[0].settings['problem']['name']}, T = {sweep[0].steps[-1]:,}"
    return _drawing.finish(ax, over, f"{metric}, {quantile_name(q)}", title)


def plot_tuning(
    tuned: Tuned,
    *,
    over: str | None = None,
    label: str | None = None,
    ax: "Axes | None" = None,
) -> "Axes":
    """Draws each point's quantile as `tune` saw it, and rings the best.

    A point that got more runs has a larger dot. The arguments are as for `plot_sweep`.
    """
    if not isinstance(tuned, Tuned):
        raise ValueError(f"tuned must come from tune, got {type(tuned).__name__}.")
    records, level = records_of(tuned), quantile_name(tuned.q)
    ax, over = _drawing.axes(ax), _chosen_name(records, over)
    ends = [Interval(*each) for each in np.transpose(tuned.quantiles)[..., None]]
    places, colors = _draw_points(ax, records, ends, over, label, level)
    settings, values = tuned.results.settings, tuned.quantiles.value
    best = records.index(settings["point"])
    # The dots must not stretch the axis to what the lines leave off the scale.
    shown = np.where(_drawing.is_beyond(values), np.nan, values)
    ax.scatter(places, shown, 60 * tuned.runs / tuned.runs.max(), colors)
    ring: Any = {"markersize": 14, "fillstyle": "none", "color": colors[best]}
    ax.plot(places[best], shown[best], "o", label=point_name(records[best]), **ring)
    title = f"{settings['problem']['name']}, T = {settings['steps']:,}"
    return _drawing.finish(ax, over, f"{tuned.results.metrics[0]}, {level}", title)


def _chosen_name(records: Sequence[Mapping[str, Any]], over: str | None) -> str:
    over = next(iter(records[0])) if over is None else over
    for point in records:
        if over not in point:
            raise ValueError(f"over must be one of {list(point)}, got {over!r}.")
    return over


def _draw_points(
    ax: "Axes",
    records: Sequence[Mapping[str, Any]],
    ends: Sequence[Interval],
    over: str,
    label: str | None,
    level: str,
) -> tuple[list[Any], list[Any]]:
    """A line for each choice of the other names. Returns each point's x and color."""
    places = [point[over] for point in records]
    if not all(type(x) in (int, float) and math.isfinite(x) for x in places):
        values = list(dict.fromkeys(places))
        texts = [_table.printable(str(x)) for x in values]
        ax.set_xticks(range(len(values)), texts, parse_math=False)
        places = list(map(values.index, places))
    elif min(places) > 0:
        ax.set_xscale("log")
    names = []
    for point in records:
        others = [f"{name} = {value}" for name, value in point.items() if name != over]
        names.append(", ".join(filter(None, [label, *others])) or level)
    colors = {}
    for name in dict.fromkeys(names):
        own = [index for index, each in enumerate(names) if each == name]
        own.sort(key=places.__getitem__)
        interval = Interval(*np.concatenate([ends[i] for i in own], axis=1))
        colors[name] = _drawing.band(ax, [places[i] for i in own], interval, name)
    return places, [colors[name] for name in names]
