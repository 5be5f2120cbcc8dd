"""Checks of the arguments that the verbs share."""

from optax_adasgd import _warn, engine, oracles, problems, tracing, trajectories
from optax_adasgd.problems import Loop, Problem

# The default metrics get a warning if they read so many times the rows that the steps
# do, and take so many multiply-adds for their losses: a few seconds on two cores.
_MANY_BATCHES, _MUCH_WORK = 10, 2e10


def check_optimizer(name: str, optimizer: object) -> None:
    """Refuses anything that is not an Optax transformation."""
    if not all(callable(getattr(optimizer, f, None)) for f in ("init", "update")):
        raise ValueError(
            f"{name} must be an Optax transformation, such as adasgd(1.0), "
            f"got {optimizer!r}."
        )


def check_oracle(problem: Problem | Loop, oracle: oracles.Oracle) -> None:
    """Refuses a problem or a loop that cannot run with this oracle."""
    if isinstance(problem, Loop):
        oracles.check_for_loop(problem, oracle)
    else:
        oracles.check_pair(problem, oracle)


def checked_metrics(
    problem: Problem | Loop, oracle: oracles.Oracle, metrics: trajectories.Metrics
) -> dict[str, engine.Metric]:
    """The metrics by name, for a problem and an oracle that can run together."""
    check_oracle(problem, oracle)
    return trajectories.resolve_metrics(metrics, problem)


def one_metric(
    problem: Problem | Loop, oracle: oracles.Oracle, metric: trajectories.Metrics
) -> dict[str, engine.Metric]:
    """As `checked_metrics`, where there is no default."""
    if metric is None or (isinstance(metric, list | tuple | dict) and not metric):
        raise ValueError(
            f'metric must be one metric, such as "final_loss", got {metric!r}.'
        )
    return checked_metrics(problem, oracle, metric)


def warn_of_default_metrics(
    problem: Problem | Loop, oracle: oracles.Oracle, all_steps: int
) -> None:
    """Says so if they take far longer than the steps of all runs together."""
    if isinstance(problem, Loop):
        return
    metrics, rows = (
        trajectories.resolve_metrics(None, problem),
        problems.rows_of(problem),
    )
    costly = [
        name for name, each in metrics.items() if trajectories.may_read_truth(each)
    ]
    if not (costly and rows and isinstance(oracle, oracles.Batches)):
        return
    batches = rows.count // oracle.batch_size
    if batches < _MANY_BATCHES:
        return
    graph = tracing.trace_now(
        lambda model: rows.batch_loss(model, None), problems.shapes_of(problem)
    )
    if all_steps * tracing.work(graph) >= _MUCH_WORK:
        _warn.warn(
            f"By default this measures {' and '.join(costly)}, at the cost of a pass "
            f"over all {rows.count:,} rows at every step: {batches:,} times the rows "
            "of "
            'a batch. Pass metrics="final_loss" to spare it, or name the metrics that '
            "you want to silence this."
        )
