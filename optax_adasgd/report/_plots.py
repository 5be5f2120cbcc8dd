"""Figures of results. Each function draws on a matplotlib `Axes` and returns it."""

from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any, cast

import numpy as np
from numpy.typing import ArrayLike

from optax_adasgd import _extras, _table, _validate
from optax_adasgd._engine.runs import Step
from optax_adasgd.checks import BoundsReport
from optax_adasgd.report import _curves, _drawing
from optax_adasgd.results import (
    Comparison,
    Interval,
    Results,
    Tail,
    bad_side,
    bound_values,
    intervals,
    tail_quantiles,
)
from optax_adasgd.results.files import Settings

if TYPE_CHECKING:
    from matplotlib.axes import Axes


# A bound farther above the data than this gets a break in the axis below it.
_WIDEST_GAP = 1e3


def _title(results: Results) -> str:
    diverged = int(results.diverged.sum())
    name = results.settings["problem"]["name"]
    title = f"{name}, {results.runs:,} runs"
    return f"{title}, {diverged:,} diverged" if diverged else title


def _draw_bound(ax: "Axes", steps: Any, bound: Any, label: str, **style: Any) -> None:
    shown = np.where(np.isfinite(bound), bound, np.nan)
    ax.plot(steps, shown, marker="_" if len(bound) == 1 else "", label=label, **style)


def _draw_bounds(ax: "Axes", report: BoundsReport, metric: str) -> None:
    """Draws the sharp bound and the paper's."""
    caveat = " (estimated)" if report.estimated else ""
    for check in report.sharp_checks:
        if check.metric == metric:
            _draw_bound(ax, check.steps, check.bound, f"sharp bound{caveat}", color="k")
    for check in report.checks:
        if check.metric == metric:
            label = f"the paper's Theorem {check.theorem}{caveat}"
            _draw_bound(
                ax, check.steps, check.bound, label, color="gray", linestyle="--"
            )


def _break_the_widest_gap(ax: "Axes") -> None:
    """Breaks the y axis if a bound lies so far up that it would flatten the rest."""
    values = np.unique(_drawing.drawn_values(ax))
    if len(values) > 1 and values[0] > 0:
        gaps = values[1:] / values[:-1]
        if gaps.max() > _WIDEST_GAP:
            _drawing.break_y(ax, *np.split(values, [gaps.argmax() + 1]))


def _title_of_all(comparison: Comparison) -> str:
    """Returns the title of a figure with all optimizers of a comparison."""
    each = [comparison[name] for name in comparison]
    names = dict.fromkeys(results.settings["problem"]["name"] for results in each)
    fewest, most = (pick(results.runs for results in each) for pick in (min, max))
    runs = f"{most:,}" if fewest == most else f"{fewest:,} to {most:,}"
    return f"{' and '.join(names):.60}, {runs} runs each"


def _named(label: str | None, name: str) -> str:
    """Returns a line's name in the legend."""
    return f"{label}, {name}" if label else name


def plot_quantiles(
    source: Results | BoundsReport | Comparison,
    metric: str,
    *,
    quantiles: Sequence[float] | None = None,
    mean: bool | None = None,
    bound: ArrayLike | Callable[..., Any] | None = None,
    confidence: float = 0.95,
    label: str | None = None,
    ax: "Axes | None" = None,
) -> "Axes":
    """Draws learning curves: a metric's mean and quantiles against the number of steps.

    Confidence intervals are drawn as bands. Values that are infinite because runs
    diverged are drawn as triangles on the edge of the plot.

    For a `BoundsReport`, the plot also shows this library's sharp bound and the paper's
    bound. If a bound is far above the rest, the y axis has a break below it.

    Args:
        source: What `simulate`, `check_bounds` or `compare` returned. In a comparison,
            each optimizer gets its own color.
        metric: The name of the metric.
        quantiles: The levels of the quantiles to draw. The default is the median and
            the 99% quantile, or the 90% quantile if there are too few runs for a finite
            confidence interval at 99%, or the median alone if there are too few for
            either. For a `BoundsReport`, the default is the median and the 1 - delta
            quantile. For a metric marked `higher_is_better`, the defaults of all plots
            use the lower tail, such as 1% instead of 99%.
        mean: Whether to draw the mean. By default it is drawn unless you pass
            `quantiles`, or `source` is a `BoundsReport`.
        bound: A bound of your own to draw: a number, one number for each horizon, or a
            function of the array of horizons.
        confidence: The confidence level of the bands.
        label: A name for the legend, to tell several results apart.
        ax: The matplotlib `Axes` to draw on. By default, a new figure is made.

    Returns:
        The `Axes` that was drawn on.
    """
    if isinstance(source, Comparison):
        named = {_named(label, name): source[name] for name in source}
    else:
        named = {"": source.results if isinstance(source, BoundsReport) else source}
    first = next(iter(named.values()))
    is_report = isinstance(source, BoundsReport)
    if mean is None:
        mean = quantiles is None and not is_report
    if quantiles is None and is_report:
        quantiles = 0.5, bad_side(first, metric, 1 - first.settings["check"]["delta"])
    elif quantiles is None:
        quantiles = _curves.usual_levels(
            first, metric, min(x.runs for x in named.values())
        )
    by_name = {
        name: _curves.of(results, metric, quantiles, mean, confidence)
        for name, results in named.items()
    }
    limit = None if bound is None else bound_values(first, bound)
    ax = _drawing.axes(ax)
    statistics = list(next(iter(by_name.values())))
    drawn = len(ax.lines)
    if isinstance(source, Comparison):
        for name, curves in by_name.items():
            _drawing.several(ax, first.steps, curves, name)
    else:
        for name, interval in by_name[""].items():
            is_alone = label and len(statistics) == 1
            _drawing.band(
                ax,
                first.steps,
                interval,
                str(label) if is_alone else _named(label, name),
            )
    if isinstance(source, BoundsReport):
        _draw_bounds(ax, source, metric)
    if limit is not None:
        # Beside the lines of several calls, a bound takes the color of its own.
        color = ax.lines[drawn].get_color() if label else "k"
        name = _named(label, "bound")
        _draw_bound(ax, first.steps, limit, name, color=color, linestyle="-.")
    title = _title_of_all(source) if isinstance(source, Comparison) else _title(first)
    y_label = _drawing.metric_in_words(first.settings, metric)
    if len(statistics) == 1:
        y_label += f", {statistics[0]}"
    _drawing.fit_x(ax, np.concatenate([np.ravel(x.get_xdata()) for x in ax.lines]))
    _drawing.finish(ax, "steps", y_label, title)
    if is_report:
        _break_the_widest_gap(ax)
    return ax


def _mark_blind_spot(ax: "Axes", chance: float) -> None:
    label = f"blind spot, {_table.number(chance, 2)}"
    if not any(line.get_label() == label for line in ax.lines):
        ax.axvline(-np.log10(chance), color="gray", linestyle=":", label=label)


def _draw_open_part(ax: "Axes", tail: Tail, confidence: float, color: Any) -> None:
    """Draws the one finite confidence limit, where the interval has no other end."""
    if tail.reached <= tail.settings["delta"]:
        return
    deltas = np.geomspace(tail.reached, tail.settings["delta"], 50)
    _, lower, upper = tail_quantiles(tail, deltas.tolist(), confidence)
    limit = upper if "higher_is_better" in tail.settings else lower
    ax.plot(-np.log10(deltas), limit, color=color, linestyle="-.")
    label = "at least this bad"
    if not any(line.get_label() == label for line in ax.lines):
        ax.plot([], [], color="gray", linestyle="-.", label=label)


def plot_tail(
    source: Results | BoundsReport | Comparison | Tail,
    metric: str | None = None,
    *,
    confidence: float = 0.95,
    label: str | None = None,
    ax: "Axes | None" = None,
) -> "Axes":
    """Draws a metric's 1 - delta quantile against the tail probability delta.

    The quantiles are those at the last horizon, with confidence intervals as bands. For
    a metric marked `higher_is_better`, the lower tail is drawn.

    Delta ranges from one half down to 10 / runs, or for the result of `rare_tail`, down
    to its delta. Beyond `Tail.reached`, only the one finite confidence limit is drawn.
    The x axis has labels such as "1 in 100", and its coordinate is log10(1 / delta).

    Args:
        source: What `simulate`, `check_bounds`, `compare` or `rare_tail` returned.
        metric: The name of the metric. It is required, except for the result of
            `rare_tail`, which has only one.
        confidence: The confidence level of the bands.
        label: A name for the legend, to tell several results apart.
        ax: The matplotlib `Axes` to draw on. By default, a new figure is made.

    Returns:
        The `Axes` that was drawn on.
    """
    confidence = _validate.probability("confidence", confidence)
    if isinstance(source, Comparison):
        ax = _drawing.axes(ax)
        for name in source:
            plot_tail(
                source[name],
                metric,
                confidence=confidence,
                label=_named(label, name),
                ax=ax,
            )
        ax.title.set_text(_table.printable(_title_of_all(source)))
        return ax
    settings: Settings
    if isinstance(source, Tail):
        settings = source.settings
        own = source.settings["metric"]
        if metric not in (None, own):
            raise ValueError(f"The tail is of {own!r}, not of {metric!r}.")
        metric = own
        steps = settings["steps"]
        title = settings["problem"]["name"]
        is_lower = "higher_is_better" in settings
        deltas = np.geomspace(0.5, source.reached, 50)
        interval = tail_quantiles(source, deltas.tolist(), confidence)
    else:
        results = source.results if isinstance(source, BoundsReport) else source
        settings = results.settings
        steps = results.steps[-1]
        title = _title(results)
        samples = np.sort(results[str(metric)][:, -1:], axis=0)
        deltas = np.geomspace(0.5, min(10 / results.runs, 0.25), 25)
        is_lower = metric in results.higher_is_better
        levels = deltas if is_lower else 1 - deltas
        ends = [intervals.quantile(samples, q, confidence) for q in levels]
        interval = Interval(*np.concatenate(ends, axis=1))
    ax = _drawing.axes(ax)
    label = label or f"after {steps:,} steps"
    color = _drawing.band(ax, -np.log10(deltas), interval, label, marker="")
    if isinstance(source, Tail):
        _draw_open_part(ax, source, confidence, color)
        _mark_blind_spot(ax, source.blind_spot)
    _drawing.as_rarity(ax)
    name = _drawing.metric_in_words(settings, str(metric))
    y_label = f"{name}, this {'low' if is_lower else 'high'} or worse"
    return _drawing.finish(ax, "share of the runs", y_label, title)


def plot_lemmas(names: Sequence[str], tightest: Sequence[float], ax: "Axes") -> "Axes":
    """Draws how close each inequality came to failing, for the page."""
    ratios = np.asarray(tightest)
    is_shown = (ratios > 0) & np.isfinite(ratios)
    colors = np.where(ratios > 1, "C3", "C0")
    rows = np.arange(len(names))
    ax.scatter(ratios[is_shown], rows[is_shown], color=colors[is_shown], zorder=3)
    for row in rows[~is_shown]:
        text = "infinite" if ratios[row] > 0 else "never positive"
        at_the_left: Any = {"transform": ax.get_yaxis_transform(), "va": "center"}
        ax.text(0.01, row, text, color=colors[row], fontsize="x-small", **at_the_left)
    ax.axvline(1, color="black", linestyle="--")
    ax.set_yticks(rows, names)
    ax.set(xscale="log", xlabel="largest ratio of left side to right side")
    ax.invert_yaxis()
    ax.tick_params("y", labelsize=min(10, 220 / len(names)))
    ax.grid(True, alpha=0.3)
    return ax


def _others(ax: "Axes", results: Results, metric: str) -> None:
    ends = (intervals.quantile(results[metric], q, 0.95).value for q in (0.01, 0.99))
    band = Interval(intervals.middle(results[metric]), *ends)
    label = f"{results.runs:,} runs: median, 1% to 99%"
    _drawing.band(ax, results.steps, band, label, color="C0")


def plot_replay(
    run: Step,
    results: Results,
    *,
    label: str = "this run",
    axes: "Sequence[Axes] | None" = None,
) -> "Sequence[Axes]":
    """Draws the loss and the step size of one replayed run against those of all runs.

    Each of the two panels shows the run as a line, over the median of all runs and a
    band from their 1% to their 99% quantile. The step size is |w_{t+1} - w_t| / |g_t|,
    which is defined for any optimizer. A `Loop` does not expose its gradients, so it
    gets only the panel of the loss.

    Args:
        run: What `replay` returned.
        results: What `simulate` returned. The bands come from its metrics `final_loss`
            and `step_size`. If one of them was not measured, its panel has no band.
        label: The name of the run in the legend.
        axes: Two matplotlib `Axes` to draw on, or one for a `Loop`. By default, a new
            figure is made.

    Returns:
        The sequence of `Axes` that were drawn on.

    Raises:
        ValueError: If `run` or `results` has the wrong type, the `Loop` has no loss, or
            `axes` is too short.
    """
    if not isinstance(run, Step) or not isinstance(results, Results):
        raise ValueError(
            "run must come from replay, and results from simulate, got "
            f"{type(run).__name__} and {type(results).__name__}."
        )
    if run.loss is None:
        raise ValueError("The loop has no loss to draw. Pass Loop(..., loss=...).")
    # Step t sees the loss after t - 1 steps.
    lines: dict[str, Any] = {
        "final_loss": (run.t[run.t > 1] - 1, run.loss[run.t > 1], "loss")
    }
    if run.step_size is not None:
        is_known = ~np.isnan(run.step_size)
        lines["step_size"] = run.t[is_known], run.step_size[is_known], "step size"
    if axes is None:
        _extras.require("plot", "Plotting", "matplotlib")
        from matplotlib import pyplot

        count = len(lines)
        figure = pyplot.figure(figsize=(4.75 * count, 3.8), layout="constrained")
        axes = cast(Any, figure.subplots(1, count, squeeze=False)[0])
    if len(axes) < len(lines):
        raise ValueError(f"axes must hold {len(lines)} Axes, got {len(axes)}.")
    for ax, (metric, (steps, values, name)) in zip(axes, lines.items(), strict=False):
        title = results.settings["problem"]["name"]
        if metric in results:
            _others(ax, results, metric)
        else:
            title = f"For a band, simulate with the metric {metric}"
        line = Interval(*[values.astype(np.float64)] * 3)
        _drawing.band(ax, steps, line, label, color="C3", marker="")
        _drawing.fit_x(ax, np.union1d(steps, results.steps))
        _drawing.finish(ax, "steps taken", name, title)
    return axes
