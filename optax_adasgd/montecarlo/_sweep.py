"""`sweep`: the same runs at every point of a grid of hyperparameters."""

from collections.abc import Callable

from numpy.typing import ArrayLike

from optax_adasgd import engine
from optax_adasgd.engine import Request
from optax_adasgd.montecarlo import _grid, _sameness
from optax_adasgd.montecarlo._arguments import (
    Optimizer,
    checked_metrics,
    warn_of_default_metrics,
)
from optax_adasgd.montecarlo._grid_points import GridPoints
from optax_adasgd.oracles import Oracle
from optax_adasgd.problems import Loop, Problem
from optax_adasgd.results import Sweep, files
from optax_adasgd.runs import Metrics


@engine.distributed.failing_together
def sweep(
    problem: Problem | Loop,
    make_optimizer: Callable[..., Optimizer],
    oracle: Oracle,
    grid: _grid.Grid,
    *,
    runs: int,
    steps: int,
    seed: int = 0,
    metrics: Metrics = None,
    record_at: ArrayLike | None = None,
    first_run: int = 0,
    checkpoint: files.PathLike | None = None,
    progress: engine.Progress = None,
) -> Sweep:
    """Runs `simulate` at each point of a grid, on the same noise.

    `make_optimizer` gets each point's own values. Points whose optimizers differ only
    in numbers are compiled once and run together. Any other difference,
    such as a flag makes, costs a compilation.

    Args:
        problem: As for `simulate`.
        make_optimizer: Called as `make_optimizer(**point)`; `adasgd` itself will do.
            It should be pure, and may be called more than once for a point.
        oracle: As for `simulate`.
        grid: A dict of lists, for all their combinations, or a list of dicts.
        runs: As for `simulate`, at each point.
        steps: As for `simulate`.
        seed: As for `simulate`.
        metrics: As for `simulate`.
        record_at: As for `simulate`.
        first_run: As for `simulate`.
        checkpoint: A folder, which gets one checkpoint file for each point. A point
            finds its file again if the grid grows or is reordered.
        progress: As for `simulate`, over the whole grid.

    Returns:
        The points, and for each the `Results` that `simulate` would give.

    Warns:
        UserWarning: If all points give the same runs.

    Examples:
        >>> import optax_adasgd as oa
        >>> swept = oa.sweep(
        ...     oa.problems.quadratic([1.0], [1.0]), oa.adasgd, oa.oracles.exact(),
        ...     {"learning_rate": [0.5, 1.0]}, runs=1, steps=1, metrics="final_loss",
        ... )
        >>> print(f"{swept.at(learning_rate=0.5)['final_loss'][0, -1]:.3f}")
        0.125
    """
    request = Request.checked(runs, steps, seed, first_run, record_at)
    resolved = checked_metrics(problem, oracle, metrics)
    points = _grid.points_of(grid)
    if metrics is None:
        warn_of_default_metrics(
            problem, oracle, len(points) * request.runs * request.steps
        )
    on_grid = GridPoints(problem, make_optimizer, oracle, points, resolved)
    on_grid.check_metrics()
    results = on_grid.run(range(len(points)), request, checkpoint, progress)
    if _sameness.are_all_alike(results):
        _sameness.warn_of_alike("points")
    return Sweep(tuple(points), tuple(results))
