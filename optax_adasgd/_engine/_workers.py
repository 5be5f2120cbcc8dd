"""The one loop that works off tasks on threads, and pauses to save them.

A task is a tile of runs, or a population of a rare tail. A pause stops every thread of
every process. Each task returns its state, the states are saved, and the tasks start
again from them. So a job that goes on after a pause and one that resumes from a file
take the same path.
"""

import collections
import contextlib
import itertools
import queue
import threading
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent import futures
from typing import Any, NamedTuple, Protocol, TypeAlias, TypeVar

import jax

from optax_adasgd._engine import _devices, _fit, _memory, distributed
from optax_adasgd._engine._executable import CALL_SECONDS, Executable
from optax_adasgd._engine._signals import Stop, deferring_signals
from optax_adasgd._engine._tile import Tiling
from optax_adasgd._engine._traced import Inputs, Scalars, Traced
from optax_adasgd._jaxpr import RUN_ERRORS, cpu, own_settings
from optax_adasgd._numerics import is_x64

_Task = TypeVar("_Task")
_State = TypeVar("_State")
# save(states) takes what `Work.to_save` has returned in all processes, as one list.
Save: TypeAlias = Callable[[list[Any]], object]

# The least time between two pauses. A killed job loses the work since the last.
_SECONDS_BETWEEN_PAUSES = 20.0
# If pauses are slow, the work between them lasts so many times as long as one.
_WORK_PER_PAUSE = 30

OTHER_TILING = (
    "The checkpoint's unfinished runs start again from their first step. They were "
    "saved with other cores, devices or memory, and so were batched differently."
)


class Worker(NamedTuple):
    """What one thread works with.

    Attributes:
        executable: The programs of a tile.
        inputs: Their fixed inputs, on the executable's device.
        is_stopping: Tells whether a task should return now, finished or not.
        is_saving: Whether the state of an unfinished task is wanted.
    """

    executable: Executable
    inputs: Inputs
    is_stopping: Callable[[], bool]
    is_saving: bool


class Work(Protocol[_Task, _State]):
    """The tasks of one process. Only `advance` is called on another thread.

    Attributes:
        states: How far each task has come, while no thread has it.
        saves_finished_tasks: Whether a finished task needs no pause to be safe.
    """

    states: dict[_Task, _State]
    saves_finished_tasks: bool

    def remaining(self, tiling: Tiling) -> Iterable[_Task]:
        """Returns the tasks that `finish` has not got yet."""

    def advance(self, worker: Worker, task: _Task, state: _State | None) -> _State:
        """Works on a task until it ends or the worker stops. Returns its new state."""

    def finish(self, task: _Task) -> None:
        """Hears that a task has ended. Tasks come in their order."""

    def report(self) -> None:
        """Is called about ten times a second."""

    def to_save(self) -> list[Any]:
        """Returns the states as `packable` records."""


class Workers:
    """A thread for each executable.

    Args:
        traced: What one run does.
        executables: What `fit` has returned for it.
        seed: The seed of the runs.
        scalars: The scalars of the optimizer.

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
        self._traced = traced
        self._seed = seed
        self._scalars = scalars
        self._save: Save | None = None
        self._signal = Stop()
        self._stopping = threading.Event()
        self._seconds_between_pauses = _SECONDS_BETWEEN_PAUSES
        # When each task began that is not finished, and those that have no state.
        self._began: dict[Any, float] = {}
        self._without_state: set[Any] = set()

    @contextlib.contextmanager
    def pausing(self, save: Save | None, state_bytes: int) -> Iterator[None]:
        """Within this, `run` pauses to `save`, and a signal waits for that.

        Without a `save`, or room for `state_bytes` on the host, it never pauses.
        """
        if save is None or not _memory.host_can_save(state_bytes):
            yield
            return
        self._save = save
        with deferring_signals() as self._signal:
            yield

    def run(self, work: Work[Any, Any]) -> None:
        """Does all tasks. If memory runs out, it goes on with half the tile."""
        while True:
            try:
                asked_at = self._until_a_pause(work)
            except BaseException as error:
                if not (isinstance(error, RUN_ERRORS) and _memory.ran_out(error)):
                    self._save_after_an_error(work)
                    raise
                smaller = _memory.halved_after(error, self.executables[0].tiling)
            else:
                if not self._pause(work, asked_at):
                    return
                continue
            # Outside `except`, where the traceback no longer holds the tile.
            target = _devices.target_of()
            devices = target.device_per_thread()[: 2 * len(self.executables)]
            self.executables = _fit.compile_for_threads(
                self._traced, smaller, self.executables[0].varying, target, devices
            )

    def _save_after_an_error(self, work: Work[Any, Any]) -> None:
        """Saves the states, unless one is missing and the last file serves better."""
        is_alone = jax.process_count() == 1  # Other processes would not join in.
        if self._save and is_alone and not self._without_state:
            self._save(work.to_save())

    def _pause(self, work: Work[Any, Any], asked_at: float | None) -> bool:
        """Saves the states if any process has asked to. Returns whether one has."""
        if self._save is None:
            return False

        def wants_pause() -> bool:
            return asked_at is not None or bool(self._signal.number)

        # A process whose tasks have ended waits here, and still joins a pause.
        if not distributed.meet(wants_pause) and asked_at is None:
            return False
        began = asked_at or time.monotonic()
        by_process = distributed.joined(work.to_save(), for_leader=True)
        self._save([state for states in by_process for state in states])
        self._signal.number = distributed.largest(self._signal.number)
        self._signal.raise_if_asked()
        seconds = _WORK_PER_PAUSE * (time.monotonic() - began)
        self._seconds_between_pauses = max(_SECONDS_BETWEEN_PAUSES, seconds)
        return True

    def _is_pause_due(self, unsaved_since: float) -> bool:
        """Whether to pause now. It raises if another process has failed."""
        others_pause = distributed.look_at_others()
        is_due = time.monotonic() - unsaved_since > self._seconds_between_pauses
        is_wanted = others_pause or is_due or bool(self._signal.number)
        return self._save is not None and is_wanted

    def _lapack_limit(self) -> contextlib.AbstractContextManager[None]:
        """Keeps LAPACK to one thread, if several of these threads may call it."""
        if len(self.executables) > 1 and self.executables[0].traits.calls_lapack:
            step = self._traced.graphs.step
            if self._traced.compiled("lapack", lambda: cpu.uses_lapack(step)):
                return cpu.one_lapack_thread()
        return contextlib.nullcontext()

    def _until_a_pause(self, work: Work[Any, Any]) -> float | None:
        """Works until a pause is due, and returns that time; None at the end."""
        self._stopping.clear()
        self._began.clear()
        self._without_state.clear()
        idle: queue.SimpleQueue[Worker] = queue.SimpleQueue()
        for executable in self.executables:
            inputs = self._traced.inputs_on(
                executable.device, self._seed, self._scalars
            )
            is_saving = self._save is not None
            idle.put(Worker(executable, inputs, self._stopping.is_set, is_saving))
        with_x64 = is_x64()

        def on_a_thread(task: Any) -> None:
            worker = idle.get()
            self._began[task] = time.monotonic()
            self._without_state.add(task)
            try:
                with jax.enable_x64(with_x64), own_settings():
                    state = work.advance(worker, task, work.states.pop(task, None))
            finally:
                idle.put(worker)
            work.states[task] = state
            self._without_state.remove(task)

        threads = len(self.executables)
        tasks = iter(work.remaining(self.executables[0].tiling))
        pending: collections.deque[tuple[Any, futures.Future[None]]]
        pending = collections.deque()
        unsaved_since = time.monotonic()
        with contextlib.ExitStack() as on_exit:
            on_exit.enter_context(self._lapack_limit())
            pool = futures.ThreadPoolExecutor(threads, "optax_adasgd")
            on_exit.callback(pool.shutdown, cancel_futures=True)
            on_exit.callback(self._stopping.set)
            while True:
                for task in itertools.islice(tasks, 4 * threads - len(pending)):
                    pending.append((task, pool.submit(on_a_thread, task)))
                if not pending:
                    return None
                task, future = pending[0]
                if futures.wait([future], timeout=CALL_SECONDS).done:
                    future.result()
                    pending.popleft()
                    del self._began[task]
                    work.finish(task)
                work.report()
                if work.saves_finished_tasks:
                    beginnings = self._began.copy().values()
                    unsaved_since = min(beginnings, default=time.monotonic())
                if self._is_pause_due(unsaved_since):
                    asked_at = time.monotonic()
                    break
        # A task that has raised has no state, and a save would drop its earlier one.
        for _, future in pending:
            if not future.cancelled():
                future.result()
        return asked_at
