"""What the runs must show before a bound holds, and what shows a premise false."""

from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np

from optax_adasgd import _table
from optax_adasgd._engine import MOST_RUNS
from optax_adasgd.checks._facts import Facts
from optax_adasgd.checks.bounds._tables import BoundCheck
from optax_adasgd.results import Results, intervals

# A loss is trusted to so many machine epsilons of the largest of its size and 1.
_ROUNDING_UNITS = 100


def too_few_runs(
    checks: Sequence[BoundCheck], runs: int, delta: float, confidence: float
) -> str | None:
    """Says why the runs do not confirm these unrefuted bounds; None if they do."""
    worst = max(checks, key=lambda check: check.violations.max())
    at = worst.violations.argmax()
    if worst.exceedance.upper[at] <= delta:
        return None
    above = int(worst.violations[at])
    seen = f"none of {runs:,} runs exceeds a bound"
    if above:
        seen = (
            f"{above:,} of {runs:,} runs exceed the bound on {worst.metric} after "
            f"{worst.steps[at]:,} steps"
        )
    needed = intervals.runs_to_settle(above / runs, delta, confidence)
    advice = "No job can make enough runs to settle it"
    if needed <= MOST_RUNS:
        advice = f"About {needed:,.0f} runs like these would settle it"
    upper = _table.number(worst.exceedance.upper[at], 2)
    return (
        f"{seen}, so the probability of that may be as high as {upper}, and delta is "
        f"{_table.number(delta)}. {advice}"
    )


def _rounding(results: Results, facts: Facts, level: float) -> float:
    """Returns how far rounding can move a loss near `level`."""
    dtypes = map(jnp.dtype, results.settings["dtype"].split(" and "))
    epsilon = max(jnp.finfo(x).eps for x in dtypes if jnp.issubdtype(x, jnp.inexact))
    size = max(abs(level), facts.initial_gap or 0, 1)
    return _ROUNDING_UNITS * float(epsilon) * size


def false_premise(results: Results, facts: Facts) -> str | None:
    """Names a declared constant that the runs contradict, if there is one."""
    minimum = results.settings["problem"]["minimum"]
    losses = [results["final_loss"].min()]
    if minimum is not None and "averaged_gap" in results:
        losses.append(minimum + results["averaged_gap"].min())
    if facts.minimizer_loss is not None:
        losses.append(facts.minimizer_loss)
    lowest = float(np.nanmin(losses))
    floors = {
        "the declared minimum": minimum,
        "the loss at the declared minimizer": facts.minimizer_loss,
    }
    for name, floor in floors.items():
        if floor is not None and lowest < floor - _rounding(results, facts, floor):
            return f"the loss reaches {lowest:.6g}, which is below {name}, {floor:.6g}"

    if facts.smoothness is None or minimum is None or "max_gap" not in results:
        return None
    # A smooth loss has |gradient|^2 <= 2 smoothness gap at every point.
    gaps = results["max_gap"][~results.diverged].astype(float)
    limit = 2 * facts.smoothness * (gaps + _rounding(results, facts, minimum))
    if (results["mean_sq_grad_norm"][~results.diverged] > 1.01 * limit).any():
        return "the gradients are too large for the declared smoothness and minimum"
    return None
