"""Makes the runs of a queue: tile by tile, horizon by horizon, in all processes."""

import itertools
import time
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple, TypeAlias

import jax
from numpy.typing import NDArray

from optax_adasgd import _warn
from optax_adasgd._engine import _memory, _tile_states, distributed
from optax_adasgd._engine._executable import Executable
from optax_adasgd._engine._pauses import Pauses, States
from optax_adasgd._engine._queue import RunQueue
from optax_adasgd._engine._request import Request
from optax_adasgd._engine._store import Store
from optax_adasgd._engine._threads import StoppedError, Threads
from optax_adasgd._engine._tile import Tiling
from optax_adasgd._engine._tile_states import TileState
from optax_adasgd._engine._traced import Inputs, Leaves, Traced
from optax_adasgd._jaxpr import RUN_ERRORS, callback_error

# Processes exchange their finished runs about this often.
_ROUND_SECONDS = 1.0
# Finding a run that fails takes several more tiles.
_MOST_FAILURES_TO_FIND = 5

COUNT_AS_DIVERGED = (
    "To count such runs as diverged, return NaN in place of raising, as after "
    "throw=False in Diffrax."
)

OTHER_TILING = (
    "The checkpoint's unfinished runs start again from their first step. They were "
    "saved with other cores, devices or memory, and so were batched differently."
)

# keep(store) takes the next runs, in their order.
Keep: TypeAlias = Callable[[Store], None]
# tick(progress) hears of the work done so far, in runs.
Tick: TypeAlias = Callable[[float], None]


class Hooks(NamedTuple):
    """What a caller adds to the making of a tile. By default, nothing.

    Attributes:
        extras: extras(carry, axis, runs) returns arrays to keep from a tile's last
            carry, which has its runs on `axis`. The arrays have them first.
        extra_shapes: The shapes and dtypes of those arrays in one run.
    """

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
        pauses: When to pause and save the tiles that are under way; by default never.
        saved: The states that an earlier call has saved at its last pause.
    """

    def __init__(
        self,
        traced: Traced,
        request: Request,
        queue: RunQueue,
        executables: Sequence[Executable],
        hooks: Hooks,
        pauses: Pauses | None = None,
        saved: States | None = None,
    ) -> None:
        self._threads = Threads(traced, executables, request.seed, queue.scalars)
        self._queue, self._hooks = queue, hooks
        self._columns = list(traced.columns.values())
        self._horizons: list[int] = request.horizons.tolist()
        # The work done, in runs, on each tile under way, by its first position.
        self._under_way: dict[int, float] = {}
        # When each of those tiles began, by `time.monotonic`.
        self._began: dict[int, float] = {}
        self._pauses, self._kept = pauses or Pauses(), 0
        self._has_failed = False
        # The tiles that have stopped or ended, but whose runs are not kept yet.
        self._tiles = _tile_states.from_states(saved or {}, queue)
        tilings = {state.tiling for state in self._tiles.values()}
        if tilings and executables[0].tiling not in tilings:
            _warn.warn(OTHER_TILING)

    def _empty(self, runs: int) -> Store:
        """Returns a store for so many runs."""
        shape = len(self._columns), runs, len(self._horizons)
        return Store.empty(*shape, self._hooks.extra_shapes)

    def _take_saved(self, positions: range, tiling: Tiling) -> TileState | None:
        """Returns the state that a tile has left, if it can go on from there."""
        saved = self._tiles.pop(positions, None)
        return saved if saved is not None and saved.tiling == tiling else None

    def _run_tile(
        self, executable: Executable, inputs: Inputs, positions: range, store: Store
    ) -> None:
        """Takes the runs at these positions of the queue through all horizons."""
        inputs, run_ids = self._queue.for_tile(executable, inputs, positions)
        count, tiling = len(store), executable.tiling
        store.causes[:] = 0
        if (saved := self._take_saved(positions, tiling)) is None:
            done, carry = 0, executable.start(inputs, run_ids)
        else:
            store.fill(saved.store)
            if saved.carry is None:
                return
            done, carry = saved.step, executable.from_host(saved.carry)
        del saved
        for index, stop in enumerate(self._horizons):
            if stop < done:
                continue
            calls = executable.advance(inputs, run_ids, carry, done, stop)
            for done, carry in calls:
                self._under_way[positions.start] = count * done / self._horizons[-1]
                if self._threads.is_stopping:
                    if self._pauses.are_on:
                        on_host = executable.to_host(carry)
                        self._tiles[positions] = TileState(tiling, done, on_host, store)
                    raise StoppedError
            rows = executable.measure(inputs, stop, carry)[:count]
            store.record(index, rows, self._columns)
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
        self._began[positions.start] = time.monotonic()
        failures = self._failures(executable, inputs, positions, store)
        errors = dict(itertools.islice(failures, _MOST_FAILURES_TO_FIND))
        if self._pauses.are_on and not errors:
            last = self._horizons[-1]
            self._tiles[positions] = TileState(executable.tiling, last, None, store)
        return store[: min(errors, default=positions.stop) - positions.start], errors

    def _raise(self, errors: dict[int, Exception]) -> None:
        """Raises the error that names the failed runs of the first job to have any."""
        self._has_failed = True
        failed, error = list(map(self._queue.at, errors)), errors[min(errors)]
        runs = [run for job, run in failed if job == failed[0][0]]
        raise RunsFailedError(runs, failed[0][0], callback_error(error)) from error

    def _run_here(self, positions: range, keep: Keep, tick: Tick) -> None:
        """Makes the runs at these positions in this process."""
        finished = 0

        def remaining_tiles() -> Iterator[range]:
            self._began = {}
            self._under_way = {
                tile.start: len(tile) * state.step / self._horizons[-1]
                for tile, state in self._tiles.items()
                if tile.start in positions
            }
            tiling = self._threads.executables[0].tiling
            return self._queue.tiles(positions[finished:], tiling)

        def take(outcome: tuple[Store, dict[int, Exception]]) -> None:
            nonlocal finished
            store, errors = outcome
            keep(store)
            if errors:
                self._raise(errors)
            for by_tile in (self._under_way, self._began):
                by_tile.pop(positions[finished], None)
            finished += len(store)

        def report() -> None:
            tick(finished + sum(self._under_way.copy().values()))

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

    def _states(self) -> States:
        """Returns the states of this process's tiles; none unless each has left one."""
        begun = (start for start in self._began.copy() if start >= self._kept)
        stopped = {tile.start for tile in self._tiles.copy()}
        if self._has_failed or not stopped.issuperset(begun):
            return {}
        return _tile_states.as_states(self._tiles, self._queue, self._kept)

    def _forget_tiles(self, positions: range) -> None:
        """Lets go of the states of the tiles that begin at these positions."""
        for tile in [tile for tile in self._tiles.copy() if tile.start in positions]:
            self._tiles.pop(tile, None)

    def run(self, keep: Keep, tick: Tick) -> None:
        """Splits all runs evenly over the processes. Each ends with all of them."""
        reported = 0.0

        def keep_next(store: Store) -> None:
            keep(store)
            self._kept += len(store)
            self._forget_tiles(range(self._kept))

        def report(progress: float) -> None:
            nonlocal reported
            reported = min(max(reported, progress), len(self._queue))
            tick(reported)

        if jax.process_count() == 1:
            self._pauses.run(lambda: self._run_alone(keep_next, report), self._states)
        else:
            self._run_in_rounds(keep_next, report)

    def _run_alone(self, keep: Keep, tick: Tick) -> None:
        """Makes the runs that are not kept yet, up to the next pause."""
        first = self._kept

        def on_tick(progress: float) -> None:
            tick(first + progress)
            oldest = min(self._began.copy().values(), default=time.monotonic())
            self._pauses.check(unsaved_since=oldest)

        self._run_here(range(first, len(self._queue)), keep, on_tick)

    def _run_in_rounds(self, keep: Keep, tick: Tick) -> None:
        """Makes all runs with the other processes, and exchanges them in rounds."""
        wanted = sum(each.tiling.runs for each in self._threads.executables)
        while left := len(self._queue) - self._kept:
            share = distributed.leaders_number(min(wanted, distributed.share_of(left)))
            is_new, began = not self._tiles, time.perf_counter()
            mine = self._share_of_round(share, tick)
            # A round that was resumed near its end says nothing about the next.
            if is_new and time.perf_counter() - began < _ROUND_SECONDS / 2:
                wanted *= 2
            keep(mine.of_all_processes()[:left])
            tick(self._kept)

    def _share_of_round(self, share: int, tick: Tick) -> Store:
        """Makes this process's part of a round, in which each makes `share` runs."""
        first, processes = self._kept, jax.process_count()
        start, began = first + jax.process_index() * share, time.monotonic()
        mine = range(len(self._queue))[start : start + share]
        # The others' tiles would be out of date by the next pause.
        self._forget_tiles(range(first, start))
        self._forget_tiles(range(start + share, first + processes * share))

        def on_tick(progress: float) -> None:
            tick(first + processes * progress)
            self._pauses.check(unsaved_since=began)

        return self._pauses.run(
            lambda: self.collect(mine, share, on_tick), self._states
        )
