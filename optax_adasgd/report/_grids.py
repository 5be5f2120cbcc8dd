"""Figures of a metric over the points of a grid."""

import math
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from optax_adasgd import _table, _validate
from optax_adasgd.report import _curves, _drawing
from optax_adasgd.results import (
    Interval,
    Results,
    Sweep,
    Tuned,
    records_of,
    score_name,
    value_text,
)

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# Up to so many whole numbers, such as widths, each get a tick.
_MOST_TICKS = 8
# The labels of an x axis stand upright if they would take more characters than this.
_MOST_CHARACTERS = 40


def plot_sweep(
    sweep: Sweep,
    metric: str,
    *,
    over: str | None = None,
    by: str | None = None,
    q: float | None = None,
    mean: bool | None = None,
    confidence: float = 0.95,
    label: str | None = None,
    ax: "Axes | None" = None,
) -> "Axes":
    """Draws a metric after the last step against one hyperparameter of a sweep.

    Args:
        sweep: What `sweep` returned.
        metric: The name of the metric.
        over: The name of the hyperparameter on the x axis. By default, the first in the
            grid.
        by: The name of a hyperparameter whose values each get a line. If the grid has
            further hyperparameters, the plot shows their best setting at each point:
            the one with the best mean, or with the best quantile if the mean is not
            drawn. By default, each combination of the other hyperparameters gets a
            line.
        q: The level of the one quantile to draw. By default, the median and a tail
            quantile are drawn, as in `plot_quantiles`.
        mean: Whether to draw the mean. By default it is drawn unless you pass `q`.
        confidence: The confidence level of the bands.
        label: A name for the legend, to tell several sweeps apart.
        ax: The matplotlib `Axes` to draw on. By default, a new figure is made.

    Returns:
        The `Axes` that was drawn on.
    """
    levels = _curves.usual_levels(sweep[0], metric, sweep[0].runs)
    levels = levels if q is None else [_validate.probability("q", q)]
    mean = q is None if mean is None else mean
    curves = [
        _curves.of(each, metric, levels, mean, confidence, slice(-1, None))
        for each in sweep
    ]
    records = [each.settings["point"] for each in sweep]
    over = _chosen_name(records, "over", over)
    title = _title(sweep.results)
    if by is not None:
        names = over, _chosen_name(records, "by", by)
        if by == over:
            raise ValueError(f"by and over must be two names, got {by!r} for both.")
        sign = -1 if metric in sweep[0].higher_is_better else 1
        kept = _best_of_each(records, names, [sign * _lead(each) for each in curves])
        hidden = [name for name in records[0] if name not in names]
        if hidden:
            title += f", best {' and '.join(map(_drawing.in_words, hidden))}"
        records = [{name: records[index][name] for name in names} for index in kept]
        curves = [curves[index] for index in kept]
    ax = _drawing.axes(ax)
    (first, *others) = curves[0]
    _draw_points(ax, records, curves, over, label)
    name = _drawing.metric_in_words(sweep[0].settings, metric)
    y_label = name if others else f"{name}, {first}"
    return _drawing.finish(ax, _drawing.in_words(over), y_label, title)


def _title(several: Sequence[Results]) -> str:
    """Returns the problem's name and the steps, as far as the points share them."""
    names = {each.settings["problem"]["name"] for each in several}
    steps = {f"after {each.steps[-1]:,} steps" for each in several}
    shared = [min(each) for each in (names, steps) if len(each) == 1]
    return ", ".join(shared) or "after the last step"


def _lead(curves: Mapping[str, Interval]) -> float:
    """Returns the value of a point's first statistic."""
    return float(next(iter(curves.values())).value[0])


def _best_of_each(
    records: Sequence[Mapping[str, Any]], names: Sequence[str], losses: Sequence[float]
) -> list[int]:
    """For each combination of these names, returns the point with the lowest loss."""
    groups: dict[tuple[Any, ...], list[int]] = {}
    for index, record in enumerate(records):
        groups.setdefault(tuple(record[name] for name in names), []).append(index)
    return [min(group, key=losses.__getitem__) for group in groups.values()]


def plot_tuning(
    tuned: Tuned,
    *,
    over: str | None = None,
    label: str | None = None,
    ax: "Axes | None" = None,
) -> "Axes":
    """Draws the score that `tune` gave each grid point, and circles the best point.

    A point that got more runs has a larger dot. Each combination of the hyperparameters
    that are not on the x axis gets a line.

    Args:
        tuned: What `tune` returned.
        over: The name of the hyperparameter on the x axis. By default, the first in the
            grid.
        label: A name for the legend, to tell several results apart.
        ax: The matplotlib `Axes` to draw on. By default, a new figure is made.

    Returns:
        The `Axes` that was drawn on.
    """
    if not isinstance(tuned, Tuned):
        raise ValueError(f"tuned must come from tune, got {type(tuned).__name__}.")
    records = records_of(tuned)
    score = score_name(tuned)
    over = _chosen_name(records, "over", over)
    ax = _drawing.axes(ax)
    ends = [{score: Interval(*x)} for x in np.transpose(tuned.scores)[..., None]]
    places, colors = _draw_points(ax, records, ends, over, label)
    settings = tuned.results.settings
    values = tuned.scores.value
    best = records.index(settings["point"])
    # The dots must not stretch the axis to what the lines leave off the scale.
    shown = np.where(_drawing.is_beyond(values), np.nan, values)
    ax.scatter(places, shown, 60 * tuned.runs / tuned.runs.max(), colors)
    ring: Any = {"markersize": 14, "fillstyle": "none", "color": colors[best]}
    ax.plot(places[best], shown[best], "o", label="best point", **ring)
    title = f"{settings['problem']['name']}, tuning runs"
    name = _drawing.metric_in_words(settings, tuned.results.metrics[0])
    return _drawing.finish(ax, _drawing.in_words(over), f"{name}, {score}", title)


def _chosen_name(
    records: Sequence[Mapping[str, Any]], argument: str, name: str | None
) -> str:
    """Returns a name that all points have; by default the first."""
    name = next(iter(records[0])) if name is None else name
    for point in records:
        if name not in point:
            raise ValueError(f"{argument} must be one of {list(point)}, got {name!r}.")
    return name


def _place_on_axis(ax: "Axes", values: Sequence[Any]) -> list[Any]:
    """Sets up the x axis for these values of a name, and returns their coordinates."""
    distinct = list(dict.fromkeys(values))
    texts = [_table.printable(value_text(x)) for x in distinct]
    if not all(type(x) in (int, float) and math.isfinite(x) for x in values):
        is_crowded = len(texts) * max(map(len, texts)) > _MOST_CHARACTERS
        style: Any = {"rotation": 90, "fontsize": "small"} if is_crowded else {}
        ax.set_xticks(range(len(distinct)), texts, parse_math=False, **style)
        return list(map(distinct.index, values))
    _drawing.fit_x(ax, values)
    places = ax.xaxis.get_transform().transform(np.sort(distinct).astype(float))
    are_apart = (np.diff(places) >= np.ptp(places) / _MOST_TICKS).all()
    if are_apart and all(type(x) is int and abs(x) < 10**4 for x in values):
        ax.set_xticks(distinct, texts)
        ax.set_xticks([], minor=True)
    return list(values)


def _draw_points(
    ax: "Axes",
    records: Sequence[Mapping[str, Any]],
    curves: Sequence[Mapping[str, Interval]],
    over: str,
    label: str | None,
) -> tuple[list[Any], list[Any]]:
    """Draws a line for each choice of the other names. Returns the x's and colors."""
    places = _place_on_axis(ax, [point[over] for point in records])
    names = []
    for point in records:
        others = [
            f"{_drawing.in_words(k)} = {value_text(x)}"
            for k, x in point.items()
            if k != over
        ]
        names.append(", ".join(filter(None, [label, *others])))
    colors = {}
    for name in dict.fromkeys(names):
        own = [index for index, each in enumerate(names) if each == name]
        own.sort(key=places.__getitem__)
        joined = {
            statistic: Interval(*np.concatenate([curves[i][statistic] for i in own], 1))
            for statistic in curves[0]
        }
        colors[name] = _drawing.several(ax, [places[i] for i in own], joined, name)
    return places, [colors[name] for name in names]
