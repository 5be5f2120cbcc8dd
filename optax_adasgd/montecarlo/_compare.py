"""`compare`: several optimizers on the same noise."""

from collections.abc import Iterable, Mapping
from typing import Any, TypeAlias

from numpy.typing import ArrayLike

from optax_adasgd import _engine
from optax_adasgd._engine import checkpoints
from optax_adasgd._engine.runs import Metrics, maker
from optax_adasgd.montecarlo import _arguments
from optax_adasgd.montecarlo._arguments import Optimizer
from optax_adasgd.montecarlo._driver import Points, drive
from optax_adasgd.oracles import Oracle
from optax_adasgd.problems import Loop, Problem
from optax_adasgd.results import Comparison, files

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
        _arguments.check_optimizer(f"optimizers[{name!r}]", optimizer, problem)
        named[name] = optimizer
    return named


@_engine.distributed.failing_together
@_engine.keeping_interrupts()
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
    trust_checkpoint: bool = False,
    keep_models: bool = False,
    progress: _engine.Progress = None,
) -> Comparison:
    """Runs several optimizers from the same starting points and on the same noise.

    Each optimizer gets the runs that `simulate` would give it. Run i has the same
    random draws under every optimizer, so the results can be compared in pairs.

    Args:
        problem: A `Problem` to minimize, or a `Loop` with your own training step.
        optimizers: A dict from names to Optax transformations, or a list of (name,
            optimizer) pairs. There must be at least two.
        oracle: The source of randomness in the gradients, such as
            `oracles.minibatch(8)` or `oracles.gaussian(1.0)`. A `Loop` takes only
            `minibatch`, `epochs` or `exact`.
        runs: The number of runs for each optimizer.
        steps: The number of steps in each run.
        seed: The random seed of the whole call, an integer >= 0.
        metrics: What to measure: a built-in name such as "final_loss", a function of
            the parameters, a `Metric`, or a list or dict of these. See `simulate` for
            the names and the default.
        record_at: The horizons: the numbers of steps after which each run is measured.
            By default 1, 2, 5, 10, 20 and so on. `steps` is always the last.
        first_run: The number of the first run. Use it to split the runs over several
            calls.
        checkpoint: The path of a folder, which gets one checkpoint file for each
            optimizer. Repeating the call resumes the work, and a later call may add
            another optimizer.
        trust_checkpoint: True to vouch that the checkpoint is this job's, if it cannot
            be proved or tested, as for chaotic training after an upgrade.
        keep_models: True to keep each run's final model, as `Results.models`. With a
            checkpoint, the runs' states are saved too, so that a later call can return
            the models or take more steps.
        progress: True for a progress bar on standard error, or a function that is
            called with the fraction of the work done, from 0 to 1.

    Returns:
        A `Comparison`, in which `comparison[name]` is the `Results` of one optimizer.

    Raises:
        ValueError: If an argument is invalid, the results would not fit in memory, or
            the checkpoint cannot be used.

    Warns:
        UserWarning: If all optimizers give identical runs.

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
    request = _engine.Request.checked(runs, steps, seed, first_run, record_at)
    named = _by_name(optimizers, problem)
    resolved = _arguments.checked_metrics(problem, oracle, metrics)
    if metrics is None:
        _arguments.warn_of_default_metrics(
            problem, oracle, len(named) * request.runs * request.steps
        )
    names = list(named)
    make_run = maker(problem, oracle, resolved)
    labels: list[files.Settings] = [{"optimizer": name} for name in names]
    each = [_engine.Point(make_run, optimizer) for optimizer in named.values()]
    points = Points.of(each, labels, gets_keys=_arguments.gets_keys(problem))
    folder = checkpoints.Folder.at(
        checkpoint, "optimizer", lambda i, stored: stored.get("optimizer") == names[i]
    )
    jobs = drive(
        points,
        request,
        checkpoint=folder,
        trust_checkpoint=trust_checkpoint,
        keep_models=keep_models,
        progress=progress,
    )
    results = [job.results() for job in jobs]
    if _arguments.are_all_alike(results):
        _arguments.warn_of_alike("optimizers")
    return Comparison(dict(zip(names, results, strict=True)))
