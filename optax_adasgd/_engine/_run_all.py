"""Makes the runs of a queue, tile by tile, and hands each finished run to its job."""

import dataclasses
import itertools
import time
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import jax
import numpy as np

from optax_adasgd import _numerics, _warn
from optax_adasgd._engine import _memory, distributed
from optax_adasgd._engine._executable import Executable
from optax_adasgd._engine._job import Job
from optax_adasgd._engine._packing import packable
from optax_adasgd._engine._progress import Report
from optax_adasgd._engine._queue import RunQueue
from optax_adasgd._engine._store import Store
from optax_adasgd._engine._tile import Tiling
from optax_adasgd._engine._traced import Leaves
from optax_adasgd._engine._workers import OTHER_TILING, Worker, Workers
from optax_adasgd._jaxpr import RUN_ERRORS, callback_error
from optax_adasgd.results import Results

# Processes exchange their finished runs about this often.
_ROUND_SECONDS = 1.0
# Finding a run that fails takes several more tiles.
_MOST_FAILURES_TO_FIND = 5

COUNT_AS_DIVERGED = (
    "To count such runs as diverged, return NaN in place of raising, as after "
    "throw=False in Diffrax."
)


class RunsFailedError(ValueError):
    """Some runs raised an error.

    Attributes:
        runs: The numbers of the first of them.
        results: The `Results` of the job's runs before the first, if there are any.
    """

    def __init__(self, message: str, runs: Sequence[int] = ()) -> None:
        super().__init__(message)
        self.runs = list(runs)
        self.results: Results | None = None


@packable
class TileState(NamedTuple):
    """How far a tile has come.

    Attributes:
        tiling: The tile's shape, which the layout of its carry depends on.
        step: The last step that it took. It is measured at every earlier horizon.
        carry: Its carry, from `Executable.to_runs`; None if the tile is finished.
        store: What was measured of its runs.
    """

    tiling: Tiling
    step: int
    carry: list[np.ndarray] | None
    store: Store


@packable
class SavedTile(NamedTuple):
    """A tile in a side file.

    Attributes:
        start: Its first position in the queue of the runs that were missing.
        runs: What `RunQueue.describe` said of its positions.
        state: How far it has come.
    """

    start: int
    runs: list[list[int]]
    state: TileState

    @property
    def positions(self) -> range:
        """Its positions in that queue."""
        return range(self.start, self.start + len(self.state.store))


@packable
class SavedQueue(NamedTuple):
    """What a side file holds of a group of jobs.

    Attributes:
        next_runs: For each job, the number of the first run that was missing.
        sized_for: The runs that `fit` was given.
        tiles: Those that had begun, but whose runs no job had received yet.
    """

    next_runs: list[int]
    sized_for: int
    tiles: list[SavedTile]

    def rewind(self, jobs: Sequence[Job]) -> None:
        """Lets jobs forget the runs that they have received since this was saved.

        Their queue is then cut into the same tiles as before. A job that is killed may
        have stored only some of a tile's runs, which would shift all later tiles.
        """
        pairs = zip(jobs, self.next_runs, strict=True)
        ahead = [job.remaining.start - run for job, run in pairs]
        reach = max(tile.positions.stop for tile in self.tiles)
        if min(ahead) >= 0 and sum(ahead) < reach:
            for job, runs in zip(jobs, ahead, strict=True):
                job.finished -= runs


class Saving(NamedTuple):
    """How a group's runs get to its checkpoints.

    Attributes:
        save_finished: save_finished(jobs, now=...) is called often with the jobs that
            have new runs. With `now` it must save them, since they end or stop.
        save_under_way: Saves the tiles that are under way.
        saved: The tiles that an earlier call has saved, if any.
    """

    save_finished: Callable[..., None]
    save_under_way: Callable[[SavedQueue], object]
    saved: SavedQueue | None


class _Tiles:
    """The `Work` of a group of jobs. A task is a range of positions in their queue.

    Several processes work in rounds. Each makes a share of a round's runs, and then
    they exchange those. A single process hands each tile to its jobs at once.

    Attributes:
        share: The positions that this process has yet to make, in this round.
        made: The runs of this round that it has made.
        delivered: How many positions the jobs have received.
    """

    def __init__(
        self,
        jobs: Sequence[Job],
        queue: RunQueue,
        saving: Saving | None,
        report: Report,
        *,
        is_alone: bool,
    ) -> None:
        self.states: dict[range, TileState] = {}
        self.saves_finished_tasks = is_alone
        self.share = range(len(queue))
        self.made: list[Store] = []
        self.delivered = 0
        self._jobs = jobs
        self._queue = queue
        self._saving = saving
        self._report = report
        self._first_steps = jobs[0].request.first_steps
        self._steps = jobs[0].request.steps
        self._unsaved_jobs: set[int] = set()
        self._errors: dict[int, Exception] = {}  # By position.
        self._steps_taken: dict[range, int] = {}  # By the tiles of this round.
        self._runs_reported = 0.0

    def take_up(self, saved: SavedQueue, tiling: Tiling) -> None:
        """Takes those of the saved tiles that stand in this queue where they stood."""
        for tile in saved.tiles:
            positions = tile.positions
            is_within = positions.stop <= len(self._queue)
            if is_within and tile.runs == self._queue.describe(positions):
                self.states[positions] = tile.state
        tilings = {state.tiling for state in self.states.values()}
        if tilings and tiling not in tilings:
            _warn.warn(OTHER_TILING)
        saved.tiles.clear()  # Or they would stay in memory while the job runs.

    def remaining(self, tiling: Tiling) -> Iterator[range]:
        """Cuts what is left of this process's share into tiles."""
        self._steps_taken = {
            tile: state.step
            for tile, state in self.states.items()
            if tile.start in self.share and state.tiling == tiling
        }
        return self._queue.tiles(self.share, tiling)

    def _from_origins(
        self, executable: Executable, positions: range, store: Store
    ) -> Leaves:
        """Returns the carry of runs that go on. `store` gets their earlier horizons."""
        parts: list[Store] = []
        for index, runs in self._queue.parts(positions):
            job = self._jobs[index]
            assert job.origin is not None
            first = runs[0] - job.request.first_run
            part = job.origin.store[first : first + len(runs)]
            store[sum(map(len, parts)) :].fill(part)
            parts.append(part)
        by_leaf = zip(*(part.leaves for part in parts), strict=True)
        leaves = [
            arrays[0] if axis is None else np.concatenate(arrays)
            for arrays, axis in zip(by_leaf, executable.run_axes, strict=True)
        ]
        return executable.from_runs(leaves)

    def _run_tile(
        self, worker: Worker, positions: range, state: TileState | None
    ) -> TileState:
        """Takes the runs at these positions through all horizons, or until a stop."""
        executable = worker.executable
        tiling = executable.tiling
        job = self._jobs[0]
        inputs, run_ids = self._queue.for_tile(executable, worker.inputs, positions)
        if state is None or state.tiling != tiling:
            store = dataclasses.replace(job.empty_store(len(positions)), leaves=())
            done = measured = int(self._queue.steps_done(positions[:1])[0])
            if done:
                carry = self._from_origins(executable, positions, store)
            else:
                carry = executable.start(inputs, run_ids)
        elif state.carry is None:
            return state
        else:
            store = state.store
            done = state.step
            measured = done - 1
            carry = executable.from_runs(state.carry)
            state.carry.clear()  # It may be as large as the device's memory.
        for index, (stop, first_step) in enumerate(self._first_steps.items()):
            if stop <= measured:
                continue
            if job.traced.logs and first_step == done + 1:
                carry = executable.with_empty_window(carry)
            calls = executable.advance(inputs, run_ids, carry, done, stop)
            for done, carry in calls:
                self._steps_taken[positions] = done
                if worker.is_stopping():
                    on_host = executable.to_runs(carry) if worker.is_saving else []
                    return TileState(tiling, done, on_host, store)
            rows = executable.measure(inputs, stop, carry)[: len(store)]
            store.record(index, rows, job.traced.columns.values())
        kept = executable.to_runs(carry[: len(job.store.leaves)])
        store = dataclasses.replace(store, leaves=[x[: len(store)] for x in kept])
        return TileState(tiling, done, None, store)

    def _failures(
        self, worker: Worker, positions: range, store: Store
    ) -> Iterator[tuple[int, Exception]]:
        """Makes a failed tile's runs again, by halves, and yields those that raise."""
        middle = len(positions) // 2
        for half in (slice(middle), slice(middle, None)):
            if not positions[half]:
                continue
            try:
                store[half].fill(self._run_tile(worker, positions[half], None).store)
            except RUN_ERRORS as error:
                if _memory.ran_out(error):
                    raise
                if len(positions[half]) == 1:
                    yield positions[half].start, error
                else:
                    yield from self._failures(worker, positions[half], store[half])

    def advance(
        self, worker: Worker, positions: range, state: TileState | None
    ) -> TileState:
        """Works on a tile. If it raises, it notes the first of its runs that do."""
        try:
            return self._run_tile(worker, positions, state)
        except RUN_ERRORS as error:
            if _memory.ran_out(error):
                raise
        store = self._jobs[0].empty_store(len(positions), may_share=False)
        unstoppable = worker._replace(is_stopping=lambda: False)
        failures = self._failures(unstoppable, positions, store)
        self._errors.update(itertools.islice(failures, _MOST_FAILURES_TO_FIND))
        return TileState(worker.executable.tiling, self._steps, None, store)

    def _error_for(self, failed: Sequence[int]) -> RunsFailedError:
        """Returns the error that names the failed runs of the first job to have any."""
        places = [self._queue.at(position) for position in failed]
        first_job = places[0][0]
        runs = [run for job, run in places if job == first_job]
        job = self._jobs[first_job]
        where = "".join(f" for the {k} {v!r}" for k, v in job.label.items())
        error = RunsFailedError(
            f"The first runs to fail{where} are {', '.join(map(str, runs))}: "
            f"{callback_error(self._errors[failed[0]])}\nThe runs before them are in "
            "this error's .results, and in the checkpoint if there is one. replay "
            f"shows a run alone. {COUNT_AS_DIVERGED}",
            runs,
        )
        error.results = job.results() if job.finished else None
        return error

    def finish(self, positions: range) -> None:
        """Takes a finished tile's runs, up to the first that has failed."""
        failed = sorted(each for each in self._errors.copy() if each in positions)
        count = failed[0] - positions.start if failed else len(positions)
        store = self.states[positions].store[:count]
        self.share = self.share[len(positions) :]
        if self.saves_finished_tasks:
            self.deliver(store)
        else:
            self.made.append(store)
        if failed:
            raise self._error_for(failed) from self._errors[failed[0]]

    def deliver(self, store: Store) -> None:
        """Hands the queue's next runs to their jobs."""
        positions = range(self.delivered, self.delivered + len(store))
        self.delivered = positions.stop
        for by_tile in (self.states, self._steps_taken):
            for tile in list(by_tile):
                if tile.start < self.delivered:
                    by_tile.pop(tile, None)
        for index, runs in self._queue.parts(positions):
            job = self._jobs[index]
            job.receive(store[: len(runs)])
            store = store[len(runs) :]
            self._unsaved_jobs.add(index)
            if self._saving and not job.remaining:
                self._saving.save_finished([job], now=True)
                self._unsaved_jobs.remove(index)

    def report(self) -> None:
        """Reports the progress, and lets the checkpoints save if that is due."""
        if self._saving:
            unsaved = [self._jobs[index] for index in sorted(self._unsaved_jobs)]
            self._saving.save_finished(unsaved, now=False)
        steps = sum(len(tile) * n for tile, n in self._steps_taken.copy().items())
        runs = self.delivered + jax.process_count() * steps / self._steps
        self._runs_reported = min(max(self._runs_reported, runs), len(self._queue))
        total = len(self._jobs) * self._jobs[0].request.runs
        self._report((total - len(self._queue) + self._runs_reported) / total)

    def to_save(self) -> list[SavedTile]:
        """Returns this process's tiles; none if a run has failed."""
        if self._errors:
            return []
        return [
            SavedTile(tile.start - self.delivered, self._queue.describe(tile), state)
            for tile, state in self.states.items()
        ]

    def run_in_rounds(self, workers: Workers) -> None:
        """Makes all runs together with the other processes."""
        wanted = sum(each.tiling.runs for each in workers.executables)
        while self.delivered < len(self._queue):
            left = range(self.delivered, len(self._queue))
            size = distributed.leaders_number(
                min(wanted, distributed.share_of(len(left)))
            )
            is_resumed = bool(self.states)
            whole_round = left[: size * jax.process_count()]
            first = size * jax.process_index()
            self.share = left[first : first + size]
            # The others' tiles would be out of date by the next pause.
            for tile in list(self.states):
                if tile.start in whole_round and tile.start not in self.share:
                    del self.states[tile]
            began = time.perf_counter()
            workers.run(self)
            # A round that was resumed near its end says nothing about the next.
            if not is_resumed and time.perf_counter() - began < _ROUND_SECONDS / 2:
                wanted *= 2
            for stores in distributed.joined(self.made):
                for store in stores:
                    self.deliver(store)
            self.made = []
            self.report()


def run_all(
    jobs: Sequence[Job],
    queue: RunQueue,
    executables: Sequence[Executable],
    *,
    sized_for: int = 0,
    saving: Saving | None = None,
    report: Report = lambda share: None,
    is_alone: bool = False,
) -> None:
    """Makes the runs in the queue, and puts them into their jobs.

    Args:
        jobs: Jobs with one trace, and the same runs and horizons.
        queue: The runs that they still need.
        executables: What `fit` has returned for them.
        sized_for: The runs that `fit` was given.
        saving: How to save them, if the jobs have checkpoints.
        report: Takes the share of the jobs' runs that is done.
        is_alone: Whether this process makes all runs, even if it is one of several.
    """
    is_alone = is_alone or jax.process_count() == 1
    tiles = _Tiles(jobs, queue, saving, report, is_alone=is_alone)
    if saving and saving.saved:
        tiles.take_up(saving.saved, executables[0].tiling)

    def save(saved: list[SavedTile]) -> None:
        assert saving is not None
        # The tiles are of no use without the runs before them.
        saving.save_finished(jobs, now=True)
        if saved:
            next_runs = [job.remaining.start for job in jobs]
            saving.save_under_way(SavedQueue(next_runs, sized_for, saved))

    workers = Workers(jobs[0].traced, executables, jobs[0].request.seed, queue.scalars)
    state_bytes = sum(_numerics.nbytes(each.carry) for each in executables)
    with workers.pausing(save if saving else None, state_bytes):
        try:
            if is_alone:
                workers.run(tiles)
            else:
                tiles.run_in_rounds(workers)
        finally:
            if saving:
                saving.save_finished(jobs, now=True)
