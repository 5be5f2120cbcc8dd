"""Subset simulation (Au and Beck, 2001): populations that climb into the tail."""

import contextlib
import itertools
import math
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple, TypeAlias, cast

import jax
import numpy as np

from optax_adasgd import _engine, _numerics, _warn
from optax_adasgd._engine.tails._noise import Noise
from optax_adasgd._engine.tails._population import Population, PopulationState, Setup
from optax_adasgd.results import Climb

# A level keeps one run in so many.
THINNING = 4


def _weight(level: float, tie: float) -> Callable[[np.ndarray], np.ndarray]:
    """Returns the chance that a run with some metric is above the level, by its tie."""
    return lambda values: (values > level) + (values == level) * math.exp(-tie)


@_engine.packable
class AscentState(NamedTuple):
    """The attributes of an `Ascent` that has stopped, and the tiling that it had."""

    tiling: _engine.Tiling
    population: PopulationState
    batches: int
    plain: list[np.ndarray]
    dropped: list[np.ndarray]


@_engine.packable
class Outcome(NamedTuple):
    """The plain runs of an `Ascent` that has ended, and the fields of its `Climb`."""

    plain: np.ndarray
    values: np.ndarray
    weights: np.ndarray
    has_stalled: bool


class Ascent:
    """Takes a population through its levels, one batch of runs at a time.

    Runs with equal metrics are ordered by exponential variables, drawn anew at each
    level. So a level keeps exactly its share, ties or not.

    Args:
        population: A new population.
        width: The number of batches of plain runs.
        levels: The number of levels.
        moves: The moves of each run at each level.

    Attributes:
        batches: How often the population has made all its runs so far.
        has_ended: Whether it has passed its last level, or can climb no higher.
    """

    def __init__(
        self, population: Population, width: int, levels: int, moves: int
    ) -> None:
        self.batches = 0
        self.has_ended = False
        self._has_stalled = False
        self._population = population
        self._width = width
        self._levels = levels
        self._moves = moves
        # The metrics of each batch of plain runs, and of those that each level dropped.
        self._plain: list[np.ndarray] = []
        self._dropped: list[np.ndarray] = []

    def _next_level(self) -> None:
        """Raises the bar and drops the runs below it, or ends the ascent."""
        if len(self._dropped) == self._levels:
            self.has_ended = True
            return
        population = self._population
        now = population.values
        level, tie = population.bar
        size = len(now)
        kept = size // THINNING
        ties = population.generator.exponential(size=size)
        ties += np.where(now == level, tie, 0)
        order = np.lexsort((ties, now))
        if now[order[-kept - 1]] == now.max():
            # No run shows that anything lies higher.
            self.has_ended = True
            self._has_stalled = bool(now.max() < np.inf)
            return
        dropped = order[:-kept]
        survivors = order[-kept:]
        population.bar = now[dropped[-1]], ties[dropped[-1]]
        self._dropped.append(now[dropped])
        population.keep(population.generator.permutation(survivors))

    def advance(self) -> bool:
        """Makes the next batch of runs. Returns False if the worker stops first."""
        if self.batches < self._width:
            plain = self._population.add_plain_runs()
            if plain is None:
                return False
            self._plain.append(plain)
        elif not self._population.move(_weight(*self._population.bar)):
            return False
        self.batches += 1
        if self.batches == self._width + len(self._dropped) * self._moves:
            self._next_level()
        return True

    def outcome(self) -> Outcome:
        """Returns what it has found, once it has ended."""
        last = self._population.values
        size = len(last)
        chance = 1 / self._width
        weights = []
        for dropped in self._dropped:
            weights.append(np.full(len(dropped), chance / size))
            chance *= (size // THINNING) / size
        weights.append(np.full(size, chance / size))
        return Outcome(
            np.concatenate(self._plain),
            np.concatenate([*self._dropped, last], dtype=float),
            np.concatenate(weights),
            self._has_stalled,
        )

    def state(self, tiling: _engine.Tiling) -> AscentState:
        """Returns all that `restore` needs to go on."""
        population = self._population.state()
        return AscentState(tiling, population, self.batches, self._plain, self._dropped)

    def restore(self, state: AscentState) -> None:
        """Goes back to a `state`."""
        self._population.restore(state.population)
        self.batches = state.batches
        self._plain = state.plain
        self._dropped = state.dropped


# With so many plain runs beyond delta, a climb would add little.
_ENOUGH_BEYOND = 100

_State: TypeAlias = AscentState | Outcome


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


def _used_parts(traced: _engine.Traced) -> tuple[bool, ...]:
    """For each part of a run's noise, whether its start or a draw reads it."""
    start, draw, *_ = traced.graphs
    equations = (*start.equations, *draw.equations)
    read = {id(atom) for equation in equations for atom in equation.inputs}
    _, *in_start = start.arguments  # After the seed.
    _, *in_draw, _ = draw.arguments  # Between the seed and the step.
    return tuple(
        first.aval.size > 0 and (id(first) in read or id(second) in read)
        for first, second in zip(in_start, in_draw, strict=True)
    )


def _own_populations(count: int) -> range:
    """Returns the numbers of the populations that this process takes."""
    first = count * jax.process_index() // jax.process_count()
    stop = count * (jax.process_index() + 1) // jax.process_count()
    return range(first, stop)


class Search:
    """One subset simulation, as the engine's `Work`. A task is a population's number.

    Args:
        traced: A run with one metric, as a function of its noise.
        steps: The steps of each run.
        delta: The probability to reach.
        seed: The seed of all populations.
        effort: How much work to do.

    Attributes:
        plain_runs: The number of ordinary runs that it starts from.

    Raises:
        ValueError: If the populations would not fit in memory.
    """

    saves_finished_tasks = False

    def __init__(
        self,
        traced: _engine.Traced,
        steps: int,
        delta: float,
        seed: int,
        effort: Effort,
    ) -> None:
        self.states: dict[int, _State] = {}
        self.plain_runs = effort.populations * effort.size * effort.width
        advice = "Reduce plain_runs, populations or population_size."
        _engine.check_room("The ordinary runs", 32 * self.plain_runs, advice)
        self._traced = traced
        self._seed = seed
        self._effort = effort
        self._own = _own_populations(effort.populations)
        self._kept = 0
        self._report: _engine.Report = lambda share: None
        self._levels = max(0, math.ceil(math.log(1 / effort.width / delta, THINNING)))
        if delta * self.plain_runs >= _ENOUGH_BEYOND:
            self._levels = 0
        # How often a population makes all its runs, and how often each has so far.
        self._batches = effort.width + self._levels * effort.moves
        self._batches_done = [0] * effort.populations

        given: Noise = traced.run_id
        normals = jax.ShapeDtypeStruct(given.shuffles.shape, given.normals.dtype)
        like = given._replace(shuffles=normals)
        (column,) = traced.columns.values()
        self._setup = Setup(like, _used_parts(traced), column, steps, effort.size)
        threads = len(_engine.target_of().device_per_thread())
        at_once = min(threads, effort.populations)
        self._noise_bytes = at_once * effort.size * _numerics.nbytes(like)
        # A population, its proposals, and two copies on the host between levels.
        advice = "Reduce steps, population_size or the model's size."
        _engine.check_room("The populations' noise", 4 * self._noise_bytes, advice)

    def remaining(self, tiling: _engine.Tiling) -> range:
        """Returns the populations that have not ended."""
        return self._own[self._kept :]

    def advance(
        self, worker: _engine.Worker, number: int, state: _State | None
    ) -> _State:
        """Takes one population from its state, if it has one, to the last level."""
        if isinstance(state, Outcome):
            return state
        tiling = worker.executable.tiling
        generator = np.random.default_rng([self._seed, number])
        population = Population(self._setup, worker, generator)
        ascent = Ascent(
            population, self._effort.width, self._levels, self._effort.moves
        )
        if state is not None and state.tiling == tiling:
            ascent.restore(state)
        while not ascent.has_ended:
            self._batches_done[number] = min(ascent.batches, self._batches)
            if not ascent.advance():
                return ascent.state(tiling)
        return ascent.outcome()

    def finish(self, number: int) -> None:
        """Counts a population as ended. Its outcome stays among the states."""
        self._batches_done[number] = self._batches
        self._kept += 1

    def report(self) -> None:
        """Reports the share of this process's work that is done."""
        self._report(sum(self._batches_done) / self._batches / len(self._own))

    def to_save(self) -> list[tuple[int, _State]]:
        """Returns each population's number with its state."""
        return list(self.states.items())

    @contextlib.contextmanager
    def climbing(
        self,
        saved: Sequence[tuple[int, _State]],
        save: _engine.Save | None,
        report: _engine.Report,
    ) -> Iterator[tuple[list[Climb], np.ndarray]]:
        """Yields each population's climb, and all plain runs.

        A signal waits until the caller has stored them.

        Args:
            saved: What an earlier call has saved.
            save: Saves the populations at a pause.
            report: Takes the share of the work that is done.
        """
        self._report = report
        self.states = {number: x for number, x in saved if number in self._own}
        traced = self._traced
        # Each thread has a whole population. Its steps have nothing to draw ahead.
        runs = self._effort.size * _engine.target_of().shares
        executables = _engine.fit(
            traced, runs, draws_ahead=False, tasks=self._effort.populations
        )
        stopped = [x for x in self.states.values() if isinstance(x, AscentState)]
        if stopped and all(x.tiling != executables[0].tiling for x in stopped):
            _warn.warn(_engine.OTHER_TILING)
        workers = _engine.Workers(traced, executables, self._seed, traced.scalars)
        with workers.pausing(save, self._noise_bytes):
            workers.run(self)
            own = [cast(Outcome, self.states[number]) for number in self._own]
            outcomes = list(itertools.chain(*_engine.distributed.joined(own)))
            report(1.0)
            climbs = [Climb(x.values, x.weights, x.has_stalled) for x in outcomes]
            yield climbs, np.concatenate([x.plain for x in outcomes])
