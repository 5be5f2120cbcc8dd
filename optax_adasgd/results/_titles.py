"""How titles and axes say which steps a metric's value describes.

Most metrics are measured at a horizon. A loop's log is a mean over the steps since the
horizon before, and a title must not pass it off as the value at the last of them.
"""

import itertools
from collections.abc import Mapping, Sequence

from optax_adasgd.results.files import Settings


def is_log(settings: Settings, metric: str) -> bool:
    """Whether a job's settings list the metric among the logs of its step."""
    return metric in settings.get("logs", ())


def first_steps(settings: Settings, horizons: Sequence[int]) -> list[int]:
    """For each horizon, returns the first step that a log's mean covers.

    That is the step after the horizon before, unless the settings name another.
    """
    named = dict(settings.get("first_steps", ()))
    pairs = itertools.pairwise([0, *horizons])
    return [named.get(horizon, before + 1) for before, horizon in pairs]


def steps_covered(
    settings: Settings, metric: str, horizons: Sequence[int]
) -> dict[str, int]:
    """Returns the last horizon as `step`, and for a log its mean's `first_step`."""
    if not is_log(settings, metric):
        return {"step": horizons[-1]}
    first = first_steps(settings, horizons)[-1]
    return {"step": horizons[-1], "first_step": first}


def step_columns(covered: Sequence[Mapping[str, int]]) -> dict[str, list[str]]:
    """Returns a table's columns for these `steps_covered`, by their headings."""
    headings = {"step": "steps"}
    if all("first_step" in each for each in covered):
        headings = {"first_step": "from\nstep", "step": "to\nstep"}
    return {
        heading: [f"{each[key]:,}" for each in covered]
        for key, heading in headings.items()
    }


def after(steps: int) -> str:
    """Returns a horizon for a title, as in "after 1,000 steps"."""
    return f"after {steps:,} step{'' if steps == 1 else 's'}"


def metric_label(settings: Settings, metric: str) -> str:
    """Returns a metric's name for an axis, or for a table of several horizons."""
    return f"{metric} (mean between horizons)" if is_log(settings, metric) else metric


def at_last_horizon(settings: Settings, metric: str, horizons: Sequence[int]) -> str:
    """Returns "loss after 50 steps", or "loss averaged over steps 21 to 50"."""
    if not is_log(settings, metric):
        return f"{metric} {after(horizons[-1])}"
    first = first_steps(settings, horizons)[-1]
    if first == horizons[-1]:
        return f"{metric} at step {first:,}"
    return f"{metric} averaged over steps {first:,} to {horizons[-1]:,}"
