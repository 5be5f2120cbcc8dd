"""Warnings for runs or points that are all the same, which is seldom what was meant."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from optax_adasgd import _engine, _warn
from optax_adasgd.results import Results, names_in


def warn_of_identical_runs(jobs: Sequence[_engine.Job]) -> None:
    """Warns if the jobs' traces prove that no result depends on a run's keys."""
    are_identical = all("identical_runs" in job.settings for job in jobs)
    if are_identical and jobs[0].request.runs > 1:
        _warn.warn(
            "All runs are copies of one run, because no result depends on a run's "
            "random keys or batches. Use the key that is passed to init and to the "
            "step, not a fixed one such as PRNGKey(0). If the job is meant to be "
            "deterministic, pass runs=1."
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
    """Warns that all of `what`, such as "points", gave the same runs."""
    _warn.warn(
        f"All {what} gave the same runs, so none is better than another. Check that "
        "their settings differ, and that your step uses the optimizer that is passed "
        "to it, not one that it creates or closes over."
    )


def _is_idle(
    name: str, records: Sequence[Mapping[str, Any]], identities: Sequence[Any]
) -> bool:
    """Whether some points differ in this name alone, and all such are the same job."""
    groups: dict[str, dict[str, Any]] = {}
    for record, identity in zip(records, identities, strict=True):
        others = repr([each for each in record.items() if each[0] != name])
        groups.setdefault(others, {})[repr(record.get(name))] = identity
    telling = [group for group in groups.values() if len(group) > 1]
    return bool(telling) and all(len(set(group.values())) == 1 for group in telling)


def warn_of_idle_names(
    records: Sequence[Mapping[str, Any]], identities: Sequence[Any]
) -> list[str]:
    """Warns of the names of a grid that nothing depends on, and returns them.

    If all points are the same job, that is left to `warn_of_alike`.
    """
    if len(set(identities)) == 1:
        return []
    names = names_in(records)
    if idle := [name for name in names if _is_idle(name, records, identities)]:
        _warn.warn(
            f"Nothing depends on {' or '.join(idle)}: grid points that differ only in "
            "it give identical results. Check that the function that makes the "
            "optimizer, problem or oracle uses that hyperparameter. To vary the batch "
            "size, pass a function such as oracles.minibatch as the oracle."
        )
    return idle
