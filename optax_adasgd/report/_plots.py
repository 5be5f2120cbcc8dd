"""Figures of results. Each function draws on a matplotlib `Axes` and returns it."""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from optax_adasgd import _validate
from optax_adasgd.checks import BoundsReport
from optax_adasgd.report import _drawing
from optax_adasgd.results import (
    Comparison,
    Interval,
    Results,
    Tail,
    bad_side,
    intervals,
    quantile_name,
    tail_quantiles,
)

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# A bound farther above the data than this is drawn scaled down, to keep both legible.
_WIDEST_GAP = 1e3


def _title(results: Results) -> str:
    diverged = int(results.diverged.sum())
    name = results.settings["problem"]["name"]
    return f"{name}, {results.runs:,} runs" + (
        f", {diverged:,} diverged" if diverged else ""
    )


def _draw_bound(ax: "Axes", steps: Any, bound: Any, label: str, **style: Any) -> None:
    shown = np.where(np.isfinite(bound), bound, np.nan)
    ax.plot(steps, shown, marker="_" if len(bound) == 1 else "", label=label, **style)


def _draw_bounds(ax: "Axes", report: BoundsReport, metric: str) -> None:
    """The sharp bound at its true height, and the paper's scaled down if need be."""
    caveat = " (estimated)" if report.estimated else ""
    below = None
    for check in report.sharp_checks:
        if check.metric == metric:
            _draw_bound(ax, check.steps, check.bound, f"sharp bound{caveat}", color="k")
            below = check.bound
    for check in report.checks:
        if check.metric != metric:
            continue
        bound, label = check.bound, f"Theorem {check.theorem}{caveat}"
        with np.errstate(all="ignore"):
            ratios = bound / (check.quantile.value if below is None else below)
        ratios = ratios[np.isfinite(ratios) & (ratios > 0)]
        if ratios.size and ratios.max() > _WIDEST_GAP and ratios.min() >= 100:
            power = math.floor(math.log10(ratios.min())) - 1
            bound, label = bound / 10.0**power, f"{label}, divided by 1e{power}"
        _draw_bound(ax, check.steps, bound, label, color="gray", linestyle="--")


def _for_each(
    plot: Callable[..., "Axes"],
    comparison: Comparison,
    label: str | None,
    ax: "Axes | None",
) -> "Axes":
    """Draws each optimizer's results under its name."""
    ax = _drawing.axes(ax)
    for name in comparison:
        plot(comparison[name], label=f"{label}, {name}" if label else name, ax=ax)
    first = comparison[comparison.names[0]]
    title = f"{first.settings['problem']['name']}, {first.runs:,} runs each"
    return _drawing.finish(ax, ax.get_xlabel(), ax.get_ylabel(), title)


def plot_quantiles(
    source: Results | BoundsReport | Comparison,
    metric: str,
    *,
    quantiles: Sequence[float] | None = None,
    confidence: float = 0.95,
    label: str | None = None,
    ax: "Axes | None" = None,
) -> "Axes":
    """Draws quantiles of a metric against the horizon, with their intervals as bands.

    A `BoundsReport` adds the sharp bound and the paper's. If that is far above, it is
    divided by a power of ten, which the legend states. Quantiles that are infinite
    because runs diverged are triangles on the edge.

    Args:
        source: Results, the report of `check_bounds`, or a comparison, of which it
            draws the 99% quantiles.
        metric: The metric's name.
        quantiles: By default the median, and the 99% or the report's 1 - delta. Where
            higher is better, 1% stands for 99%, here and in the other plots.
        confidence: The level of the bands.
        label: A name for the legend, to tell several results apart.
        ax: Where to draw. By default, a new figure.
    """
    if isinstance(source, Comparison):
        tail = bad_side(source[source.names[0]], metric, 0.99)
        options: Any = {"quantiles": quantiles or [tail], "confidence": confidence}
        return _for_each(
            partial(plot_quantiles, metric=metric, **options), source, label, ax
        )
    is_report = isinstance(source, BoundsReport)
    results = source.results if isinstance(source, BoundsReport) else source
    if quantiles is None:
        tail = 1 - results.settings["check"]["delta"] if is_report else 0.99
        quantiles = 0.5, bad_side(results, metric, tail)
    levels = [_validate.probability("quantiles", q) for q in quantiles]
    confidence = _validate.probability("confidence", confidence)
    samples, ax = results[metric], _drawing.axes(ax)
    ax.set_xscale("log")
    for q in levels:
        name = (
            label
            if label and len(levels) == 1
            else ", ".join(filter(None, [label, quantile_name(q)]))
        )
        _drawing.band(
            ax, results.steps, intervals.quantile(samples, q, confidence), name
        )
    if isinstance(source, BoundsReport):
        _draw_bounds(ax, source, metric)
    y_label = f"{metric}, {quantile_name(levels[0])}" if len(levels) == 1 else metric
    return _drawing.finish(ax, "horizon T", y_label, _title(results))


def _mark_blind_spot(ax: "Axes", chance: float) -> None:
    label = f"blind spot: a failure rarer than {chance:.2g} may be missing"
    if not any(line.get_label() == label for line in ax.lines):
        ax.axvline(-np.log10(chance), color="gray", linestyle=":", label=label)


def plot_tail(
    source: Results | BoundsReport | Comparison | Tail,
    metric: str | None = None,
    *,
    confidence: float = 0.95,
    label: str | None = None,
    ax: "Axes | None" = None,
) -> "Axes":
    """Draws the (1 - delta) quantile at the last horizon against how rare that is.

    Delta runs from one half down to 10 / runs, or for the result of `rare_tail` to the
    delta that it reached. That needs no `metric`. The other arguments are as for
    `plot_quantiles`. The axis reads "1 in 100", and its coordinate is log10(1 / delta).
    """
    confidence = _validate.probability("confidence", confidence)
    if isinstance(source, Comparison):
        plot = partial(plot_tail, metric=metric, confidence=confidence)
        return _for_each(plot, source, label, ax)
    if isinstance(source, Tail):
        settings = source.settings
        if metric not in (None, settings["metric"]):
            raise ValueError(
                f"The tail is of {settings['metric']!r}, not of {metric!r}."
            )
        metric, steps = settings["metric"], settings["steps"]
        title, is_lower = settings["problem"]["name"], "higher_is_better" in settings
        deltas = np.geomspace(0.5, source.reached, 50)
        interval = tail_quantiles(source, deltas.tolist(), confidence)
    else:
        results = source.results if isinstance(source, BoundsReport) else source
        steps, title = results.steps[-1], _title(results)
        samples = np.sort(results[str(metric)][:, -1:], axis=0)
        deltas = np.geomspace(0.5, min(10 / results.runs, 0.25), 25)
        is_lower = metric in results.higher_is_better
        levels = deltas if is_lower else 1 - deltas
        ends = [intervals.quantile(samples, q, confidence) for q in levels]
        interval = Interval(*np.concatenate(ends, axis=1))
    ax = _drawing.axes(ax)
    _drawing.band(ax, -np.log10(deltas), interval, label or f"T = {steps:,}", marker="")
    if isinstance(source, Tail):
        _mark_blind_spot(ax, source.blind_spot)
    _drawing.as_rarity(ax)
    y_label = f"{metric}, this {'low' if is_lower else 'high'} or worse"
    return _drawing.finish(ax, "share of the runs", y_label, title)


def plot_lemmas(names: Sequence[str], tightest: Sequence[float], ax: "Axes") -> "Axes":
    """Draws how close each inequality came to failing, for the page."""
    ratios = np.clip(tightest, 1e-9, 1e3)
    colors = ["C3" if ratio > 1 else "C0" for ratio in tightest]
    ax.scatter(ratios, names, color=colors, zorder=3)
    ax.axvline(1, color="black", linestyle="--")
    ax.set(xscale="log", xlabel="largest left side / right side (cut to 1e-9 .. 1e3)")
    ax.invert_yaxis()
    ax.tick_params("y", labelsize=min(10, 220 / len(names)))
    ax.grid(True, alpha=0.3)
    return ax
