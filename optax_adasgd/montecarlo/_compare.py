"""`compare`: several optimizers on the same noise."""

from collections.abc import Iterable, Mapping
from typing import Any, TypeAlias

from numpy.typing import ArrayLike

from optax_adasgd import checkpoints, engine
from optax_adasgd.montecarlo import _sameness
from optax_adasgd.montecarlo._arguments import (
    Optimizer,
    check_optimizer,
    checked_metrics,
    gets_keys,
    warn_of_default_metrics,
)
from optax_adasgd.montecarlo._driver import Points, drive
from optax_adasgd.oracles import Oracle
from optax_adasgd.problems import Loop, Problem
from optax_adasgd.results import Comparison, files
from optax_adasgd.runs import Metrics, maker

_Optimizers: TypeAlias = Mapping[str, Optimizer] | Iterable[tuple[str, Optimizer]]


def _by_name(optimizers: Any, problem: Problem | Loop) -> dict[str, Optimizer]:
    """Returns the `optimizers` argument as a dict, or refuses it."""
    try:
        items = optimizers.items() if isinstance(optimizers, Mapping) else optimizers
        pairs = [(name, optimizer) for name, optimizer in items]
    except (TypeError, ValueError):
        pairs = []
    if len(pairs) < 2 or not all(isinstance(name, str) and name for name, _ in pairs):
        raise ValueError(
            "optimizers must give at least two optimizers a name each, as in "
            "{'adasgd': adasgd(1.0), 'adam': optax.adam(0.01)}."
        )
    named = {}
    for name, optimizer in pairs:
        if name in named:
            raise ValueError(
                f"optimizers must have distinct names, got {name!r} twice."
            )
        check_optimizer(f"optimizers[{name!r}]", optimizer, problem)
        named[name] = optimizer
    return named


@engine.distributed.failing_together
def compare(
    problem: Problem | Loop,
    optimizers: _Optimizers,
    oracle: Oracle,
    *,
    runs: int,
    steps: int,
    seed: int = 0,
    metrics: Metrics = None,
    record_at: ArrayLike | None = None,
    first_run: int = 0,
    checkpoint: files.PathLike | None = None,
    progress: engine.Progress = None,
) -> Comparison:
    """Runs `simulate` for each optimizer, from the same starts and on the same noise.

    `optimizers` is a dict of at least two, or a list of (name, optimizer) pairs.
    `checkpoint` is a folder, which gets one file for each; another may be added later.
    The other arguments are those of `simulate`.

    Examples:
        >>> import optax, optax_adasgd as oa
        >>> both = oa.compare(
        ...     oa.problems.quadratic([1.0], [1.0]),
        ...     {"adasgd": oa.adasgd(3.0), "sgd": optax.sgd(3.0)},
        ...     oa.oracles.signs(0.1), runs=100, steps=50, metrics="final_loss",
        ... )
        >>> print(both.wins("adasgd", "sgd", "final_loss").value[-1])
        1.0
    """
    request = engine.Request.checked(runs, steps, seed, first_run, record_at)
    named = _by_name(optimizers, problem)
    resolved = checked_metrics(problem, oracle, metrics)
    if metrics is None:
        warn_of_default_metrics(
            problem, oracle, len(named) * request.runs * request.steps
        )
    names, make_run = list(named), maker(problem, oracle, resolved)
    labels = [{"optimizer": name} for name in names]
    each = [engine.Point(make_run, optimizer) for optimizer in named.values()]
    points = Points.of(each, labels, gets_keys=gets_keys(problem))
    folder = checkpoints.Folder(
        checkpoint, "optimizer", lambda i, stored: stored.get("optimizer") == names[i]
    )
    jobs = drive(points, request, checkpoint=folder, progress=progress)
    results = [job.results() for job in jobs]
    if _sameness.are_all_alike(results):
        _sameness.warn_of_alike("optimizers")
    return Comparison(dict(zip(names, results, strict=True)))
