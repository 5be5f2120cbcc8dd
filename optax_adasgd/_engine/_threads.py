"""Runs tasks on threads that each have an executable, and retries in less memory."""

import collections
import contextlib
import itertools
import queue
import threading
from collections.abc import Callable, Iterable, Sequence
from concurrent import futures
from typing import Any, TypeVar

import jax

from optax_adasgd._engine import _fit, _memory, _traits
from optax_adasgd._engine._executable import CALL_SECONDS, Executable
from optax_adasgd._engine._traced import Inputs, Scalars, Traced
from optax_adasgd._jaxpr import RUN_ERRORS, cpu, own_settings
from optax_adasgd._numerics import is_x64

_Task = TypeVar("_Task")
_Result = TypeVar("_Result")


class StoppedError(Exception):
    """Ends a task, for a pause or because its result is no longer wanted."""


class Threads:
    """A thread for each executable, with the job's inputs on its device.

    Attributes:
        executables: Those in use. They are replaced if memory runs out.
    """

    def __init__(
        self,
        traced: Traced,
        executables: Sequence[Executable],
        seed: int,
        scalars: Scalars,
    ) -> None:
        self.executables = executables
        self._traced, self._seed, self._scalars = traced, seed, scalars
        self._stop = threading.Event()

    @property
    def is_stopping(self) -> bool:
        """Whether tasks should raise `StoppedError`. Long tasks look often."""
        return self._stop.is_set()

    def _lapack_limit(self) -> contextlib.AbstractContextManager[None]:
        """Keeps LAPACK to one thread, if several of these threads may call it."""
        traced = self._traced
        is_needed = (
            self.executables[0].traits.calls_lapack
            and len(self.executables) > 1
            and traced.compiled("lapack", lambda: cpu.uses_lapack(traced.graphs.step))
        )
        return cpu.one_lapack_thread() if is_needed else contextlib.nullcontext()

    def run(
        self,
        remaining: Callable[[], Iterable[_Task]],
        work: Callable[[Executable, Inputs, _Task], _Result],
        keep: Callable[[_Result], None],
        tick: Callable[[], None],
    ) -> None:
        """Does all tasks. If memory runs out, it goes on with half the tile.

        Args:
            remaining: Returns the tasks whose results have not been kept yet.
            work: Does one task, on another thread.
            keep: Takes each result, in the order of the tasks, on this thread.
            tick: Is called about ten times a second, on this thread.
        """
        while True:
            first = self.executables[0]
            try:
                with self._lapack_limit():
                    return self._attempt(remaining(), work, keep, tick)
            except RUN_ERRORS as error:
                smaller = _memory.halved_after(error, first.tiling)
            # Compile outside `except`, where the traceback no longer holds the tile.
            most, target = 2 * len(self.executables), _traits.target_of()
            self.executables = _fit.compile_for_threads(
                self._traced, smaller, first.varying, target, most
            )

    def _attempt(
        self,
        tasks: Iterable[_Task],
        work: Callable[[Executable, Inputs, _Task], _Result],
        keep: Callable[[_Result], None],
        tick: Callable[[], None],
    ) -> None:
        """Does the tasks with the present executables. Any error stops all threads."""
        idle: queue.SimpleQueue[tuple[Executable, Inputs]] = queue.SimpleQueue()
        for each in self.executables:
            idle.put(
                (each, self._traced.inputs_on(each.device, self._seed, self._scalars))
            )
        with_x64, threads, tasks = is_x64(), len(self.executables), iter(tasks)

        def on_a_thread(task: _Task) -> _Result:
            executable, inputs = idle.get()
            try:
                with jax.enable_x64(with_x64), own_settings():
                    return work(executable, inputs, task)
            finally:
                idle.put((executable, inputs))

        pending: collections.deque[futures.Future[Any]] = collections.deque()
        pool = futures.ThreadPoolExecutor(threads, "optax_adasgd")
        self._stop = threading.Event()
        try:
            while True:
                more = itertools.islice(tasks, 4 * threads - len(pending))
                pending.extend(pool.submit(on_a_thread, task) for task in more)
                if not pending:
                    return
                if futures.wait([pending[0]], timeout=CALL_SECONDS).done:
                    keep(pending.popleft().result())
                tick()
        finally:
            self._stop.set()
            pool.shutdown(cancel_futures=True)
