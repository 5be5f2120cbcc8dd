"""Subset simulation (Au and Beck, 2001): populations that climb into the tail."""

import json
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, TypeAlias

import jax
import numpy as np
from numpy.typing import NDArray

from optax_adasgd import _engine, _numerics, _warn
from optax_adasgd._engine.tails._ascent import THINNING, Ascent
from optax_adasgd._engine.tails._noise import Noise
from optax_adasgd._engine.tails._population import Population, Setup
from optax_adasgd.results import Climb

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


def _used_parts(traced: _engine.Traced) -> tuple[bool, ...]:
    """For each part of a run's noise, whether its start or a draw reads it."""
    start, draw, *_ = traced.graphs
    count = len(Noise._fields)
    read = {id(x) for g in (start, draw) for e in g.equations for x in e.inputs}
    pairs = zip(start.arguments[-count:], draw.arguments[-count - 1 : -1], strict=True)
    return tuple(
        a.aval.size > 0 and not read.isdisjoint(map(id, (a, b))) for a, b in pairs
    )


class Search:
    """One subset simulation: its levels, and the way of a population through them.

    Args:
        traced: A run with one metric, as a function of its noise.
        steps: The steps of each run.
        delta: The probability to reach.
        seed: The seed of all populations.
        effort: How much work to do.

    Attributes:
        states: By its number as text, the state of each population that has stopped,
            or the outcome of one that has ended.
        state_bytes: About the size of those states.

    Raises:
        ValueError: If the populations would not fit in memory.
    """

    def __init__(
        self,
        traced: _engine.Traced,
        steps: int,
        delta: float,
        seed: int,
        effort: Effort,
    ) -> None:
        self.traced, self.seed, self.effort = traced, seed, effort
        self.states: _engine.States = {}
        self._begun: set[str] = set()
        self.plain_runs = effort.populations * effort.size * effort.width
        advice = "Reduce plain_runs, populations or population_size."
        _engine.check_room("The ordinary runs", 32 * self.plain_runs, advice)
        self._levels = max(0, math.ceil(math.log(1 / effort.width / delta, THINNING)))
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
        at_once = min(len(_engine.target_of().device_per_thread()), effort.populations)
        self.state_bytes = at_once * effort.size * _numerics.nbytes(like)
        advice = "Reduce steps, population_size or the model's size."
        _engine.check_room("The populations' noise", 4 * self.state_bytes, advice)

    @property
    def populations_done(self) -> float:
        """The work that this process has done, in whole populations."""
        return sum(self._done) / self._work

    def states_to_save(self) -> _engine.States:
        """Returns `states`; none unless each population that began has left one."""
        states = self.states.copy()
        return states if self._begun <= states.keys() else {}

    def climb(
        self,
        executable: _engine.Executable,
        inputs: _engine.Inputs,
        number: int,
        is_stopping: Callable[[], bool],
    ) -> _Found:
        """Takes one population from its state, if it has one, to the last level."""
        self._begun.add(str(number))
        state, tiling = self.states.pop(str(number), {}), json.dumps(executable.tiling)
        if "stalled" not in state:
            generator = np.random.default_rng([self.seed, number])
            population = Population(
                self._setup, executable, inputs, generator, is_stopping
            )
            ascent = Ascent(
                population, self.effort.width, self._levels, self.effort.moves
            )
            if state and state["tiling"] == tiling:
                ascent.restore(state)
            try:
                while not ascent.has_ended:
                    self._done[number] = min(ascent.batches, self._work)
                    ascent.advance()
            except _engine.StoppedError:
                self.states[str(number)] = {
                    **ascent.state(),
                    "tiling": np.array(tiling),
                }
                raise
            state = ascent.outcome()
        self.states[str(number)], self._done[number] = state, self._work
        return [state[name] for name in ("plain", "values", "weights", "stalled")]


def climb_all(
    search: Search,
    executables: Sequence[_engine.Executable],
    report: _engine.Report,
    pauses: _engine.Pauses,
) -> tuple[list[Climb], NDArray[Any]]:
    """Returns each population's climb, and all plain runs. Processes share the work."""
    shares = np.arange(jax.process_count() + 1) * search.effort.populations
    first, stop = shares[jax.process_index() :][:2] // jax.process_count()
    mine, found = range(first, stop), list[_Found]()
    search.states = {k: state for k, state in search.states.items() if int(k) in mine}
    tilings = {x["tiling"].item() for x in search.states.values() if "tiling" in x}
    if tilings and json.dumps(executables[0].tiling) not in tilings:
        _warn.warn(_engine.OTHER_TILING)
    traced = search.traced
    threads = _engine.Threads(traced, executables, search.seed, traced.scalars)

    def climb(
        executable: _engine.Executable, inputs: _engine.Inputs, number: int
    ) -> _Found:
        return search.climb(executable, inputs, number, lambda: threads.is_stopping)

    def tick() -> None:
        report(search.populations_done / len(mine))
        pauses.check()

    pauses.run(
        lambda: threads.run(lambda: mine[len(found) :], climb, found.append, tick),
        search.states_to_save,
    )
    arrays = _engine.distributed.joined([array for each in found for array in each])
    report(1.0)
    plain, values, weights, stalled = (arrays[field::4] for field in range(4))
    return list(map(Climb, values, weights, map(bool, stalled))), np.concatenate(plain)
