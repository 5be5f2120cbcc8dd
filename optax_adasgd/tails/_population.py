"""Runs whose whole noise is stored, so that it can be copied and moved."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from numpy.typing import NDArray

from optax_adasgd import engine
from optax_adasgd.graph import RUN_ERRORS, callback_error
from optax_adasgd.runs import Column
from optax_adasgd.tails import _noise
from optax_adasgd.tails._noise import Noise

# The strength of the moves adapts, so that about this share of them is accepted.
_ACCEPTANCE = 0.35


class Setup(NamedTuple):
    """What the populations of one call share.

    Attributes:
        like: The shapes and dtypes of one run's noise.
        used: For each part of it, whether the run reads it.
        column: How to read the metric.
        steps: The steps of each run.
        size: The runs in a population.
    """

    like: Noise
    used: tuple[bool, ...]
    column: Column
    steps: int
    size: int


class Population:
    """Runs on one thread, with their noise in tiles and their metric in `values`.

    A metric for which higher is better is negated, so that the way is always up.

    Args:
        setup: What all populations share.
        executable: The programs that make a tile of runs from its noise.
        inputs: Their fixed inputs.
        generator: The source of this population's randomness.
        check_stop: Raises once the population's result is no longer wanted.
    """

    def __init__(
        self,
        setup: Setup,
        executable: engine.Executable,
        inputs: engine.Inputs,
        generator: np.random.Generator,
        check_stop: Callable[[], None],
    ) -> None:
        self._setup, self._generator, self._check_stop = setup, generator, check_stop
        self._executable, self._inputs = executable, inputs
        self._tiling = executable.tiling
        self._strength, self._count = 0.6, math.ceil(setup.size / self._tiling.runs)
        self._tiles: list[Noise] = []
        self.values: NDArray[Any] = np.empty(0)

    def _placed(self, noise: Noise) -> Noise:
        """Returns a tile's noise on this population's device."""
        placed: Noise = jax.device_put(noise, self._executable.device)
        return placed

    def _metric(self, noise: Noise) -> NDArray[Any]:
        """Returns the metric of a tile's runs, and explains it if one raises."""
        try:
            return self._run(noise)
        except RUN_ERRORS as error:
            if engine.ran_out(error):
                raise
            raise ValueError(
                f"A run failed: {callback_error(error)}\n{engine.COUNT_AS_DIVERGED}"
            ) from error

    def _run(self, noise: Noise) -> NDArray[Any]:
        """Makes a tile of runs from their noise, and returns their metric."""
        setup, executable, inputs = self._setup, self._executable, self._inputs
        # Once for a run and not at each step, and NumPy sorts far faster than XLA.
        rows_axis = 2 if self._tiling.axis == 0 else 1
        orders = np.argsort(np.asarray(noise.shuffles), rows_axis).astype(np.uint32)
        noise = noise._replace(shuffles=orders)
        carry = executable.start(inputs, noise)
        calls = executable.advance(inputs, noise, carry, 0, setup.steps)
        for _, carry in calls:  # noqa: B007
            self._check_stop()
        rows = executable.measure(inputs, setup.steps, carry)
        values = engine.metric_values(rows, rows[:, -1] != 0, [setup.column]).ravel()
        return -values if setup.column.is_higher_better else values

    def _proposals(
        self, tiles: list[Noise], strength: float
    ) -> tuple[list[Noise], NDArray[Any]]:
        """Moves the noise of each tile, and returns it with its runs' metric."""
        setup, moved = self._setup, []
        for tile in tiles:
            words = self._generator.integers(2**32, size=(len(tile), 2), dtype="uint32")
            r = np.asarray(strength, tile.normals.dtype)
            parts = _noise.propose(tile, words, r, setup.used, self._tiling.axis)
            pairs = zip(tile, parts, strict=True)
            moved.append(Noise(*(old if new is None else new for old, new in pairs)))
        return moved, np.concatenate(list(map(self._metric, moved)))[: setup.size]

    def _by_tile(self, array: NDArray[Any]) -> NDArray[Any]:
        """Cuts an array over the runs into tiles, with the last filled up."""
        return np.resize(array, (self._count, self._tiling.runs))

    def _runs_first(self, noise: Noise) -> list[NDArray[Any]]:
        """Returns the parts of a tile's noise on the host, with the runs first."""
        return [np.moveaxis(np.asarray(x), self._tiling.axis, 0) for x in noise]

    def _fill(self, parts: list[NDArray[Any]], runs: NDArray[np.int64]) -> None:
        """Makes the tiles from these runs of some noise that has its runs first."""
        axis = self._tiling.axis
        self._tiles = [
            self._placed(Noise(*(np.moveaxis(x[chosen], 0, axis) for x in parts)))
            for chosen in self._by_tile(runs)
        ]

    def start(
        self, width: int, tick: Callable[[], None]
    ) -> tuple[NDArray[Any], float, float]:
        """Fills the population with the worst one in `width` of some plain runs.

        Returns the metrics of all of those, and the level and the tie to stay above.
        """
        like, size, tiling = self._setup.like, self._setup.size, self._tiling
        blank = Noise(*(np.zeros(tiling.spread(x.shape), x.dtype) for x in like))
        blanks = [self._placed(blank)] * self._count
        kept = [np.zeros((size, *x.shape), x.dtype) for x in like]
        # The metric and the tie of the run in each place, and of the worst left out.
        held, bar, plain = np.full((2, size), -np.inf), (-np.inf, 0.0), []
        for _ in range(width):
            tiles, values = self._proposals(blanks, 1.0)
            new = np.array([values, self._generator.exponential(size=size)])
            both = np.hstack([held, new])
            out, best = np.split(np.lexsort(both[::-1]), 2)
            bar = max(bar, tuple(both[:, out[-1]]))
            runs, places = best[best >= size] - size, out[out < size]
            held[:, places] = new[:, runs]
            for index, tile in enumerate(tiles):
                own = runs // tiling.runs == index
                for target, source in zip(kept, self._runs_first(tile), strict=True):
                    target[places[own]] = source[runs[own] % tiling.runs]
            plain.append(values)
            tick()
        del tiles, blanks
        self._fill(kept, np.arange(size))
        self.values = held[0].astype(values.dtype)
        return np.concatenate(plain), *bar

    def keep(self, survivors: NDArray[np.int64]) -> None:
        """Fills the population with copies of these runs."""
        copies = np.resize(survivors, len(self.values))
        parts = zip(*map(self._runs_first, self._tiles), strict=True)
        self._fill(list(map(np.concatenate, parts)), copies)
        self.values = self.values[copies]

    def move(self, weight: Callable[[NDArray[Any]], NDArray[Any]]) -> None:
        """Makes a Metropolis move, for the noise's density times `weight(metric)`."""
        tiles, values = self._proposals(self._tiles, self._strength)
        chance = self._generator.random(len(values))
        accepted = chance * weight(self.values) < weight(values)
        self.values = np.where(accepted, values, self.values)
        self._tiles = [
            _noise.choose(*each, self._tiling.axis)
            for each in zip(self._by_tile(accepted), tiles, self._tiles, strict=True)
        ]
        factor = math.exp(accepted.mean() - _ACCEPTANCE)
        self._strength = min(1.0, max(1e-3, factor * self._strength))
