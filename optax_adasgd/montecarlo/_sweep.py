"""`sweep`: the same runs at every point of a grid of hyperparameters."""

import dataclasses
import functools
import itertools
import numbers
from collections.abc import Callable, Iterable, Mapping
from typing import Any, TypeAlias

import jax
import numpy as np
import optax
from numpy.typing import ArrayLike

from optax_adasgd import engine
from optax_adasgd.engine import Extent, Job, Trajectory
from optax_adasgd.montecarlo._simulate import check_optimizer
from optax_adasgd.oracles import Oracle, check_pair
from optax_adasgd.problems import Problem
from optax_adasgd.results import Sweep, files

_Grid: TypeAlias = Mapping[str, Iterable[Any]] | Iterable[Mapping[str, Any]]


def _points(grid: _Grid) -> list[dict[str, Any]]:
    """The grid's points, with NumPy's and JAX's scalars as Python's."""
    points: list[Any] = []
    if isinstance(grid, Mapping):
        for name, values in grid.items():
            if isinstance(values, str) or not np.iterable(values):
                raise ValueError(
                    f"grid[{name!r}] must be a list of values, got {values!r}."
                )
        points = [
            dict(zip(grid, p, strict=True)) for p in itertools.product(*grid.values())
        ]
    elif isinstance(grid, Iterable):
        points = list(grid)
    if not points or not all(isinstance(p, Mapping) and p for p in points):
        raise ValueError(
            "grid must be a dict of non-empty lists, such as "
            f"{{'learning_rate': [0.1, 1.0]}}, or a list of points, got {grid!r}."
        )

    def plain(value: Any) -> Any:
        is_array = isinstance(value, np.generic | np.ndarray | jax.Array)
        return value.item() if is_array and value.ndim == 0 else value

    return [{name: plain(value) for name, value in point.items()} for point in points]


def _is_number(value: Any) -> bool:
    return isinstance(value, numbers.Real) and not isinstance(value, bool)


def _for_the_record(value: Any) -> Any:
    if isinstance(value, int | float | str | None):
        return value
    return getattr(value, "__name__", type(value).__name__)


def sweep(
    problem: Problem,
    make_optimizer: Callable[..., optax.GradientTransformation],
    oracle: Oracle,
    grid: _Grid,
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
        checkpoint: A folder, which gets one checkpoint file for each point.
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
    check_pair(problem, oracle)
    if not callable(make_optimizer):
        raise ValueError(
            "make_optimizer must be a function of a point, such as adasgd, "
            f"got {make_optimizer!r}."
        )
    resolved, points = engine.resolve_metrics(metrics, problem), _points(grid)
    optimizers = []
    for point in points:  # With concrete numbers, so that they are checked.
        try:
            optimizers.append(make_optimizer(**point))
        except TypeError as error:
            raise ValueError(
                f"make_optimizer does not take {point}: {error}"
            ) from error
        check_optimizer("The result of make_optimizer", optimizers[-1])

    def job(point: dict[str, Any], concrete: optax.GradientTransformation) -> Job:
        traced = {name: float(v) for name, v in point.items() if _is_number(v)}
        fixed = {name: v for name, v in point.items() if name not in traced}
        record = {name: _for_the_record(value) for name, value in point.items()}
        make = functools.partial(make_optimizer, **fixed)
        trajectory = Trajectory(problem, make, oracle, resolved)
        try:
            return Job(trajectory, extent, traced, record, len(points))
        # JAX's errors for a needed concrete value are all of these kinds. Any other
        # cause raises again in the second attempt.
        except (TypeError, IndexError, ValueError):
            trajectory = dataclasses.replace(trajectory, optimizer=concrete)
            return Job(trajectory, extent, None, record, len(points))

    jobs = list(map(job, points, optimizers))
    folder = None if checkpoint is None else files.as_path("checkpoint", checkpoint)
    if folder is not None:
        engine.from_leader(lambda: files.make_folder(folder))
    for index, each in enumerate(jobs):
        each.prepare(folder and folder / f"point-{index}.npz")
    with engine.reporting(progress) as report:
        results = [
            each.run(engine.part_of(report, index, len(jobs)))
            for index, each in enumerate(jobs)
        ]
    return Sweep(tuple(points), tuple(results))
