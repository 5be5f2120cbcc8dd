"""`sweep`: the same runs at every point of a grid of hyperparameters."""

import functools
from collections.abc import Callable

from numpy.typing import ArrayLike

from optax_adasgd import _validate, engine
from optax_adasgd.engine import Request
from optax_adasgd.montecarlo import _grid, _sameness
from optax_adasgd.montecarlo._arguments import (
    Optimizer,
    checked_metrics,
    warn_of_default_metrics,
)
from optax_adasgd.montecarlo._grid_points import Arguments, GridPoints
from optax_adasgd.oracles import Oracle
from optax_adasgd.problems import Loop, Problem
from optax_adasgd.results import Sweep, files
from optax_adasgd.runs import Metrics


@engine.distributed.failing_together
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
    progress: engine.Progress = None,
) -> Sweep:
    """Runs `simulate` at each point of a grid, on the same noise.

    The problem, the optimizer, the oracle, `steps` and `record_at` may each be a fixed
    value, or a function of the grid's names. Each function gets the names that its
    signature lists. One with `**kwargs` also gets those that no other lists. The
    functions should be pure.

    Points that differ only in the optimizer's numeric hyperparameters are compiled once
    and run together. Any other difference costs a compilation, but for one in `steps`
    or in the entries of the data.

    Args:
        problem: As for `simulate`, or a function that returns one. That is called once
            for each distinct setting. Equal data are stored once.
        make_optimizer: An optimizer, or a function that returns one; `adasgd` itself
            will do. That may be called more than once for a point.
        oracle: As for `simulate`, or a function such as `oracles.minibatch`. That is
            called once for each distinct setting.
        grid: A dict of lists, for all their combinations, or a list of dicts.
        runs: As for `simulate`, at each point.
        steps: As for `simulate`, or a function that returns them.
        seed: As for `simulate`.
        metrics: As for `simulate`.
        record_at: As for `simulate`, or a function that returns the horizons.
        first_run: As for `simulate`.
        checkpoint: A folder, which gets one checkpoint file for each point. A point
            finds its file again if the grid grows or is reordered.
        progress: As for `simulate`, over the whole grid.

    Returns:
        The points, and for each the `Results` that `simulate` would give.

    Raises:
        ValueError: For a name that no function takes, a function that lacks an
            argument, or one that returns the wrong kind of thing.

    Warns:
        UserWarning: If all points give the same runs, or nothing depends on a name.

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
    traced = on_grid.trace(functools.partial(checked_metrics, metrics=metrics))
    if metrics is None:
        all_steps = sum(runs * request.steps for request in on_grid.requests)
        warn_of_default_metrics(on_grid.problem(0), on_grid.oracle(0), all_steps)
    _sameness.warn_of_idle_names(on_grid.records, traced.identities())
    results = traced.run(dict(enumerate(on_grid.requests)), checkpoint, progress)
    if _sameness.are_all_alike(results):
        _sameness.warn_of_alike("points")
    return Sweep(tuple(points), tuple(results))
