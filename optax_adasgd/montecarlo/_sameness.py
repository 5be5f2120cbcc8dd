"""Warnings for runs or points that are all the same, which is seldom what was meant."""

from collections.abc import Sequence

import numpy as np

from optax_adasgd import _warn, engine, problems
from optax_adasgd.problems import Loop, Problem
from optax_adasgd.results import Results


def warn_of_identical_runs(
    problem: Problem | Loop, plans: Sequence[engine.Plan], runs: int
) -> None:
    """Warns if the user's functions get a key for each run, and no result uses it."""
    gets_keys = (
        isinstance(problem, Loop)
        or problems.has_random_start(problem)
        or problems.trains_apart(problem)
    )
    if runs > 1 and gets_keys and all(plan.has_identical_runs for plan in plans):
        _warn.warn(
            f"All {runs:,} runs are copies of one run, since no result depends on a "
            "run's keys or batches. Draw from the key that init and the step get, and "
            "not from a fixed one such as PRNGKey(0). If nothing is random, pass "
            "runs=1."
        )


def are_all_alike(found: Sequence[Results]) -> bool:
    """Whether several jobs gave the same runs, other than by all diverging."""
    first, *others = found
    if not others or not any(np.isfinite(first[name]).any() for name in first):
        return False
    return all(
        other.metrics == first.metrics
        and all(np.array_equal(other[name], first[name]) for name in first)
        for other in others
    )


def warn_of_alike(what: str) -> None:
    """The warning for `are_all_alike`. `what` is a plural, such as "points"."""
    _warn.warn(
        f"All {what} gave the same runs, so none is better than another. Check that "
        "their optimizers differ, and that the step uses the optimizer that it is "
        "given, and not one of its own."
    )
