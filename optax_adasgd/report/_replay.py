"""One run against all the others."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, cast

import jax
import numpy as np

from optax_adasgd import _extras
from optax_adasgd.report import _drawing
from optax_adasgd.results import Interval, Results, intervals
from optax_adasgd.runs import Step, StepWithLogs, step_size

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def _others(ax: "Axes", results: Results, metric: str) -> None:
    ends = (
        intervals.quantile(results[metric], q, 0.95).value for q in (0.5, 0.01, 0.99)
    )
    label = f"{results.runs:,} runs: median, 1% to 99%"
    _drawing.band(ax, results.steps, Interval(*ends), label, color="C0")


def plot_replay(
    run: Step,
    results: Results,
    *,
    label: str = "this run",
    axes: "Sequence[Axes] | None" = None,
) -> "Sequence[Axes]":
    """Draws the loss and the step size of a replayed run over the bands of all runs.

    The step size is |w_{t+1} - w_t| / |g_t|, which any optimizer has. A loop does
    not show it, and so gets one panel.

    Args:
        run: What `replay` returned.
        results: Those of `simulate`. The bands come from their metrics `final_loss`
            and `step_size`; a panel whose metric they lack has none.
        label: The run's name in the legend.
        axes: Two `Axes` to draw on. By default, a new figure.
    """
    is_replay = isinstance(run, Step | StepWithLogs)
    if not is_replay or not isinstance(results, Results):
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
    if run.stochastic_gradient is not None:
        with jax.debug_nans(False):
            sizes = np.asarray(jax.vmap(step_size)(run))
        lines["step_size"] = run.t, sizes, "step size"
    if axes is None:
        _extras.require("plot", "Plotting", "matplotlib")
        from matplotlib import pyplot

        count = len(lines)
        figure = pyplot.figure(figsize=(4.75 * count, 3.8), layout="constrained")
        axes = cast(Any, figure.subplots(1, count, squeeze=False)[0])
    if len(axes) < len(lines):
        raise ValueError(f"axes must hold {len(lines)} Axes, got {len(axes)}.")
    for ax, (metric, (steps, values, name)) in zip(axes, lines.items(), strict=False):
        ax.set_xscale("log")
        title = results.settings["problem"]["name"]
        if metric in results:
            _others(ax, results, metric)
        else:
            title = f"For a band, simulate with the metric {metric}"
        line = Interval(*[values.astype(np.float64)] * 3)
        _drawing.band(ax, steps, line, label, color="C3", marker="")
        _drawing.finish(ax, "steps taken", name, title)
    return axes
