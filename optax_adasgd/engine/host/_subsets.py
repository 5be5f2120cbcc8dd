"""Subset simulation (Au and Beck, 2001): populations that climb into the tail."""

import functools
import math
import threading
from collections.abc import Callable
from concurrent import futures
from typing import Any, NamedTuple, TypeAlias

import jax
import numpy as np
from numpy.typing import NDArray

from optax_adasgd import _numerics
from optax_adasgd.engine.host import _hosts, _job, _machine, _memory, _plan, _tiling
from optax_adasgd.engine.host._population import Population, Setup
from optax_adasgd.engine.host._progress import Progress, Report, reporting
from optax_adasgd.engine.host._runner import Idle
from optax_adasgd.engine.traced._noise import Noise
from optax_adasgd.engine.traced._run import Run
from optax_adasgd.engine.traced._tile import Tiling
from optax_adasgd.graph import RUN_ERRORS, ConstantPool, local_devices, own_settings
from optax_adasgd.results import Climb, Tail

# A level keeps one run in so many.
_THINNING = 4
# With so many plain runs beyond delta, a climb would add little.
_ENOUGH_BEYOND = 100

# A population's plain runs, and then the fields of its `Climb`.
_Found: TypeAlias = list[NDArray[Any]]


class Effort(NamedTuple):
    """How much work to do.

    Attributes:
        populations: How many climb.
        size: The runs in each.
        moves: Those of a run at each level.
        width: The plain runs for each run of a population.
    """

    populations: int
    size: int
    moves: int
    width: int


class _Job:
    """The work of one call."""

    def __init__(
        self, trajectory: Run, steps: int, delta: float, effort: Effort
    ) -> None:
        self.plan = _plan.Plan(trajectory, ConstantPool())
        self.effort, self.done = effort, [0] * effort.populations
        self.plain_runs = effort.populations * effort.size * effort.width
        self.levels = max(0, math.ceil(math.log(1 / effort.width / delta, _THINNING)))
        if delta * self.plain_runs >= _ENOUGH_BEYOND:
            self.levels = 0
        given: Noise = self.plan.outline.run
        normals = jax.ShapeDtypeStruct(given.shuffles.shape, given.normals.dtype)
        like, used = given._replace(shuffles=normals), self._used_parts()
        self._check(like)
        (self.kind,) = self.plan.outline.columns.values()
        self._setup = functools.partial(
            Setup, like, used, self.kind, steps, effort.size
        )

    @property
    def work(self) -> int:
        """How often a population makes all its runs."""
        return self.effort.width + self.levels * self.effort.moves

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

    def _check(self, like: Noise) -> None:
        if len(columns := self.plan.outline.columns) != 1:
            raise ValueError(
                f"metric must give one number, but has the columns {list(columns)}. "
                "Choose one."
            )
        if self.plan.has_identical_runs:
            raise ValueError(
                f"oracle {self.plan.description['oracle']} has no randomness, nor has "
                "the start, so all runs are the same. Use simulate with runs=1."
            )
        # A population, its proposals, and two copies on the host between levels.
        at_once = min(len(_tiling.slots(local_devices())), self.effort.populations)
        size = 4 * at_once * self.effort.size * _numerics.nbytes(like)
        advice = "Reduce steps, population_size or the model's size."
        _machine.check_room("The populations' noise", size, advice)
        _machine.check_room(
            "The plain runs", 32 * self.plain_runs, "Reduce plain_runs."
        )

    def climb(
        self, worker: _plan.Worker, setup: Setup, number: int, seed: int
    ) -> _Found:
        """One population's plain runs, and its way up from them, level by level.

        Runs with equal metrics are ordered by exponential variables, drawn anew at each
        level. So a level keeps exactly its share, ties or not.
        """
        generator, size = np.random.default_rng([seed, number]), self.effort.size
        population, kept = Population(setup, worker, generator), size // _THINNING

        def tick() -> None:
            self.done[number] = min(self.done[number] + 1, self.work)

        plain, level, tie = population.start(self.effort.width, tick)
        chance = 1 / self.effort.width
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
                tick()
        self.done[number] = self.work
        values.append(population.values)
        weights.append(np.full(size, chance / size))
        joined = np.concatenate(values, dtype=float), np.concatenate(weights)
        return [plain, *joined, np.array(stalled)]

    def climb_all(
        self,
        tiling: Tiling,
        numbers: range,
        seed: int,
        keep: Callable[[_Found], None],
        tick: Callable[[], None],
    ) -> None:
        """Climbs with these populations, one per thread at a time."""
        workers = self.plan.workers(tiling, seed, len(numbers), self.plan.numbers)
        setup, idle = self._setup(tiling, threading.Event()), Idle(workers)
        pool = futures.ThreadPoolExecutor(len(workers), "optax_adasgd")
        try:
            pending = [
                pool.submit(idle.call, self.climb, setup, n, seed) for n in numbers
            ]
            for future in pending:
                while not futures.wait([future], timeout=0.1).done:
                    tick()
                keep(future.result())
        finally:
            setup.stop.set()
            pool.shutdown(cancel_futures=True)


def _weight(level: float, tie: float) -> Callable[[NDArray[Any]], NDArray[Any]]:
    """The chance that a run with this metric is above the level, by its tie."""
    return lambda values: (values > level) + (values == level) * math.exp(-tie)


def _climb_here(job: _Job, numbers: range, seed: int, report: Report) -> list[_Found]:
    """Climbs with these populations, in tiles that fit."""
    # Each step reads its own noise, so there is nothing to draw ahead.
    runs = job.effort.size * _tiling.ways(local_devices())
    tiling, found = job.plan.fitted(runs, block=1), list[_Found]()

    def tick() -> None:
        _hosts.look_for_failures()
        report(sum(job.done) / (len(numbers) * job.work))

    while len(found) < len(numbers):
        try:
            job.climb_all(tiling, numbers[len(found) :], seed, found.append, tick)
        except RUN_ERRORS as error:
            tiling = _memory.after(error, tiling)
    return found


def rare_tail(
    trajectory: Run,
    steps: int,
    delta: float,
    seed: int,
    effort: Effort,
    progress: Progress,
) -> Tail:
    """Climbs with independent populations. Each process takes its share of them."""
    with own_settings(), reporting(progress) as report:
        job = _Job(trajectory, steps, delta, effort)
        call = job.plan.digest(job.plan.numbers), job.kind, steps, delta, seed
        _hosts.check_agreement(repr((*call, effort)))
        shares = np.arange(jax.process_count() + 1) * effort.populations
        first, stop = shares[jax.process_index() :][:2] // jax.process_count()
        mine = _climb_here(job, range(first, stop), seed, report)
        arrays = _hosts.joined([array for found in mine for array in found])
        report(1.0)
    settings = {
        **job.plan.description,
        "metric": next(iter(job.plan.outline.columns)),
        "steps": steps,
        "delta": delta,
        "seed": seed,
        "population_size": effort.size,
        "moves": effort.moves,
        "plain_runs": job.plain_runs,
        "versions": _job.versions(),
    }
    plain, values, weights, stalled = (arrays[field::4] for field in range(4))
    climbs = list(map(Climb, values, weights, map(bool, stalled)))
    return Tail(climbs, settings, np.concatenate(plain))
