"""Drives compiled tiles from the host: over horizons, devices and processes."""

import collections
import dataclasses
import functools
import itertools
import math
import queue
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from concurrent import futures
from typing import Any, TypeAlias, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import NDArray

from optax_adasgd import _numerics
from optax_adasgd._numerics import is_x64
from optax_adasgd.engine.host import _hosts, _memory
from optax_adasgd.engine.host._extent import Extent
from optax_adasgd.engine.host._lanes import Lanes
from optax_adasgd.engine.host._plan import Plan, Worker
from optax_adasgd.engine.traced._logs import LEAVES_OF_A_WINDOW
from optax_adasgd.engine.traced._run import Kind
from optax_adasgd.engine.traced._tile import Tiling
from optax_adasgd.graph import RUN_ERRORS, callback_error, own_settings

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

# keep(store) takes the next runs, in their order. tick(progress) hears of the work
# done, in runs.
Keep: TypeAlias = Callable[["Store"], None]
Tick: TypeAlias = Callable[[float], None]


@dataclasses.dataclass(frozen=True)
class Store:
    """Room for results.

    Attributes:
        values: By column, run and horizon.
        causes: By run, what marked it as diverged: an index into `Outline.causes` that
            counts from 1. It is 0 for a run that has not, and -1 if it is not known.
        models: The leaves of the last models, runs first, if they are to be kept.
    """

    values: NDArray[Any]
    causes: NDArray[np.int32]
    models: Sequence[NDArray[Any]] = ()

    @classmethod
    def empty(
        cls,
        columns: int,
        runs: int,
        horizons: int,
        dtype: Any,
        model: Sequence[Any] = (),
    ) -> "Store":
        """A store that takes memory only as it fills."""
        likes = jax.eval_shape(_without_keys, model) if model else ()
        return cls(
            np.zeros((columns, runs, horizons), dtype),
            np.zeros(runs, np.int32),
            [np.zeros((runs, *like.shape), like.dtype) for like in likes],
        )

    @property
    def diverged(self) -> NDArray[np.bool_]:
        """For each run, whether it has diverged."""
        return self.causes.astype(bool)

    def __len__(self) -> int:
        return len(self.causes)

    def __getitem__(self, runs: slice) -> "Store":
        models = [leaf[runs] for leaf in self.models]
        return Store(self.values[:, runs], self.causes[runs], models)

    def fill(self, source: "Store") -> None:
        """Copies the runs of a store that is no longer to the start of this one."""
        self.values[:, : len(source)] = source.values
        self.causes[: len(source)] = source.causes
        for leaf, more in zip(self.models, source.models, strict=True):
            leaf[: len(source)] = more

    def of_all_processes(self) -> "Store":
        """The runs of each process's store, one after the other."""
        values, *rest = _hosts.gather((self.values, self.causes, *self.models))
        causes, *models = map(np.concatenate, rest)
        return Store(np.concatenate(values, axis=1), causes, models)


def _without_keys(leaves: Sequence[Any]) -> list[Any]:
    return [jax.random.key_data(x) if _numerics.is_key(x) else x for x in leaves]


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
            with jax.enable_x64(self._x64), own_settings():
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


def with_empty_windows(plan: Plan, worker: Worker, carry: list[Any]) -> list[Any]:
    """A tile's carry after a horizon, where the mean of each log starts anew."""
    count = len(carry) - LEAVES_OF_A_WINDOW * len(plan.outline.logs)
    zeros = [np.zeros(leaf.shape, leaf.dtype) for leaf in carry[count:]]
    return [*carry[:count], *jax.device_put(zeros, worker.device, may_alias=False)]


def metric_values(
    rows: NDArray[Any], diverged: NDArray[np.bool_], kinds: Sequence[Kind]
) -> NDArray[Any]:
    """The columns of a tile's rows, at their worst for NaN and runs that diverged."""
    values = rows[:, :-1].T.copy()
    for column, kind in zip(values, kinds, strict=True):
        lost = diverged & np.isinf(column) if kind.outlasts_divergence else diverged
        column[np.isnan(column) | lost] = -np.inf if kind.is_higher_better else np.inf
    return values


def _disturbed(carry: list[Any], sign: int, step: int) -> list[Any]:
    """The carry with each float off by a few units in its last place."""
    generator, leaves = np.random.default_rng(step), []
    for leaf in carry:
        if _numerics.is_float(leaf):
            units = generator.uniform(-1, 1, leaf.shape) * (
                8 if leaf.itemsize > 2 else 1
            )
            factor = 1 + sign * units * float(jnp.finfo(leaf.dtype).eps)
            with np.errstate(all="ignore"):
                moved = np.asarray(np.asarray(leaf, float) * factor, leaf.dtype)
            leaf = jax.device_put(moved, leaf.sharding, may_alias=False)
        leaves.append(leaf)
    return leaves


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
    """Makes the runs in some lanes. Making one compiles, unless an equal job has.

    Args:
        plan: What a run does.
        request: The runs of all processes that the tile is to be chosen for.
        extent: The seed and the horizons.
        lanes: The runs.
        disturbance: 1 or -1 to add rounding errors along the way, or their opposites.
        keeps_models: Whether the stores get the last model of each run.
    """

    def __init__(
        self,
        plan: Plan,
        request: int,
        extent: Extent,
        lanes: Lanes,
        disturbance: int = 0,
        *,
        keeps_models: bool = False,
    ) -> None:
        self._plan, self._seed = plan, extent.seed
        self._lanes, self._disturbance = lanes, disturbance
        share = math.ceil(request / jax.process_count())
        tiling = plan.fitted(share, lanes.varying, jobs=lanes.jobs)
        self._use(tiling)
        self._horizons: list[int] = extent.horizons.tolist()
        self._kinds = list(plan.outline.columns.values())
        self._dtype, self._axis = jnp.result_type(float), tiling.axis
        self._model = jax.tree.leaves(plan.outline.carry.model) if keeps_models else []

    def _use(self, tiling: Tiling) -> None:
        lanes, tiles = self._lanes, math.ceil(len(self._lanes) / tiling.runs)
        options = self._seed, tiles, lanes.numbers, lanes.varying
        workers = self._plan.workers(tiling, *options)
        self._tiling, self._size = tiling, tiling.runs
        self._idle, self._threads = Idle(workers), len(workers)
        self._stop = threading.Event()
        self._partial: dict[int, float] = {}

    def _empty(self, runs: int) -> Store:
        shape = len(self._kinds), runs, len(self._horizons)
        return Store.empty(*shape, self._dtype, self._model)

    def _record(self, store: Store, index: int, rows: NDArray[Any]) -> None:
        """Takes what was measured at the horizon with this index."""
        before = store.diverged
        store.causes[:] = np.where(before, store.causes, rows[:, -1])
        store.values[:, :, index] = metric_values(rows, store.diverged, self._kinds)
        if before.any():  # A run that has diverged reaches nothing more.
            store.values[:, before, index] = store.values[:, before, index - 1]

    def _run_tile(self, worker: Worker, lanes: range, store: Store) -> None:
        worker, runs = self._lanes.tile(worker, lanes, self._size)
        (program, fixed, _), count, done = worker, len(store), 0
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
                self._partial[lanes.start] = count * done / last
            if stop in index_of:
                rows = np.asarray(program.measure(fixed, np.int32(stop), carry))[:count]
                self._record(store, index_of[stop], rows)
                carry = with_empty_windows(self._plan, worker, carry)
        # The model's leaves are the first of the carry.
        for kept, leaf in zip(store.models, carry, strict=False):
            (entries,) = _without_keys([leaf])
            kept[:] = np.moveaxis(np.asarray(entries), self._axis % leaf.ndim, 0)[
                :count
            ]

    def _failures(
        self, worker: Worker, lanes: range, store: Store
    ) -> Iterator[tuple[int, Exception]]:
        """Makes the runs. If one raises, it halves the tile to tell which."""
        try:
            store.causes[:] = 0
            self._run_tile(worker, lanes, store)
            return
        except RUN_ERRORS as error:
            if _memory.ran_out(error):
                raise
            if len(lanes) == 1:
                yield lanes.start, error
                return
        for half in (slice(len(lanes) // 2), slice(len(lanes) // 2, None)):
            yield from self._failures(worker, lanes[half], store[half])

    def _make(self, worker: Worker, lanes: range) -> tuple[Store, dict[int, Exception]]:
        """The runs up to the first that fails, and the first errors by their lanes."""
        store = self._empty(len(lanes))
        failures = self._failures(worker, lanes, store)
        errors = dict(itertools.islice(failures, _MOST_FAILURES_TO_FIND))
        return store[: min(errors, default=lanes.stop) - lanes.start], errors

    def _work(self, lanes: range) -> tuple[Store, dict[int, Exception]]:
        return self._idle.call(self._make, lanes)

    def _raise(self, errors: dict[int, Exception]) -> None:
        failed, error = list(map(self._lanes.at, errors)), errors[min(errors)]
        runs = [run for job, run in failed if job == failed[0][0]]
        raise RunsFailedError(runs, failed[0][0], callback_error(error)) from error

    def run_here(self, lanes: range, keep: Keep, tick: Tick) -> None:
        """Makes the runs in these lanes in this process, in tiles that fit."""
        done, reported = 0, 0.0

        def count(store: Store) -> None:
            nonlocal done
            keep(store)
            done += len(store)

        def report(before: int, progress: float) -> None:
            nonlocal reported
            reported = max(reported, before + progress)
            tick(reported)

        while done < len(lanes):
            try:
                self._run_tiles(lanes[done:], count, functools.partial(report, done))
                return
            except RUN_ERRORS as error:
                smaller = _memory.after(error, self._tiling)
            # Not before the error is gone, whose frames hold the tile's arrays.
            self._use(smaller)

    def _run_tiles(self, lanes: range, keep: Keep, tick: Tick) -> None:
        pending: collections.deque[futures.Future[Any]] = collections.deque()
        submitted = finished = 0
        pool = futures.ThreadPoolExecutor(self._threads, "optax_adasgd")
        try:
            while finished < len(lanes):
                while submitted < len(lanes) and len(pending) < 4 * self._threads:
                    tile = self._lanes.cut(lanes[submitted:], self._tiling)
                    pending.append(pool.submit(self._work, tile))
                    submitted += len(tile)
                if futures.wait([pending[0]], timeout=_CALL_SECONDS).done:
                    store, errors = pending.popleft().result()
                    keep(store)
                    if errors:
                        self._raise(errors)
                    del self._partial[lanes[finished]]
                    finished += len(store)
                tick(finished + sum(self._partial.copy().values()))
        except BaseException:
            self._stop.set()
            raise
        finally:
            pool.shutdown(cancel_futures=True)

    def collect(self, lanes: range, room: int, tick: Tick = lambda _: None) -> Store:
        """As `run_here`, into the start of a store for `room` runs."""
        store, filled = self._empty(room), 0

        def keep(more: Store) -> None:
            nonlocal filled
            store[filled:].fill(more)
            filled += len(more)

        self.run_here(lanes, keep, tick)
        return store

    def run(self, keep: Keep, tick: Tick) -> None:
        """Splits the runs evenly over all processes; each ends with all of them."""
        processes, lanes = jax.process_count(), range(len(self._lanes))
        if processes == 1:
            return self.run_here(lanes, keep, tick)
        finished, wanted = 0, self._size * self._threads

        def report(progress: float) -> None:
            _hosts.look_for_failures()
            tick(min(finished + processes * progress, len(lanes)))

        while finished < len(lanes):
            left = len(lanes) - finished
            share = _hosts.leaders_number(min(wanted, math.ceil(left / processes)))
            start, began = finished + jax.process_index() * share, time.perf_counter()
            mine = self.collect(lanes[start : start + share], share, report)
            if time.perf_counter() - began < _ROUND_SECONDS / 2:
                wanted *= 2
            joined = mine.of_all_processes()[:left]
            keep(joined)
            finished += len(joined)
            tick(finished)
