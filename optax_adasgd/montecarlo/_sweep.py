"""`sweep`: the same runs at every point of a grid of hyperparameters."""

import functools
from collections.abc import Callable

from numpy.typing import ArrayLike

from optax_adasgd import _engine, _validate
from optax_adasgd._engine import Request
from optax_adasgd._engine.runs import Metric, Metrics
from optax_adasgd.montecarlo import _arguments, _grid
from optax_adasgd.montecarlo._arguments import Optimizer
from optax_adasgd.montecarlo._grid_points import Arguments, GridPoints
from optax_adasgd.oracles import Oracle
from optax_adasgd.problems import Loop, Problem
from optax_adasgd.results import Sweep, files


@_engine.distributed.failing_together
@_engine.keeping_interrupts()
def sweep(
    problem: Problem | Loop | Callable[..., Problem | Loop],
    make_optimizer: Optimizer | Callable[..., Optimizer],
    oracle: Oracle | Callable[..., Oracle],
    grid: _grid.Grid,
    *,
    runs: int,
    steps: int | Callable[..., int],
    seed: int = 0,
    metrics: Metrics = None,
    record_at: ArrayLike | Callable[..., ArrayLike] | None = None,
    first_run: int = 0,
    checkpoint: files.PathLike | None = None,
    trust_checkpoint: bool = False,
    keep_models: bool = False,
    progress: _engine.Progress = None,
) -> Sweep:
    """Runs `simulate` at each point of a grid of hyperparameters, on the same noise.

    The problem, the optimizer, the oracle, `steps` and `record_at` may each be a fixed
    value, or a pure function of hyperparameters. Each function is called with the
    hyperparameters that its signature names. A function with `**kwargs` also gets those
    that no other function names. If several functions name a hyperparameter, those
    that have it fixed by `functools.partial` do not get it. If several remain and one
    has a default for it, the call is refused.

    Grid points that differ only in floats, or in the optimizer's integers, are compiled
    once and run together. Any other difference needs another compilation, except one
    in `steps` or in the values of the data.

    Args:
        problem: A `Problem` or a `Loop`, or a function that returns one. The function
            is called once for each distinct setting of its arguments. Equal data are
            stored only once.
        make_optimizer: An Optax transformation, or a function that returns one, such as
            `adasgd` itself. The function may be called more than once for a grid point.
        oracle: The source of randomness in the gradients, or a function that returns
            one, such as `oracles.minibatch`. The function is called once for each
            distinct setting of its arguments, and again for each further problem.
        grid: A dict from hyperparameter names to lists of values, for all their
            combinations, or a list of dicts, one for each grid point.
        runs: The number of runs at each grid point.
        steps: The number of steps in each run, or a function that returns it.
        seed: The random seed of the whole call, an integer >= 0.
        metrics: What to measure: a built-in name such as "final_loss", a function of
            the parameters, a `Metric`, or a list or dict of these. See `simulate` for
            the names and the default.
        record_at: The horizons (the numbers of steps after which each run is measured),
            or a function that returns them. `steps` is always the last. By default they
            are 1, 2, 5, 10, 20 and so on. If `steps` is a function, they are instead
            1%, 2%, 5%, 10%, 20% and 50% of each point's steps, rounded up.
        first_run: The number of the first run. Use it to split the runs over several
            calls.
        checkpoint: The path of a folder, which gets one checkpoint file for each grid
            point. A later call reuses these files, even if the grid has grown or has
            been reordered.
        trust_checkpoint: True to vouch that the checkpoint is this job's, if it cannot
            be proved or tested, as for chaotic training after an upgrade.
        keep_models: True to keep each run's final model, as `Results.models`. With a
            checkpoint, the runs' states are saved too, so that a later call can return
            the models or take more steps.
        progress: True for a progress bar on standard error, or a function that is
            called with the fraction of the work done, from 0 to 1. It covers the whole
            grid.

    Returns:
        A `Sweep` with the grid points, and for each the `Results` that `simulate` would
        give. `Sweep.at` selects the results of one point.

    Raises:
        ValueError: If no function takes one of the grid's names, a function needs an
            argument that the grid lacks, or a function returns the wrong type.

    Warns:
        UserWarning: If all grid points give identical runs, or one of the
            hyperparameters has no effect.

    Examples:
        >>> import optax_adasgd as oa
        >>> swept = oa.sweep(
        ...     oa.problems.quadratic([1.0], [1.0]), oa.adasgd, oa.oracles.exact(),
        ...     {"learning_rate": [0.5, 1.0]}, runs=1, steps=1, metrics="final_loss",
        ... )
        >>> print(f"{swept.at(learning_rate=0.5)['final_loss'][0, -1]:.3f}")
        0.125

        The noise of the oracle, under one optimizer:

        >>> swept = oa.sweep(
        ...     oa.problems.quadratic([1.0], [1.0]), oa.adasgd(1.0), oa.oracles.signs,
        ...     {"sigma0": [0.01, 1.0]}, runs=10, steps=100, metrics="final_loss",
        ... )
        >>> [bool(each.mean("final_loss").value[-1] < 1e-3) for each in swept]
        [True, False]
    """
    runs = _validate.whole("runs", runs)
    points = _grid.points_of(grid, runs)
    on_grid = GridPoints(
        Arguments(problem, make_optimizer, oracle, steps, record_at),
        points,
        lambda steps, at: Request.checked(runs, steps, seed, first_run, at),
    )
    horizons = sum(len(request.horizons) for request in on_grid.requests)
    check_fit = functools.partial(
        _engine.check_results_fit,
        jobs=len(points),
        runs=runs,
        horizons=horizons // len(points),
        arguments="runs, grid, record_at or metrics",
    )

    def resolve(problem: Problem | Loop, oracle: Oracle) -> dict[str, Metric]:
        resolved = _arguments.checked_metrics(problem, oracle, metrics)
        check_fit(columns=len(resolved))  # Now, since tracing a large grid takes long.
        return resolved

    traced = on_grid.trace(resolve, keep_models=keep_models)
    if metrics is None:
        all_steps = sum(runs * request.steps for request in on_grid.requests)
        _arguments.warn_of_default_metrics(
            on_grid.problem(0), on_grid.oracle(0), all_steps
        )
    _arguments.warn_of_idle_names(on_grid.records, traced.identities())
    requests = dict(enumerate(on_grid.requests))
    results = traced.run(requests, checkpoint, trust_checkpoint, progress)
    if _arguments.are_all_alike(results):
        _arguments.warn_of_alike("points")
    return Sweep(tuple(points), tuple(results))
