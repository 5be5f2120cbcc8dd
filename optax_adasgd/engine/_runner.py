"""Makes the runs of a queue: tile by tile, horizon by horizon, in all processes."""

import itertools
import math
import time
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple, TypeAlias

import jax
from numpy.typing import NDArray

from optax_adasgd.engine import _memory, distributed
from optax_adasgd.engine._executable import Executable
from optax_adasgd.engine._queue import RunQueue
from optax_adasgd.engine._request import Request
from optax_adasgd.engine._store import Store
from optax_adasgd.engine._threads import Threads
from optax_adasgd.engine._traced import Inputs, Leaves, Traced
from optax_adasgd.graph import RUN_ERRORS, callback_error

# Processes exchange their finished runs about this often.
_ROUND_SECONDS = 1.0
# Finding a run that fails takes several more tiles.
_MOST_FAILURES_TO_FIND = 5

COUNT_AS_DIVERGED = (
    "To count such runs as diverged, return NaN in place of raising, as after "
    "throw=False in Diffrax."
)

# keep(store) takes the next runs, in their order.
Keep: TypeAlias = Callable[[Store], None]
# tick(progress) hears of the work done so far, in runs.
Tick: TypeAlias = Callable[[float], None]


class Hooks(NamedTuple):
    """What a caller adds to the making of a tile. By default, nothing.

    Attributes:
        pauses: Steps at which to pause, besides the horizons.
        on_resume: on_resume(t, carry) returns the carry to go on with after step t. It
            is called at the start, and after each horizon and pause but the last.
        extras: extras(carry, axis, runs) returns arrays to keep from a tile's last
            carry, which has its runs on `axis`. The arrays have them first.
        extra_shapes: The shapes and dtypes of those arrays in one run.
    """

    pauses: Sequence[int] = ()
    on_resume: Callable[[int, Leaves], Leaves] = lambda t, carry: carry
    extras: Callable[[Leaves, int, int], Sequence[NDArray[Any]]] = lambda *_: ()
    extra_shapes: Sequence[Any] = ()


class RunsFailedError(ValueError):
    """Some runs raised an error.

    Attributes:
        runs: The numbers of the first of them.
        job: The index of their job, among those that shared the tile.
        where: Names that job, if it is one of several.
        results: The `Results` of its runs before the first, if there are any.
    """

    def __init__(self, runs: Sequence[int], job: int = 0, cause: str = "") -> None:
        super().__init__(runs, job, cause)
        self.runs, self.job, self._cause = list(runs), job, cause
        self.where = ""
        self.results: Any = None

    def __str__(self) -> str:
        numbers = ", ".join(map(str, self.runs))
        return (
            f"The first runs to fail{self.where} are {numbers}: {self._cause}\nThe "
            "runs before them are in this error's .results, and in the checkpoint if "
            f"there is one. replay shows a run alone. {COUNT_AS_DIVERGED}"
        )


class Runner:
    """Makes the runs of a queue with the executables that `fit` has returned.

    Args:
        traced: What one run does.
        request: The seed and the horizons.
        queue: The runs.
        executables: One for each thread.
        hooks: What else to do on the way.
    """

    def __init__(
        self,
        traced: Traced,
        request: Request,
        queue: RunQueue,
        executables: Sequence[Executable],
        hooks: Hooks,
    ) -> None:
        self._threads = Threads(traced, executables, request.seed, queue.scalars)
        self._queue, self._hooks = queue, hooks
        self._columns = list(traced.columns.values())
        self._horizons: list[int] = request.horizons.tolist()
        # The work done, in runs, on each tile under way, by its first position.
        self._under_way: dict[int, float] = {}

    def _empty(self, runs: int) -> Store:
        """Returns a store for so many runs."""
        shape = len(self._columns), runs, len(self._horizons)
        return Store.empty(*shape, self._hooks.extra_shapes)

    def _run_tile(
        self, executable: Executable, inputs: Inputs, positions: range, store: Store
    ) -> None:
        """Takes the runs at these positions of the queue through all horizons."""
        inputs, run_ids = self._queue.for_tile(executable, inputs, positions)
        index_of = {horizon: index for index, horizon in enumerate(self._horizons)}
        carry, count, done = executable.start(inputs, run_ids), len(store), 0
        store.causes[:] = 0
        for stop in sorted({*index_of, *self._hooks.pauses}):
            carry = self._hooks.on_resume(done, carry)
            calls = executable.advance(inputs, run_ids, carry, done, stop)
            for done, carry in calls:  # noqa: B007
                self._threads.check_stop()
                self._under_way[positions.start] = count * done / self._horizons[-1]
            if stop in index_of:
                rows = executable.measure(inputs, stop, carry)[:count]
                store.record(index_of[stop], rows, self._columns)
                carry = executable.with_empty_windows(carry)
        extras = self._hooks.extras(carry, executable.tiling.axis, count)
        for kept, array in zip(store.extras, extras, strict=True):
            kept[:] = array[:count]

    def _failures(
        self, executable: Executable, inputs: Inputs, positions: range, store: Store
    ) -> Iterator[tuple[int, Exception]]:
        """Makes a tile's runs. If one raises, it halves the tile to tell which."""
        try:
            self._run_tile(executable, inputs, positions, store)
            return
        except RUN_ERRORS as error:
            if _memory.ran_out(error):
                raise
            if len(positions) == 1:
                yield positions.start, error
                return
        for half in (slice(len(positions) // 2), slice(len(positions) // 2, None)):
            yield from self._failures(executable, inputs, positions[half], store[half])

    def _work(
        self, executable: Executable, inputs: Inputs, positions: range
    ) -> tuple[Store, dict[int, Exception]]:
        """Returns a tile's runs up to the first that fails, and errors by position."""
        store = self._empty(len(positions))
        failures = self._failures(executable, inputs, positions, store)
        errors = dict(itertools.islice(failures, _MOST_FAILURES_TO_FIND))
        return store[: min(errors, default=positions.stop) - positions.start], errors

    def _raise(self, errors: dict[int, Exception]) -> None:
        """Raises the error that names the failed runs of the first job to have any."""
        failed, error = list(map(self._queue.at, errors)), errors[min(errors)]
        runs = [run for job, run in failed if job == failed[0][0]]
        raise RunsFailedError(runs, failed[0][0], callback_error(error)) from error

    def _run_here(self, positions: range, keep: Keep, tick: Tick) -> None:
        """Makes the runs at these positions in this process."""
        finished, reported = 0, 0.0

        def remaining_tiles() -> Iterator[range]:
            self._under_way = {}
            tiling = self._threads.executables[0].tiling
            return self._queue.tiles(positions[finished:], tiling)

        def take(outcome: tuple[Store, dict[int, Exception]]) -> None:
            nonlocal finished
            store, errors = outcome
            keep(store)
            if errors:
                self._raise(errors)
            del self._under_way[positions[finished]]
            finished += len(store)

        def report() -> None:
            nonlocal reported
            reported = max(reported, finished + sum(self._under_way.copy().values()))
            tick(reported)

        self._threads.run(remaining_tiles, self._work, take, report)

    def collect(
        self, positions: range, room: int, tick: Tick = lambda _: None
    ) -> Store:
        """Makes runs in this process, into the start of a store for `room` runs."""
        store, filled = self._empty(room), 0

        def keep(more: Store) -> None:
            nonlocal filled
            store[filled:].fill(more)
            filled += len(more)

        self._run_here(positions, keep, tick)
        return store

    def run(self, keep: Keep, tick: Tick) -> None:
        """Splits all runs evenly over the processes. Each ends with all of them."""
        processes, positions = jax.process_count(), range(len(self._queue))
        if processes == 1:
            return self._run_here(positions, keep, tick)
        finished, wanted = 0, sum(x.tiling.runs for x in self._threads.executables)

        def report(progress: float) -> None:
            distributed.look_for_failures()
            tick(min(finished + processes * progress, len(positions)))

        while finished < len(positions):
            left = len(positions) - finished
            share = distributed.leaders_number(min(wanted, math.ceil(left / processes)))
            start, began = finished + jax.process_index() * share, time.perf_counter()
            mine = self.collect(positions[start : start + share], share, report)
            if time.perf_counter() - began < _ROUND_SECONDS / 2:
                wanted *= 2
            joined = mine.of_all_processes()[:left]
            keep(joined)
            finished += len(joined)
            tick(finished)
