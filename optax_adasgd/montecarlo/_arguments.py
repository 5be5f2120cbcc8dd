"""Checks of the arguments that the verbs share."""

import warnings

from optax_adasgd import engine, oracles, problems

# From so many rows, and so many batches of them, the default metrics get a warning.
_MANY_ROWS, _MANY_BATCHES = 5000, 50


def check_optimizer(name: str, optimizer: object) -> None:
    """Refuses anything that is not an Optax transformation."""
    if not all(callable(getattr(optimizer, f, None)) for f in ("init", "update")):
        raise ValueError(
            f"{name} must be an Optax transformation, such as adasgd(1.0), "
            f"got {optimizer!r}."
        )


def checked_metrics(
    problem: problems.Problem, oracle: oracles.Oracle, metrics: engine.Metrics
) -> dict[str, engine.Metric]:
    """The metrics by name, for a problem and an oracle that can run together."""
    oracles.check_pair(problem, oracle)
    resolved, rows = engine.resolve_metrics(metrics, problem), problems.rows_of(problem)
    costly = [name for name, each in resolved.items() if engine.may_read_truth(each)]
    if metrics is None and costly and rows and isinstance(oracle, oracles.Batches):
        batches = rows.count // oracle.batch_size
        if rows.count >= _MANY_ROWS and batches >= _MANY_BATCHES:
            warnings.warn(
                f"By default this measures {' and '.join(costly)}, at the cost of a "
                f"pass over all {rows.count:,} rows at every step: {batches:,} times "
                'the rows of a batch. Pass metrics="final_loss" to spare it, or name '
                "the metrics that you want to silence this.",
                stacklevel=3,
            )
    return resolved
