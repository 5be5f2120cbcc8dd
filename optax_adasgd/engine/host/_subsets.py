"""Subset simulation (Au and Beck, 2001): populations that climb into the tail."""

import math
import threading
from collections.abc import Callable
from concurrent import futures
from typing import Any, NamedTuple

import jax
import numpy as np
from numpy.typing import NDArray

from optax_adasgd import _numerics, tracing
from optax_adasgd.engine.host import _job, _machine, _plan, _tiling
from optax_adasgd.engine.host._progress import Progress, reporting
from optax_adasgd.engine.host._runner import (
    COUNT_AS_DIVERGED,
    Idle,
    advance,
    metric_values,
)
from optax_adasgd.engine.traced import _noise
from optax_adasgd.engine.traced._noise import Noise
from optax_adasgd.engine.traced._run import Run
from optax_adasgd.engine.traced._tile import Tiling
from optax_adasgd.results import Climb, Tail

# A level keeps one run in so many.
_THINNING = 4
_ACCEPTANCE = 0.35


class Effort(NamedTuple):
    """The number of populations, the runs in each, and the moves of a run per level."""

    populations: int
    size: int
    moves: int


class _StoppedError(Exception):
    pass


class _Population:
    """Runs on one worker, with their noise in tiles and their metric in `values`.

    A metric for which higher is better is negated, so that the way is always up.
    """

    def __init__(
        self,
        job: "_Job",
        worker: _plan.Worker,
        generator: np.random.Generator,
    ) -> None:
        self._job, self._worker, self._generator = job, worker, generator
        self._strength, runs = 0.6, job.tiling.runs
        count = math.ceil(job.effort.size / runs)
        blank = jax.tree.map(
            lambda x: np.zeros(job.tiling.spread(x.shape), x.dtype), job.like
        )
        self._tiles, self.values = self._proposals([self._placed(blank)] * count, 1.0)

    def _placed(self, noise: Noise) -> Noise:
        placed: Noise = jax.device_put(noise, self._worker.device)
        return placed

    def _metric(self, noise: Noise) -> NDArray[Any]:
        try:
            return self._run(noise)
        except tracing.RUN_ERRORS as error:
            raise ValueError(
                f"A run failed: {tracing.cause(error)}\n{COUNT_AS_DIVERGED}"
            ) from error

    def _run(self, noise: Noise) -> NDArray[Any]:
        job, worker = self._job, self._worker
        carry = worker.program.start(worker.fixed, noise)
        calls = advance(worker, noise, carry, 0, job.steps)
        for _, carry in calls:  # noqa: B007
            if job.stop.is_set():
                raise _StoppedError
        rows = np.asarray(
            worker.program.measure(worker.fixed, np.int32(job.steps), carry)
        )
        values = metric_values(rows, rows[:, -1] == 0, [job.kind]).ravel()
        return -values if job.kind.is_higher_better else values

    def _proposals(
        self, tiles: list[Noise], strength: float
    ) -> tuple[list[Noise], Any]:
        job, moved = self._job, []
        for tile in tiles:
            words = self._generator.integers(2**32, size=(len(tile), 2), dtype="uint32")
            r = np.asarray(strength, tile.normals.dtype)
            parts = _noise.propose(tile, words, r, job.used, job.tiling.axis)
            pairs = zip(tile, parts, strict=True)
            moved.append(Noise(*(old if new is None else new for old, new in pairs)))
        return moved, np.concatenate(list(map(self._metric, moved)))[: job.effort.size]

    def _by_tile(self, array: NDArray[Any]) -> NDArray[Any]:
        """An entry for each run, with the last tile filled up."""
        return np.resize(array, (len(self._tiles), self._job.tiling.runs))

    def keep(self, survivors: NDArray[np.int64]) -> None:
        """Fills the population with copies of these runs."""
        axis, copies = self._job.tiling.axis, np.resize(survivors, len(self.values))
        joined = [
            np.concatenate(parts, axis) for parts in zip(*self._tiles, strict=True)
        ]
        self._tiles = [
            self._placed(Noise(*(part.take(chosen, axis) for part in joined)))
            for chosen in self._by_tile(copies)
        ]
        self.values = self.values[copies]

    def move(self, weight: Callable[[NDArray[Any]], NDArray[Any]]) -> None:
        """One Metropolis move, towards the noise's law times `weight` of the metric."""
        tiles, values = self._proposals(self._tiles, self._strength)
        chance = self._generator.random(len(values))
        accepted = chance * weight(self.values) < weight(values)
        self.values = np.where(accepted, values, self.values)
        self._tiles = [
            _noise.choose(*each, self._job.tiling.axis)
            for each in zip(self._by_tile(accepted), tiles, self._tiles, strict=True)
        ]
        factor = math.exp(accepted.mean() - _ACCEPTANCE)
        self._strength = min(1.0, max(1e-3, factor * self._strength))


class _Job:
    """What the populations of one call share."""

    def __init__(
        self, trajectory: Run, steps: int, delta: float, effort: Effort
    ) -> None:
        self.plan = _plan.Plan(trajectory, tracing.Pool())
        self.steps, self.effort, self.stop = steps, effort, threading.Event()
        self.levels = math.ceil(math.log(1 / delta, _THINNING))
        self.like: Noise = self.plan.outline.run
        self.used = self._used_parts()
        self.done = [0] * effort.populations
        self.slots = _tiling.slots(tracing.devices())[: effort.populations]
        self._check()
        (self.kind,) = self.plan.outline.columns.values()
        runs = effort.size * _tiling.ways(tracing.devices())
        # Each step reads its own noise, so there is nothing to draw ahead.
        self.tiling: Tiling = self.plan.tiling(runs)._replace(block=1)

    def _used_parts(self) -> tuple[bool, ...]:
        start, draw, *_ = self.plan.outline.graphs
        count = len(Noise._fields)
        read = {id(x) for g in (start, draw) for e in g.equations for x in e.inputs}
        pairs = zip(
            start.arguments[-count:], draw.arguments[-count - 1 : -1], strict=True
        )
        return tuple(
            a.aval.size > 0 and not read.isdisjoint(map(id, (a, b))) for a, b in pairs
        )

    def _check(self) -> None:
        if len(columns := self.plan.outline.columns) != 1:
            raise ValueError(
                f"metric must give one number, but has the columns {list(columns)}. "
                "Choose one."
            )
        if not any(self.used):
            raise ValueError(
                f"oracle {self.plan.description['oracle']} has no randomness, nor has "
                "the start, so all runs are the same. Use simulate with runs=1."
            )
        # A population, its proposals, and two copies on the host between levels.
        size = 4 * len(self.slots) * self.effort.size * _numerics.nbytes(self.like)
        advice = "Reduce steps, population_size or the model's size."
        _machine.check_room("The populations' noise", size, advice)

    def climb(self, worker: _plan.Worker, number: int, seed: int) -> Climb:
        """One population's way up, level by level.

        Runs with equal metrics are ordered by exponential variables, drawn anew at each
        level. So a level keeps exactly its share, ties or not.
        """
        generator, size = np.random.default_rng([seed, number]), self.effort.size
        population, kept = _Population(self, worker, generator), size // _THINNING
        level, tie, chance = -np.inf, 0.0, 1.0
        values, weights, stalled = [], [], False
        for _ in range(self.levels):
            now = population.values
            ties = generator.exponential(size=size) + np.where(now == level, tie, 0)
            order = np.lexsort((ties, now))
            if now[order[-kept - 1]] == now.max():
                stalled = now.max() < np.inf  # No run shows that anything lies higher.
                break
            dropped, survivors = order[:-kept], order[-kept:]
            level, tie = now[dropped[-1]], ties[dropped[-1]]
            values.append(now[dropped])
            weights.append(np.full(len(dropped), chance / size))
            chance *= kept / size
            population.keep(generator.permutation(survivors))
            for _ in range(self.effort.moves):
                population.move(_weight(level, tie))
                self.done[number] += 1
        self.done[number] = self.levels * self.effort.moves
        values.append(population.values)
        weights.append(np.full(size, chance / size))
        return Climb(
            np.concatenate(values, dtype=float), np.concatenate(weights), stalled
        )


def _weight(level: float, tie: float) -> Callable[[NDArray[Any]], NDArray[Any]]:
    """The chance that a run with this metric is above the level, by its tie."""
    return lambda values: (values > level) + (values == level) * math.exp(-tie)


def rare_tail(
    trajectory: Run,
    steps: int,
    delta: float,
    seed: int,
    effort: Effort,
    progress: Progress,
) -> Tail:
    """Climbs with independent populations, one per thread at a time."""
    with tracing.own_settings(), reporting(progress) as report:
        job = _Job(trajectory, steps, delta, effort)
        workers = job.plan.workers(
            job.tiling, seed, effort.populations, job.plan.numbers
        )
        idle = Idle(workers)
        pool = futures.ThreadPoolExecutor(len(workers), "optax_adasgd")
        try:
            pending = [
                pool.submit(idle.call, job.climb, number, seed)
                for number in range(effort.populations)
            ]
            total = effort.populations * job.levels * effort.moves
            for future in pending:
                while not futures.wait([future], timeout=0.1).done:
                    report(sum(job.done) / total)
                future.result()
        finally:
            job.stop.set()
            pool.shutdown(cancel_futures=True)
        report(1.0)
    settings = {
        **job.plan.description,
        "metric": next(iter(job.plan.outline.columns)),
        "steps": job.steps,
        "delta": delta,
        "seed": seed,
        "population_size": effort.size,
        "moves": effort.moves,
        "versions": _job.versions(),
    }
    return Tail([future.result() for future in pending], settings)
