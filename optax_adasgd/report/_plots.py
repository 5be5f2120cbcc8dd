"""Figures of results. Each function draws on a matplotlib `Axes` and returns it."""

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from optax_adasgd import _extras, _table, _validate
from optax_adasgd.checks import BoundsReport
from optax_adasgd.results import Interval, Results, Sweep, intervals

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# A bound farther above the data than this is drawn scaled down, to keep both legible.
_WIDEST_GAP = 1e3
# Nor does an axis follow data farther than this above their lowest point.
_WIDEST_RANGE = 1e12
_BEYOND = "diverged or off the scale"


def _axes(ax: "Axes | None") -> "Axes":
    if ax is not None:
        return ax
    _extras.require("plot", "Plotting", "matplotlib")
    from matplotlib import pyplot

    return pyplot.subplots(layout="constrained")[1]


def _band(ax: "Axes", x: Any, interval: Interval, label: str, **style: Any) -> None:
    """A line with its interval. What is infinite or far out is marked at the top."""
    value, lower, upper = interval
    positive = value[np.isfinite(value) & (value > 0)]
    ceiling = float(positive.min()) * _WIDEST_RANGE if positive.size else math.inf
    beyond = ~np.isfinite(value) | (value > ceiling)
    shown = np.where(beyond, np.nan, value)
    (line,) = ax.plot(x, shown, **{"marker": ".", **style}, label=label)
    # An open end is left unshaded, since any place to stop would look like a limit.
    closed = np.isfinite(lower) & np.isfinite(upper) & ~beyond
    ends = np.where(closed, [lower, np.minimum(upper, ceiling)], np.nan)
    ax.fill_between(x, *ends, color=line.get_color(), alpha=0.25, linewidth=0)
    if beyond.any():
        at = np.asarray(x)[beyond]
        top = ax.get_xaxis_transform()
        ax.plot(
            at,
            np.ones(len(at)),
            "^",
            color=line.get_color(),
            transform=top,
            clip_on=False,
        )
        if not any(each.get_label() == _BEYOND for each in ax.lines):
            ax.plot([], [], "^", color="gray", label=_BEYOND)


def _finish(ax: "Axes", x_label: str, y_label: str, title: str) -> "Axes":
    """Sets the scale and the texts, which matplotlib must not read as mathematics."""
    drawn = [line for line in ax.lines if line.get_transform() is ax.transData]
    values = np.concatenate(
        [[], *(np.asarray(line.get_ydata(), float) for line in drawn)]
    )
    values = values[np.isfinite(values)]
    if values.size and values.min() > 0:
        ax.set_yscale("log" if values.max() > 5 * values.min() else "linear")
    elif values.size:
        # Zeros, or gaps that rounding made negative: the axis is linear around zero.
        least = np.abs(values[values != 0]).min(initial=1.0)
        ax.set_yscale("symlog", linthresh=max(least, values.max() / _WIDEST_RANGE))
    ax.set_xlabel(_table.printable(x_label), parse_math=False)
    ax.set_ylabel(_table.printable(y_label), parse_math=False)
    ax.set_title(_table.printable(title), parse_math=False, pad=10)
    ax.grid(True, alpha=0.3)
    named = [
        line for line in ax.lines if not str(line.get_label()).startswith("_child")
    ]
    named.sort(key=lambda line: line.get_label() == _BEYOND)
    # Given afterwards, because a legend drops labels that begin with an underscore.
    legend = ax.legend(named, ["-"] * len(named), fontsize="small")
    for text, line in zip(legend.get_texts(), named, strict=True):
        text.set(text=_table.printable(str(line.get_label())), parse_math=False)
    return ax


def _title(results: Results) -> str:
    diverged = int(results.diverged.sum())
    name = results.settings["problem"]["name"]
    return f"{name}, {results.runs:,} runs" + f", {diverged:,} diverged" * bool(
        diverged
    )


def _name(q: float) -> str:
    return "median" if q == 0.5 else f"{100 * q:.10g}% quantile"


def _draw_bound(
    ax: "Axes", steps: Any, bound: NDArray[Any], data: NDArray[Any], label: str
) -> None:
    with np.errstate(all="ignore"):
        ratios = bound / data
    ratios = ratios[np.isfinite(ratios) & (ratios > 0)]
    if ratios.size and ratios.max() > _WIDEST_GAP and ratios.min() >= 100:
        power = math.floor(math.log10(ratios.min())) - 1
        bound, label = bound / 10.0**power, f"{label}, divided by 1e{power}"
    shown = np.where(np.isfinite(bound), bound, np.nan)
    ax.plot(steps, shown, "k--", marker="_" if len(bound) == 1 else "", label=label)


def plot_quantiles(
    source: Results | BoundsReport,
    metric: str,
    *,
    quantiles: Sequence[float] | None = None,
    confidence: float = 0.95,
    label: str | None = None,
    ax: "Axes | None" = None,
) -> "Axes":
    """Draws quantiles of a metric against the horizon, with their intervals as bands.

    A `BoundsReport` adds the theorem's bound. One that is far above the data is
    divided by a power of ten, which the legend states. Quantiles that are infinite
    because runs diverged are triangles on the top edge.

    Args:
        source: Results, or the report of `check_bounds`.
        metric: The metric's name.
        quantiles: By default the median, and the 99% or the report's 1 - delta.
        confidence: The level of the bands.
        label: A name for the legend, to tell several results apart.
        ax: Where to draw. By default, a new figure.
    """
    is_report = isinstance(source, BoundsReport)
    results = source.results if isinstance(source, BoundsReport) else source
    if quantiles is None:
        quantiles = 0.5, 1 - results.settings["check"]["delta"] if is_report else 0.99
    levels = [_validate.probability("quantiles", q) for q in quantiles]
    confidence = _validate.probability("confidence", confidence)
    samples, ax = results[metric], _axes(ax)
    ax.set_xscale("log")
    for q in levels:
        name = (
            label
            if label and len(levels) == 1
            else ", ".join(filter(None, [label, _name(q)]))
        )
        _band(ax, results.steps, intervals.quantile(samples, q, confidence), name)
    if isinstance(source, BoundsReport):
        for check in (each for each in source.checks if each.metric == metric):
            name = f"Theorem {check.theorem}" + " (estimated)" * source.estimated
            _draw_bound(ax, check.steps, check.bound, check.quantile.value, name)
    y_label = f"{metric}, {_name(levels[0])}" if len(levels) == 1 else metric
    return _finish(ax, "horizon T", y_label, _title(results))


def plot_tail(
    source: Results | BoundsReport,
    metric: str,
    *,
    confidence: float = 0.95,
    label: str | None = None,
    ax: "Axes | None" = None,
) -> "Axes":
    """Draws the (1 - delta) quantile at the last horizon against log10(1 / delta).

    Delta runs from one half down to 10 / runs. The arguments are as for
    `plot_quantiles`.
    """
    results = source.results if isinstance(source, BoundsReport) else source
    confidence = _validate.probability("confidence", confidence)
    samples, ax = np.sort(results[metric][:, -1:], axis=0), _axes(ax)
    deltas = np.geomspace(0.5, min(10 / results.runs, 0.25), 25)
    ends = [intervals.quantile(samples, 1 - delta, confidence) for delta in deltas]
    interval = Interval(*np.concatenate(ends, axis=1))
    _band(
        ax,
        -np.log10(deltas),
        interval,
        label or f"T = {results.steps[-1]:,}",
        marker="",
    )
    y_label = f"{metric}, (1 - delta) quantile"
    return _finish(ax, "log10(1 / delta)", y_label, _title(results))


def plot_sweep(
    sweep: Sweep,
    metric: str,
    *,
    over: str | None = None,
    q: float = 0.99,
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
        q: The quantile.
        confidence: The level of the bands.
        label: A name for the legend, to tell several sweeps apart.
        ax: Where to draw. By default, a new figure.
    """
    q, confidence = (
        _validate.probability("q", q),
        _validate.probability("confidence", confidence),
    )
    over = next(iter(sweep.points[0])) if over is None else over
    lines: dict[str, list[tuple[Any, Interval]]] = {}
    for results in sweep:
        point = results.settings["point"]
        if over not in point:
            raise ValueError(f"over must be one of {list(point)}, got {over!r}.")
        others = [f"{name} = {value}" for name, value in point.items() if name != over]
        interval = intervals.quantile(results[metric][:, -1:], q, confidence)
        name = ", ".join(filter(None, [label, *others])) or _name(q)
        lines.setdefault(name, []).append((point[over], interval))
    ax = _axes(ax)
    values = list(dict.fromkeys(x for line in lines.values() for x, _ in line))
    if not all(type(x) in (int, float) and math.isfinite(x) for x in values):
        texts = [_table.printable(str(x)) for x in values]
        ax.set_xticks(range(len(values)), texts, parse_math=False)
        for line in lines.values():
            line[:] = [(values.index(x), interval) for x, interval in line]
    elif min(values) > 0:
        ax.set_xscale("log")
    for name, line in lines.items():
        xs, ends = zip(*sorted(line, key=lambda pair: pair[0]), strict=True)
        _band(ax, xs, Interval(*np.concatenate(ends, axis=1)), name)
    title = f"{sweep[0].settings['problem']['name']}, T = {sweep[0].steps[-1]:,}"
    return _finish(ax, over, f"{metric}, {_name(q)}", title)


def plot_lemmas(names: Sequence[str], tightest: Sequence[float], ax: "Axes") -> "Axes":
    """Draws how close each inequality came to failing, for the page."""
    ratios = np.clip(tightest, 1e-9, 1e3)
    colors = ["C3" if ratio > 1 else "C0" for ratio in tightest]
    ax.scatter(ratios, names, color=colors, zorder=3)
    ax.axvline(1, color="black", linestyle="--")
    ax.set(xscale="log", xlabel="largest left side / right side (cut to 1e-9 .. 1e3)")
    ax.invert_yaxis()
    ax.grid(True, alpha=0.3)
    return ax
