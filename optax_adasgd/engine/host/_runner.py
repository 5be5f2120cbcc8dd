"""Drives compiled tiles from the host: over horizons, devices and processes."""

import collections
import dataclasses
import itertools
import math
import queue
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from concurrent import futures
from typing import Any, TypeAlias, TypeVar

import jax
import numpy as np
from numpy.typing import NDArray

from optax_adasgd import _numerics, tracing
from optax_adasgd._numerics import is_x64
from optax_adasgd.engine.host import _hosts
from optax_adasgd.engine.host._plan import Worker

_T = TypeVar("_T")

# A compiled call cannot be interrupted, so this bounds the wait after Ctrl-C.
_CALL_SECONDS = 0.1
# Processes exchange their finished runs about this often.
_ROUND_SECONDS = 1.0
# Finding a run that fails takes several more tiles.
_MOST_FAILURES_TO_FIND = 5

COUNT_AS_DIVERGED = (
    "To count such runs as diverged, return NaN in place of raising, as after "
    "throw=False in Diffrax."
)

# tick(finished, progress): the leading runs that are stored, and the work done in runs.
Tick: TypeAlias = Callable[[int, float], None]


@dataclasses.dataclass(frozen=True)
class Store:
    """Room for results: values (columns, runs, horizons) and diverged (runs,)."""

    values: NDArray[Any]
    diverged: NDArray[np.bool_]

    @classmethod
    def empty(cls, columns: int, runs: int, horizons: int, dtype: Any) -> "Store":
        """A store that takes memory only as it fills."""
        return cls(np.zeros((columns, runs, horizons), dtype), np.zeros(runs, bool))

    def __len__(self) -> int:
        return len(self.diverged)

    def __getitem__(self, runs: slice) -> "Store":
        return Store(self.values[:, runs], self.diverged[runs])

    def like(self, runs: int) -> "Store":
        """An empty store for another number of runs."""
        columns, _, horizons = self.values.shape
        return Store.empty(columns, runs, horizons, self.values.dtype)


class Idle:
    """Lends workers to threads, with the x64 mode of the thread that made this."""

    def __init__(self, workers: Sequence[Worker]) -> None:
        self._x64 = is_x64()
        self._workers: queue.SimpleQueue[Worker] = queue.SimpleQueue()
        for worker in workers:
            self._workers.put(worker)

    def call(self, function: Callable[..., _T], *args: Any) -> _T:
        """`function(worker, *args)`, with a worker that nothing else is using."""
        worker = self._workers.get()
        try:
            with jax.enable_x64(self._x64), tracing.own_settings():
                return function(worker, *args)
        finally:
            self._workers.put(worker)


def advance(
    worker: Worker, runs: Any, carry: Any, done: int, horizon: int
) -> Iterator[tuple[int, Any]]:
    """Steps a tile to the horizon. After each short call, yields the step and carry."""
    program = worker.program
    while done < horizon:
        length = min(program.chunk, horizon - done)
        span = np.array([done, done + length], np.int32)
        began = time.perf_counter()
        carry = jax.block_until_ready(program.advance(worker.fixed, runs, span, carry))
        seconds = time.perf_counter() - began
        if seconds > 2 * _CALL_SECONDS:
            program.chunk = max(1, length // 2)
        elif seconds < _CALL_SECONDS / 2:
            program.chunk = max(program.chunk, 2 * length)
        done += length
        yield done, carry


def metric_values(rows: NDArray[Any], diverged: NDArray[np.bool_]) -> NDArray[Any]:
    """The columns of a tile's rows, with +inf for NaN and for runs that diverged."""
    values = rows[:, :-1].T
    return np.where(np.isnan(values) | diverged, np.inf, values)


def _disturbed(carry: list[Any], sign: int, step: int) -> list[Any]:
    """The carry with each float off by a few units in its last place."""
    generator, leaves = np.random.default_rng(step), []
    for leaf in carry:
        if _numerics.is_float(leaf):
            units = generator.uniform(-1, 1, leaf.shape) * (
                8 if leaf.itemsize > 2 else 1
            )
            factor = 1 + sign * units * float(jax.numpy.finfo(leaf.dtype).eps)
            with np.errstate(all="ignore"):
                moved = np.asarray(np.asarray(leaf, float) * factor, leaf.dtype)
            leaf = jax.device_put(moved, leaf.sharding, may_alias=False)
        leaves.append(leaf)
    return leaves


class RunsFailedError(ValueError):
    """Some runs raised an error.

    Attributes:
        runs: The numbers of the first of them.
        results: The `Results` of all runs before the first, if there are any.
    """

    def __init__(self, runs: Sequence[int], cause: str = "") -> None:
        super().__init__(runs, cause)
        self.runs, self._cause = list(runs), cause
        self.results: Any = None

    def __str__(self) -> str:
        numbers = ", ".join(map(str, self.runs))
        return (
            f"The first runs to fail are {numbers}: {self._cause}\nThe runs before "
            "them are in this error's .results, and in the checkpoint if there is one. "
            f"replay shows a run alone. {COUNT_AS_DIVERGED}"
        )


class Runner:
    """Fills a store with runs.

    Args:
        workers: One for each tile to keep in flight.
        size: The runs in a tile.
        horizons: Where to measure them.
        disturbance: 1 or -1 to add rounding errors along the way, or their opposites.
    """

    def __init__(
        self,
        workers: Sequence[Worker],
        size: int,
        horizons: NDArray[np.int64],
        disturbance: int = 0,
    ) -> None:
        self._disturbance = disturbance
        self._idle = Idle(workers)
        self._threads, self._size = len(workers), size
        self._horizons: list[int] = horizons.tolist()
        self._stop = threading.Event()
        self._partial: dict[int, float] = {}

    def _run_tile(self, worker: Worker, numbers: Sequence[int], store: Store) -> None:
        (program, fixed, _), count, done = worker, len(store), 0
        runs = np.resize(np.fromiter(numbers, np.uint32), self._size)
        carry = program.start(fixed, runs)
        index_of = {horizon: index for index, horizon in enumerate(self._horizons)}
        last = self._horizons[-1]
        # Errors grow from where they arise, so most of them are put in early.
        more = [2**n for n in range(last.bit_length())] if self._disturbance else []
        for stop in sorted({*index_of, *more}):
            if self._disturbance:
                carry = _disturbed(carry, self._disturbance, done)
            calls = advance(worker, runs, carry, done, stop)
            for done, carry in calls:  # noqa: B007
                if self._stop.is_set():
                    return
                self._partial[numbers[0]] = count * done / last
            if stop in index_of:
                rows = np.asarray(program.measure(fixed, np.int32(stop), carry))[:count]
                store.diverged[:] |= rows[:, -1] == 0
                store.values[:, :, index_of[stop]] = metric_values(rows, store.diverged)

    def _failures(
        self, worker: Worker, numbers: Sequence[int], store: Store
    ) -> Iterator[tuple[int, Exception]]:
        """Makes the runs. If one raises, it halves the tile to tell which."""
        try:
            store.diverged[:] = False
            self._run_tile(worker, numbers, store)
            return
        except tracing.RUN_ERRORS as error:
            if "RESOURCE_EXHAUSTED" in str(error):
                raise
            if len(store) == 1:
                yield numbers[0], error
                return
        for half in (slice(len(store) // 2), slice(len(store) // 2, None)):
            yield from self._failures(worker, numbers[half], store[half])

    def _make(self, worker: Worker, numbers: Sequence[int], store: Store) -> None:
        failures = self._failures(worker, numbers, store)
        if first := dict(itertools.islice(failures, _MOST_FAILURES_TO_FIND)):
            error = next(iter(first.values()))
            raise RunsFailedError(list(first), tracing.cause(error)) from error

    def _work(self, numbers: Sequence[int], store: Store) -> None:
        self._idle.call(self._make, numbers, store)

    def run_here(self, numbers: Sequence[int], store: Store, tick: Tick) -> None:
        """Makes the runs with these numbers in this process."""
        pending: collections.deque[futures.Future[None]] = collections.deque()
        submitted = finished = 0
        pool = futures.ThreadPoolExecutor(self._threads, "optax_adasgd")
        try:
            while finished < len(store):
                while submitted < len(store) and len(pending) < 4 * self._threads:
                    tile = slice(submitted, min(submitted + self._size, len(store)))
                    pending.append(pool.submit(self._work, numbers[tile], store[tile]))
                    submitted = tile.stop
                if futures.wait([pending[0]], timeout=_CALL_SECONDS).done:
                    pending.popleft().result()
                    del self._partial[numbers[finished]]
                    finished = min(finished + self._size, len(store))
                tick(finished, finished + sum(self._partial.copy().values()))
        except BaseException as error:
            self._stop.set()
            if isinstance(error, RunsFailedError):
                finished = numbers.index(error.runs[0])
                tick(finished, finished)
            raise
        finally:
            pool.shutdown(cancel_futures=True)

    def run(self, numbers: Sequence[int], store: Store, tick: Tick) -> None:
        """Splits the runs evenly over all processes; each ends with all of them."""
        processes = jax.process_count()
        if processes == 1:
            return self.run_here(numbers, store, tick)
        finished, wanted = 0, self._size * self._threads

        def report(_: int, progress: float) -> None:
            tick(finished, min(finished + processes * progress, len(store)))

        while finished < len(store):
            left = len(store) - finished
            share = _hosts.leaders_number(min(wanted, math.ceil(left / processes)))
            start = finished + jax.process_index() * share
            mine, began = store.like(share), time.perf_counter()
            todo = numbers[start : start + share]
            self.run_here(todo, mine[: len(todo)], report)
            if time.perf_counter() - began < _ROUND_SECONDS / 2:
                wanted *= 2
            target = store[finished : finished + processes * share]
            values, diverged = _hosts.gather((mine.values, mine.diverged))
            target.values[:] = np.concatenate(values, axis=1)[:, : len(target)]
            target.diverged[:] = np.concatenate(diverged)[: len(target)]
            finished += len(target)
            tick(finished, finished)
