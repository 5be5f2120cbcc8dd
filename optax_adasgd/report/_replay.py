"""One run against all the others."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, cast

import numpy as np

from optax_adasgd import _extras
from optax_adasgd._engine.runs import Step
from optax_adasgd.report import _drawing, _scales
from optax_adasgd.results import Interval, Results, intervals

if TYPE_CHECKING:
    from matplotlib.axes import Axes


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
        _scales.fit_x(ax, np.union1d(steps, results.steps))
        _drawing.finish(ax, "steps taken", name, title)
    return axes
