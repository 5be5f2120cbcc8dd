"""Checks that the verbs (`simulate`, `sweep` and so on) share, and their warnings."""

from collections.abc import Mapping, Sequence
from typing import Any, TypeAlias

import jax
import numpy as np
import optax

from optax_adasgd import _engine, _validate, _warn, oracles, problems
from optax_adasgd._engine.runs import Metric, Metrics, may_read_truth, resolve_metrics
from optax_adasgd._jaxpr import multiply_adds, trace_now
from optax_adasgd.problems import Loop, Problem
from optax_adasgd.results import Results, names_in

# The default metrics get a warning if they read so many times the rows that the steps
# do, and take so many multiply-adds for their losses: a few seconds on two cores.
_MANY_BATCHES = 10
_MUCH_WORK = 2e10


# What a verb takes as its optimizer. All but the first are for a `Loop` alone.
Optimizer: TypeAlias = (
    optax.GradientTransformation | Mapping[str, Any] | Sequence[Any] | None
)


def check_optimizer(
    name: str, optimizer: object, problem: Problem | Loop | None
) -> None:
    """Refuses all but an Optax transformation, or for a loop any pytree of them.

    With no problem yet, it refuses only what neither kind takes.
    """
    is_one = _validate.is_transformation
    if is_one(optimizer):
        return
    rule = f"{name} must be an Optax transformation, such as adasgd(1.0)"
    if not isinstance(problem, Loop | None):
        raise ValueError(f"{rule}, got {optimizer!r:.100}.")
    for path, leaf in jax.tree.leaves_with_path(optimizer, is_leaf=is_one):
        if not is_one(leaf):
            where = f" at {jax.tree_util.keystr(path)}" if path else ""
            raise ValueError(
                f"{rule}, a dict or a tuple of them, or None, got {leaf!r:.60}{where}."
            )


def check_oracle(problem: Problem | Loop, oracle: oracles.Oracle) -> None:
    """Refuses a problem or a loop that cannot run with this oracle."""
    if isinstance(problem, Loop):
        oracles.check_for_loop(problem, oracle)
    else:
        oracles.check_pair(problem, oracle)


def gets_keys(problem: Problem | Loop) -> bool:
    """Whether any of the user's functions gets a key, and so should tell runs apart."""
    return (
        isinstance(problem, Loop)
        or problems.has_random_start(problem)
        or problems.trains_apart(problem)
    )


def one_column(traced: _engine.Traced) -> str:
    """Returns the name of a trace's one result, and refuses a metric with several."""
    if len(traced.columns) != 1:
        raise ValueError(
            f"metric must give one number, but has the columns {list(traced.columns)}. "
            "Choose one."
        )
    return next(iter(traced.columns))


def checked_metrics(
    problem: Problem | Loop, oracle: oracles.Oracle, metrics: Metrics
) -> dict[str, Metric]:
    """Returns the metrics by name, if the problem and the oracle can run together."""
    check_oracle(problem, oracle)
    return resolve_metrics(metrics, problem)


def one_metric(
    problem: Problem | Loop, oracle: oracles.Oracle, metric: Metrics
) -> dict[str, Metric]:
    """Returns what `checked_metrics` does, for a verb that has no default metric."""
    if metric is None or (isinstance(metric, list | tuple | dict) and not metric):
        raise ValueError(
            f'metric must be one metric, such as "final_loss", got {metric!r}.'
        )
    return checked_metrics(problem, oracle, metric)


def warn_of_default_metrics(
    problem: Problem | Loop, oracle: oracles.Oracle, all_steps: int
) -> None:
    """Warns if a problem's default metrics take far longer than its steps."""
    if isinstance(problem, Loop):
        return
    metrics = resolve_metrics(None, problem)
    rows = problems.rows_of(problem)
    costly = [name for name, each in metrics.items() if may_read_truth(each)]
    if not (costly and rows and isinstance(oracle, oracles.Batches)):
        return
    batches = rows.count // oracle.batch_size
    if batches < _MANY_BATCHES:
        return
    graph = trace_now(
        lambda model: rows.batch_loss(model, None), problems.shapes_of(problem)
    )
    if all_steps * multiply_adds(graph) >= _MUCH_WORK:
        _warn.warn(
            f"The default metrics include {' and '.join(costly)}. That takes a pass "
            f"over all {rows.count:,} rows at every step, which is {batches:,} times "
            'the size of a batch. Pass metrics="final_loss" to avoid the cost. Any '
            "explicit choice of metrics silences this warning."
        )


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
    idle = [name for name in names if _is_idle(name, records, identities)]
    if idle:
        _warn.warn(
            f"Nothing depends on {' or '.join(idle)}: grid points that differ only in "
            "it give identical results. Check that the function that makes the "
            "optimizer, problem or oracle uses that hyperparameter. To vary the batch "
            "size, pass a function such as oracles.minibatch as the oracle."
        )
    return idle
