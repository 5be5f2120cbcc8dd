"""The way of one population: its plain runs, and then one level after the other."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from optax_adasgd import _engine
from optax_adasgd._engine.tails._population import Population, PopulationState

# A level keeps one run in so many.
THINNING = 4


def _weight(level: float, tie: float) -> Callable[[NDArray[Any]], NDArray[Any]]:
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
        self._plain: list[NDArray[Any]] = []
        self._dropped: list[NDArray[Any]] = []

    def _next_level(self) -> None:
        """Raises the bar and drops the runs below it, or ends the ascent."""
        if len(self._dropped) == self._levels:
            self.has_ended = True
            return
        population = self._population
        now, (level, tie) = population.values, population.bar
        size, kept = len(now), len(now) // THINNING
        ties = population.generator.exponential(size=size)
        ties += np.where(now == level, tie, 0)
        order = np.lexsort((ties, now))
        if now[order[-kept - 1]] == now.max():
            # No run shows that anything lies higher.
            self.has_ended = True
            self._has_stalled = bool(now.max() < np.inf)
            return
        dropped, survivors = order[:-kept], order[-kept:]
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
