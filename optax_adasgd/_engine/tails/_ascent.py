"""The way of one population: its plain runs, and then one level after the other."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from optax_adasgd import _engine
from optax_adasgd._engine.tails._population import Population

# A level keeps one run in so many.
THINNING = 4


def _weight(level: float, tie: float) -> Callable[[NDArray[Any]], NDArray[Any]]:
    """Returns the chance that a run with some metric is above the level, by its tie."""
    return lambda values: (values > level) + (values == level) * math.exp(-tie)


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
        self._population, self._width = population, width
        self._levels, self._moves = levels, moves
        self.batches, self.has_ended, self._has_stalled = 0, False, False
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
            self.has_ended, self._has_stalled = True, now.max() < np.inf
            return
        dropped, survivors = order[:-kept], order[-kept:]
        population.bar = now[dropped[-1]], ties[dropped[-1]]
        self._dropped.append(now[dropped])
        population.keep(population.generator.permutation(survivors))

    def advance(self) -> None:
        """Makes the next batch of runs. If that raises, it can be called again."""
        if self.batches < self._width:
            self._plain.append(self._population.add_plain_runs())
        else:
            self._population.move(_weight(*self._population.bar))
        self.batches += 1
        if self.batches == self._width + len(self._dropped) * self._moves:
            self._next_level()

    def outcome(self) -> _engine.State:
        """Returns the plain runs and the fields of a `Climb`, once it has ended."""
        last, chance, weights = self._population.values, 1 / self._width, []
        size = len(last)
        for dropped in self._dropped:
            weights.append(np.full(len(dropped), chance / size))
            chance *= (size // THINNING) / size
        weights.append(np.full(size, chance / size))
        return {
            "plain": np.concatenate(self._plain),
            "values": np.concatenate([*self._dropped, last], dtype=float),
            "weights": np.concatenate(weights),
            "stalled": np.array(self._has_stalled),
        }

    def state(self) -> _engine.State:
        """Returns all that `restore` needs to go on."""
        return {
            **self._population.state(),
            "batches": np.array(self.batches),
            "plain": np.array(self._plain),
            "dropped": np.array(self._dropped),
        }

    def restore(self, state: _engine.State) -> None:
        """Goes back to a `state`."""
        self._population.restore(state)
        self.batches = int(state["batches"])
        self._plain, self._dropped = list(state["plain"]), list(state["dropped"])
