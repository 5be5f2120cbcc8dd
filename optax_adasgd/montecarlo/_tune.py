"""`tune`: the best point of a grid, by successive halving over runs."""

import dataclasses
import math
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from optax_adasgd import _validate, _warn, engine
from optax_adasgd.montecarlo import _grid, _sameness
from optax_adasgd.montecarlo._arguments import Optimizer, one_column, one_metric
from optax_adasgd.montecarlo._grid_points import GridPoints, optimizer_at
from optax_adasgd.oracles import Oracle
from optax_adasgd.problems import Loop, Problem
from optax_adasgd.results import Tuned, as_losses, edge_message, files, intervals
from optax_adasgd.runs import Metrics

# The first round has this share of the runs, but this many beyond the quantile.
_FIRST_SHARE, _LEAST_BEYOND = 1 / 16, 2
# Added to the seed for the runs that choose. No seed in use is that large.
_OTHER_NOISE = 2**96


class _Round(NamedTuple):
    """A round of halving: so many points get the runs from `first` up to `stop`."""

    points: int
    first: int
    stop: int

    @property
    def work(self) -> int:
        """The number of runs that the round makes."""
        return self.points * (self.stop - self.first)


def _rounds(points: int, runs: int, q: float) -> list[_Round]:
    """Plans the rounds. Each has half the points, and doubles their runs so far."""
    least = round(_LEAST_BEYOND / min(q, 1 - q))
    rounds = [_Round(points, 0, min(runs, max(math.ceil(runs * _FIRST_SHARE), least)))]
    while (last := rounds[-1]).points > 2 and last.stop < runs:
        half = math.ceil(last.points / 2)
        rounds.append(_Round(half, last.stop, min(runs, 2 * last.stop)))
    return rounds


def _standing(losses: NDArray[Any], q: float) -> tuple[float, ...]:
    """Returns a point's sort key: its quantile, its share of inf, then its mean."""
    finite = losses[np.isfinite(losses)].astype(float)
    quantile = intervals.quantile(losses[:, None], q, 0.95).value[0]
    return quantile, np.mean(losses == np.inf), finite.mean() if finite.size else 0


@engine.distributed.failing_together
def tune(
    problem: Problem | Loop,
    make_optimizer: Callable[..., Optimizer],
    oracle: Oracle,
    grid: _grid.Grid,
    metric: Metrics,
    *,
    runs: int,
    steps: int,
    q: float = 0.9,
    seed: int = 0,
    record_at: ArrayLike | None = None,
    checkpoint: files.PathLike | None = None,
    progress: engine.Progress = None,
) -> Tuned:
    """Finds the point of a grid whose q-quantile of a metric is best at the last step.

    All points get a sixteenth of the runs, then the better half twice as many, and so
    on. No run is cut short, so a slow starter has its chance. The choice is made on
    other noise than that of `seed`. So the results, and a `compare` with that seed, do
    not flatter the winner.

    Args:
        problem: As for `simulate`.
        make_optimizer: As for `sweep`.
        oracle: As for `simulate`.
        grid: As for `sweep`.
        metric: One metric, in any form that `simulate` takes.
        runs: The most runs that a point is judged by, and those of the results.
        steps: As for `simulate`.
        q: The quantile. Under `higher_is_better`, 1 - q is taken.
        seed: As for `simulate`.
        record_at: As for `simulate`, for the results. If the metric is a loop's log,
            points are judged by its mean from the last horizon before `steps` on.
        checkpoint: A folder. The same call resumes from it, also with a grown grid.
        progress: As for `simulate`, over all rounds.

    Warns:
        UserWarning: If the best point is at an edge of the grid, if no point has a
            finite quantile, or if all points give the same runs.

    Examples:
        >>> import optax, optax_adasgd as oa
        >>> tuned = oa.tune(
        ...     oa.problems.quadratic([1.0], [1.0]), optax.sgd, oa.oracles.signs(0.1),
        ...     {"learning_rate": [0.01, 0.1, 1.0, 10.0]}, "final_loss",
        ...     runs=100, steps=50,
        ... )
        >>> tuned.point
        {'learning_rate': 0.1}

    References:
        Karnin, Koren and Somekh, "Almost optimal exploration in multi-armed bandits",
        2013.
    """
    request = engine.Request.checked(runs, steps, seed, 0, record_at)
    q, points = _validate.probability("q", q), _grid.points_of(grid)
    resolved = one_metric(problem, oracle, metric)
    engine.check_progress(progress)
    on_grid = GridPoints(problem, make_optimizer, oracle, points, resolved)
    traced = on_grid.check_metrics()
    column = one_column(traced)

    def folder(name: str) -> Path | None:
        return (
            None
            if checkpoint is None
            else files.as_path("checkpoint", checkpoint) / name
        )

    rounds, done, are_alike = _rounds(len(points), request.runs, q), 0, True
    total = sum(each.work for each in rounds) + request.runs
    mean_runs = total / (len(rounds) + 1)
    losses, ranked = [np.empty(0)] * len(points), list(range(len(points)))
    # A log is judged by its mean over the same steps as in the results.
    earlier = [horizon for horizon in request.horizons if horizon < request.steps]
    horizons = [*earlier[-1:], request.steps] if traced.logs else [request.steps]
    with engine.reporting(progress) as report:
        for each in rounds:
            left = sorted(ranked[: each.points])
            choosing = dataclasses.replace(
                request,
                runs=each.stop - each.first,
                first_run=each.first,
                seed=request.seed + _OTHER_NOISE,
                horizons=np.array(horizons),
            )
            part = engine.part_of(report, done, each.work, total)
            kept = folder(f"runs-{each.first}-{each.stop}")
            found = on_grid.run(left, choosing, kept, part, mean_runs)
            are_alike &= _sameness.are_all_alike(found)
            for index, results in zip(left, found, strict=True):
                more = as_losses(results, column)[:, -1]
                losses[index] = np.concatenate([losses[index], more])
            ranked = sorted(left, key=lambda index: _standing(losses[index], q))
            done += each.work
        best, part = ranked[0], engine.part_of(report, done, request.runs, total)
        (results,) = on_grid.run([best], request, folder("chosen"), part, mean_runs)

    optimizer = optimizer_at(problem, make_optimizer, points[best])
    tuned = Tuned(points, on_grid.records, losses, q, best, optimizer, results)
    if _standing(losses[best], q)[0] == np.inf:
        _warn.warn(
            f"Even the best point, {tuned.point}, has an infinite quantile: too many "
            "of its runs diverge or never reach the target. Change the grid."
        )
    elif are_alike:
        _sameness.warn_of_alike("points")
    elif tuned.edges:
        _warn.warn(edge_message(tuned))
    return tuned
