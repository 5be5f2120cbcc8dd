"""Subset simulation (Au and Beck, 2001): populations that climb into the tail."""

import contextlib
import itertools
import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple, TypeAlias, cast

import jax
import numpy as np

from optax_adasgd import _engine, _numerics, _warn
from optax_adasgd._engine.tails._ascent import THINNING, Ascent, AscentState, Outcome
from optax_adasgd._engine.tails._noise import Noise
from optax_adasgd._engine.tails._population import Population, Setup
from optax_adasgd.results import Climb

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

    saves_what_it_keeps = False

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

    def keep(self, number: int) -> None:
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
