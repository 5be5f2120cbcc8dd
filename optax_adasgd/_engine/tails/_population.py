"""Runs whose whole noise is stored, so that it can be copied and moved."""

import functools
import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from numpy.typing import NDArray

from optax_adasgd import _engine
from optax_adasgd._engine.runs import Column
from optax_adasgd._engine.tails import _noise
from optax_adasgd._engine.tails._noise import Noise
from optax_adasgd._jaxpr import RUN_ERRORS, callback_error


@_engine.packable
class BatchState(NamedTuple):
    """How far the tiles of a batch have come.

    Attributes:
        measured: The metric of each tile that is finished.
        step: The last step of the next tile.
        carry: Its carry on the host, if it has begun.
    """

    measured: Sequence[np.ndarray] = ()
    step: int = 0
    carry: Sequence[np.ndarray] = ()


class Batch:
    """Measures the runs of some tiles of noise.

    Args:
        worker: The programs that make a tile of runs from its noise.
        column: How to read the metric.
        steps: The steps of each run.

    Attributes:
        state: How far the tiles had come when the worker stopped. The next call of
            `metric` goes on from there, and so must get the same noise.
    """

    def __init__(self, worker: _engine.Worker, column: Column, steps: int) -> None:
        self.state = BatchState()
        self._worker = worker
        self._column = column
        self._steps = steps

    def _run(self, noise: Noise) -> bool:
        """Makes the next tile's runs. Returns False if the worker stops first."""
        executable, inputs, *_ = self._worker
        measured, done, on_host = self.state
        # Once for a run and not at each step, and NumPy sorts far faster than XLA.
        rows_axis = 2 if executable.tiling.axis == 0 else 1
        orders = np.argsort(np.asarray(noise.shuffles), rows_axis).astype(np.uint32)
        noise = noise._replace(shuffles=orders)
        carry = (
            executable.from_runs(on_host) if done else executable.start(inputs, noise)
        )
        calls = executable.advance(inputs, noise, carry, done, self._steps)
        for done, carry in calls:
            if self._worker.is_stopping():
                self.state = BatchState(measured, done, executable.to_runs(carry))
                return False
        rows = executable.measure(inputs, self._steps, carry)
        values = _engine.metric_values(rows, rows[:, -1] != 0, [self._column]).ravel()
        if self._column.is_higher_better:
            values = -values
        self.state = BatchState([*measured, values])
        return True

    def metric(self, tiles: Sequence[Noise]) -> np.ndarray | None:
        """Returns the metric of all runs, or None if the worker stops first.

        Where higher is better, the metric is negated.
        """
        try:
            for tile in tiles[len(self.state.measured) :]:
                if not self._run(tile):
                    return None
        except RUN_ERRORS as error:
            if _engine.ran_out(error):
                raise
            raise ValueError(
                f"A run failed: {callback_error(error)}\n{_engine.COUNT_AS_DIVERGED}"
            ) from error
        values = np.concatenate(self.state.measured)
        self.state = BatchState()
        return values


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


@_engine.packable
class PopulationState(NamedTuple):
    """The attributes of a `Population`, with its noise on the host."""

    generator: Mapping[str, Any]
    strength: float
    values: np.ndarray
    held: np.ndarray
    bar: tuple[float, float]
    is_climbing: bool
    noise: list[np.ndarray]
    batch: BatchState


class Population:
    """Runs on one thread, with their noise in tiles and their metric in `values`.

    A metric for which higher is better is negated, so that the way is always up.

    Args:
        setup: What all populations share.
        worker: The programs that make a tile of runs from its noise. If it stops
            within a method, that can be called again, also after `restore`.
        generator: The source of this population's randomness.

    Attributes:
        generator: The source of its randomness.
        values: Each run's metric.
        bar: The metric and the tie that all its runs are above. A tie is an exponential
            variable that orders runs with equal metrics.
    """

    def __init__(
        self,
        setup: Setup,
        worker: _engine.Worker,
        generator: np.random.Generator,
    ) -> None:
        self.generator = generator
        self._setup = setup
        self._device = worker.executable.device
        self._tiling = worker.executable.tiling
        self._batch = Batch(worker, setup.column, setup.steps)
        self._strength = 0.6
        self._count = math.ceil(setup.size / self._tiling.runs)
        self._tiles: list[Noise] = []
        self.values: np.ndarray = np.empty(0)
        self.bar: tuple[Any, ...] = (-np.inf, 0.0)
        # Until the first `keep`, the noise of the worst plain runs is on the host, and
        # `_held` has the metric and the tie of each.
        self._worst = [np.zeros((setup.size, *x.shape), x.dtype) for x in setup.like]
        self._held = np.full((2, setup.size), -np.inf)

    def _placed(self, noise: Noise) -> Noise:
        """Returns a tile's noise on this population's device."""
        placed: Noise = jax.device_put(noise, self._device)
        return placed

    def _proposals(
        self, tiles: list[Noise], strength: float
    ) -> tuple[list[Noise], np.ndarray] | None:
        """Moves the noise of each tile, and returns it with its runs' metric."""
        setup = self._setup
        before = self.generator.bit_generator.state
        moved = []
        for tile in tiles:
            words = self.generator.integers(2**32, size=(len(tile), 2), dtype="uint32")
            r = np.asarray(strength, tile.normals.dtype)
            parts = _noise.propose(tile, words, r, setup.used, self._tiling.axis)
            pairs = zip(tile, parts, strict=True)
            moved.append(Noise(*(old if new is None else new for old, new in pairs)))
        values = self._batch.metric(moved)
        if values is None:
            # Nothing else has changed, so the same proposals will be made again.
            self.generator.bit_generator.state = before
            return None
        return moved, values[: setup.size]

    def _by_tile(self, array: np.ndarray) -> np.ndarray:
        """Cuts an array over the runs into tiles, with the last filled up."""
        return np.resize(array, (self._count, self._tiling.runs))

    def _runs_first(self, noise: Noise) -> list[np.ndarray]:
        """Returns the parts of a tile's noise on the host, with the runs first."""
        return [np.moveaxis(np.asarray(x), self._tiling.axis, 0) for x in noise]

    def _fill(self, parts: list[np.ndarray], runs: NDArray[np.int64]) -> None:
        """Makes the tiles from these runs of some noise that has its runs first."""
        axis = self._tiling.axis
        self._tiles = [
            self._placed(Noise(*(np.moveaxis(x[chosen], 0, axis) for x in parts)))
            for chosen in self._by_tile(runs)
        ]

    def _all_noise(self) -> list[np.ndarray]:
        """Returns the parts of the whole population's noise, with the runs first."""
        if not self._tiles:
            return self._worst
        parts = zip(*map(self._runs_first, self._tiles), strict=True)
        return [np.concatenate(part)[: self._setup.size] for part in parts]

    def add_plain_runs(self) -> np.ndarray | None:
        """Makes `size` plain runs, and holds the worst of all so far.

        Returns the metric of the new ones, or None if the worker stops first.
        """
        size = self._setup.size
        tiling = self._tiling
        proposed = self._proposals([self._blank] * self._count, 1.0)
        if proposed is None:
            return None
        tiles, values = proposed
        new = np.array([values, self.generator.exponential(size=size)])
        both = np.hstack([self._held, new])
        out, best = np.split(np.lexsort(both[::-1]), 2)
        self.bar = max(self.bar, tuple(both[:, out[-1]]))
        runs = best[best >= size] - size
        places = out[out < size]
        self._held[:, places] = new[:, runs]
        for index, tile in enumerate(tiles):
            own = runs // tiling.runs == index
            for target, source in zip(self._worst, self._runs_first(tile), strict=True):
                target[places[own]] = source[runs[own] % tiling.runs]
        self.values = self._held[0].astype(values.dtype)
        return values

    @functools.cached_property
    def _blank(self) -> Noise:
        """A tile of zeros, which a move of full strength turns into fresh noise."""
        like = self._setup.like
        spread = self._tiling.spread
        return self._placed(Noise(*(np.zeros(spread(x.shape), x.dtype) for x in like)))

    def state(self) -> PopulationState:
        """Returns all that `restore` needs to go on."""
        return PopulationState(
            self.generator.bit_generator.state,
            self._strength,
            self.values,
            self._held,
            (float(self.bar[0]), float(self.bar[1])),
            bool(self._tiles),
            self._all_noise(),
            self._batch.state,
        )

    def restore(self, state: PopulationState) -> None:
        """Goes back to a `state` of a population with the same setup and tiling."""
        self.generator.bit_generator.state = state.generator
        self._strength = state.strength
        self.values = state.values
        self._held = state.held
        self.bar = tuple(np.array(state.bar))
        self._worst = state.noise
        self._batch.state = state.batch
        if state.is_climbing:
            self.keep(np.arange(self._setup.size))

    def keep(self, survivors: NDArray[np.int64]) -> None:
        """Fills the population with copies of these runs."""
        copies = np.resize(survivors, len(self.values))
        self._fill(self._all_noise(), copies)
        self.values = self.values[copies]
        self._worst = []

    def move(self, weight: Callable[[np.ndarray], np.ndarray]) -> bool:
        """Makes a Metropolis move, for the noise's density times `weight(metric)`.

        Returns False if the worker stops first.
        """
        proposed = self._proposals(self._tiles, self._strength)
        if proposed is None:
            return False
        tiles, values = proposed
        chance = self.generator.random(len(values))
        accepted = chance * weight(self.values) < weight(values)
        self.values = np.where(accepted, values, self.values)
        self._tiles = [
            _noise.choose(*each, self._tiling.axis)
            for each in zip(self._by_tile(accepted), tiles, self._tiles, strict=True)
        ]
        factor = math.exp(accepted.mean() - _ACCEPTANCE)
        self._strength = min(1.0, max(1e-3, factor * self._strength))
        return True
