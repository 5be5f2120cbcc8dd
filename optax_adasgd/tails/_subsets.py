"""Subset simulation (Au and Beck, 2001): populations that climb into the tail."""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, TypeAlias

import jax
import numpy as np
from numpy.typing import NDArray

from optax_adasgd import _numerics, engine
from optax_adasgd.graph import local_devices
from optax_adasgd.results import Climb
from optax_adasgd.tails._noise import Noise
from optax_adasgd.tails._population import Population, Setup

# A level keeps one run in so many.
_THINNING = 4
# With so many plain runs beyond delta, a climb would add little.
_ENOUGH_BEYOND = 100

# A population's plain runs, and then the fields of its `Climb`.
_Found: TypeAlias = list[NDArray[Any]]


class Effort(NamedTuple):
    """How much work a search does.

    Attributes:
        populations: How many climb.
        size: The runs in each.
        moves: The moves of a run at each level.
        width: The plain runs for each run of a population.
    """

    populations: int
    size: int
    moves: int
    width: int


def _used_parts(traced: engine.Traced) -> tuple[bool, ...]:
    """For each part of a run's noise, whether its start or a draw reads it."""
    start, draw, *_ = traced.graphs
    count = len(Noise._fields)
    read = {id(x) for g in (start, draw) for e in g.equations for x in e.inputs}
    pairs = zip(start.arguments[-count:], draw.arguments[-count - 1 : -1], strict=True)
    return tuple(
        a.aval.size > 0 and not read.isdisjoint(map(id, (a, b))) for a, b in pairs
    )


def _weight(level: float, tie: float) -> Callable[[NDArray[Any]], NDArray[Any]]:
    """Returns the chance that a run with some metric is above the level, by its tie."""
    return lambda values: (values > level) + (values == level) * math.exp(-tie)


class Search:
    """One subset simulation: its levels, and the way of a population through them.

    Args:
        traced: A run with one metric, as a function of its noise.
        steps: The steps of each run.
        delta: The probability to reach.
        seed: The seed of all populations.
        effort: How much work to do.

    Raises:
        ValueError: If the populations would not fit in memory.
    """

    def __init__(
        self, traced: engine.Traced, steps: int, delta: float, seed: int, effort: Effort
    ) -> None:
        self.traced, self.seed, self.effort = traced, seed, effort
        self.plain_runs = effort.populations * effort.size * effort.width
        advice = "Reduce plain_runs, populations or population_size."
        engine.check_room("The plain runs", 32 * self.plain_runs, advice)
        self._levels = max(0, math.ceil(math.log(1 / effort.width / delta, _THINNING)))
        if delta * self.plain_runs >= _ENOUGH_BEYOND:
            self._levels = 0
        # How often a population makes all its runs, and how often each has so far.
        self._work = effort.width + self._levels * effort.moves
        self._done = [0] * effort.populations
        given: Noise = traced.run_id
        normals = jax.ShapeDtypeStruct(given.shuffles.shape, given.normals.dtype)
        like, (column,) = given._replace(shuffles=normals), traced.columns.values()
        self._setup = Setup(like, _used_parts(traced), column, steps, effort.size)
        # A population, its proposals, and two copies on the host between levels.
        at_once = min(
            len(engine.device_per_thread(local_devices())), effort.populations
        )
        size = 4 * at_once * effort.size * _numerics.nbytes(like)
        advice = "Reduce steps, population_size or the model's size."
        engine.check_room("The populations' noise", size, advice)

    @property
    def populations_done(self) -> float:
        """The work that this process has done, in whole populations."""
        return sum(self._done) / self._work

    def climb(
        self,
        executable: engine.Executable,
        inputs: engine.Inputs,
        number: int,
        check_stop: Callable[[], None],
    ) -> _Found:
        """Makes one population's plain runs, and climbs from them level by level.

        Runs with equal metrics are ordered by exponential variables, drawn anew at each
        level. So a level keeps exactly its share, ties or not.
        """
        generator, size = np.random.default_rng([self.seed, number]), self.effort.size
        population = Population(self._setup, executable, inputs, generator, check_stop)
        kept = size // _THINNING

        def tick() -> None:
            self._done[number] = min(self._done[number] + 1, self._work)

        plain, level, tie = population.start(self.effort.width, tick)
        chance = 1 / self.effort.width
        values, weights, stalled = [], [], False
        for _ in range(self._levels):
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
        self._done[number] = self._work
        values.append(population.values)
        weights.append(np.full(size, chance / size))
        joined = np.concatenate(values, dtype=float), np.concatenate(weights)
        return [plain, *joined, np.array(stalled)]


def climb_all(
    search: Search, executables: Sequence[engine.Executable], report: engine.Report
) -> tuple[list[Climb], NDArray[Any]]:
    """Returns each population's climb, and all plain runs. Processes share the work."""
    shares = np.arange(jax.process_count() + 1) * search.effort.populations
    first, stop = shares[jax.process_index() :][:2] // jax.process_count()
    mine, found = range(first, stop), list[_Found]()
    traced = search.traced
    threads = engine.Threads(traced, executables, search.seed, traced.scalars)

    def climb(
        executable: engine.Executable, inputs: engine.Inputs, number: int
    ) -> _Found:
        return search.climb(executable, inputs, number, threads.check_stop)

    def tick() -> None:
        engine.distributed.look_for_failures()
        report(search.populations_done / len(mine))

    threads.run(lambda: mine[len(found) :], climb, found.append, tick)
    arrays = engine.distributed.joined([array for each in found for array in each])
    report(1.0)
    plain, values, weights, stalled = (arrays[field::4] for field in range(4))
    return list(map(Climb, values, weights, map(bool, stalled))), np.concatenate(plain)
