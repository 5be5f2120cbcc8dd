"""`sweep`: the same runs at every point of a grid of hyperparameters."""

import dataclasses
import functools
from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from typing import Any

import optax
from numpy.typing import ArrayLike

from optax_adasgd import engine, tracing
from optax_adasgd.engine import Extent, Job, Trajectory
from optax_adasgd.montecarlo import _grid
from optax_adasgd.montecarlo._arguments import (
    check_optimizer,
    checked_metrics,
    warn_of_default_metrics,
)
from optax_adasgd.oracles import Oracle
from optax_adasgd.problems import Problem
from optax_adasgd.results import Sweep, files


def _plans(
    make_optimizer: Callable[..., optax.GradientTransformation],
    points: Sequence[dict[str, Any]],
    trajectories: Sequence[Trajectory],
) -> Iterator[tuple[engine.Plan, dict[str, float]]]:
    """Each point's plan, and the numbers that it gets at run time."""
    pool = tracing.Pool()
    shared: dict[Hashable, engine.Plan | None] = {}
    for point, concrete in zip(points, trajectories, strict=True):
        traced = {name: float(v) for name, v in point.items() if _grid.is_number(v)}
        fixed = {name: v for name, v in point.items() if name not in traced}
        key = tuple(traced), tuple((name, id(v)) for name, v in fixed.items())
        if key not in shared:
            make = functools.partial(make_optimizer, **fixed)
            try:
                trajectory = dataclasses.replace(concrete, optimizer=make)
                shared[key] = engine.Plan(trajectory, pool, traced)
            # JAX's errors for a needed concrete value are all of these kinds. Any other
            # cause raises again in the second attempt.
            except (TypeError, IndexError, ValueError):
                shared[key] = None
        plan = shared[key]
        yield (plan, traced) if plan else (engine.Plan(concrete, pool), {})


def sweep(
    problem: Problem,
    make_optimizer: Callable[..., optax.GradientTransformation],
    oracle: Oracle,
    grid: _grid.Grid,
    *,
    runs: int,
    steps: int,
    seed: int = 0,
    metrics: engine.Metrics = None,
    record_at: ArrayLike | None = None,
    first_run: int = 0,
    checkpoint: files.PathLike | None = None,
    progress: engine.Progress = None,
) -> Sweep:
    """`simulate` at each point of a grid, on the same noise, with one compilation.

    Numbers reach `make_optimizer` as traced floats. Each distinct choice of the other
    values, such as flags, costs a compilation. So does each point if `make_optimizer`
    needs concrete numbers, as it does to branch on one.

    Args:
        problem: As for `simulate`.
        make_optimizer: Called as `make_optimizer(**point)`; `adasgd` itself will do.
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

    Examples:
        >>> import optax_adasgd as oa
        >>> swept = oa.sweep(
        ...     oa.problems.quadratic([1.0], [1.0]), oa.adasgd, oa.oracles.exact(),
        ...     {"learning_rate": [0.5, 1.0]}, runs=1, steps=1, metrics="final_loss",
        ... )
        >>> print(f"{swept.at(learning_rate=0.5)['final_loss'][0, -1]:.3f}")
        0.125
    """
    extent = Extent.checked(runs, steps, seed, first_run, record_at)
    resolved = checked_metrics(problem, oracle, metrics)
    if not callable(make_optimizer):
        raise ValueError(
            "make_optimizer must be a function of a point, such as adasgd, "
            f"got {make_optimizer!r}."
        )
    points = _grid.points_of(grid)
    optimizers = []
    for point in points:  # With concrete numbers, so that they are checked.
        try:
            optimizers.append(make_optimizer(**point))
        except TypeError as error:
            raise ValueError(
                f"make_optimizer does not take {point}: {error}"
            ) from error
        check_optimizer("The result of make_optimizer", optimizers[-1])

    if metrics is None:
        warn_of_default_metrics(
            problem, oracle, len(points) * extent.runs * extent.steps
        )
    trajectories = [Trajectory(problem, each, oracle, resolved) for each in optimizers]
    records = _grid.records(points)
    jobs = [
        Job(plan, extent, traced, {"point": record}, len(points))
        for (plan, traced), record in zip(
            _plans(make_optimizer, points, trajectories), records, strict=True
        )
    ]

    def is_meant(index: int, stored: Mapping[str, Any]) -> bool:
        if "digest" in stored:
            return bool(stored.get("point") == records[index])
        return bool(stored.get("point") == _grid.record_of_release_0_1(points[index]))

    digests = [job.settings["digest"] for job in jobs]
    paths = engine.checkpoints_in(checkpoint, "point", digests, is_meant)
    return Sweep(tuple(points), tuple(engine.run_all(jobs, paths, progress)))
