"""Pauses long work from time to time and at a signal, to save how far it has come.

A pause stops every thread of every process. Each task leaves its state as NumPy arrays,
the states are saved, and the work starts again from them. So a job that goes on after a
pause and one that resumes from a file take the same path.
"""

import contextlib
import json
import time
from collections.abc import Callable, Iterator, Sequence
from typing import Any, TypeAlias, TypeVar

import jax
import numpy as np
from numpy.typing import NDArray

from optax_adasgd._engine import distributed
from optax_adasgd._engine._signals import Stop, deferring_signals

_T = TypeVar("_T")
# The state of one task, such as a tile or a population, as arrays by name.
State: TypeAlias = dict[str, NDArray[Any]]
# The states of several tasks, by their names.
States: TypeAlias = dict[str, State]

# The least time between two pauses, which is the most that a killed job loses.
_SECONDS_BETWEEN_PAUSES = 20.0
# If pauses are slow, the work between them lasts so many times as long as one.
_WORK_PER_PAUSE = 30


def flatten_states(states: States) -> list[NDArray[Any]]:
    """Returns the states as a list: their names as JSON, and then their arrays."""
    names = {task: list(state) for task, state in states.items()}
    arrays = (array for state in states.values() for array in state.values())
    return [np.array(json.dumps(names)), *arrays]


def unflatten_states(arrays: Sequence[NDArray[Any]]) -> States:
    """Reverses `flatten_states`, also for several of its lists in a row."""
    states: States = {}
    remaining = iter(arrays)
    for names in remaining:
        for task, keys in json.loads(names.item()).items():
            states[task] = {key: next(remaining) for key in keys}
    return states


class _PauseError(Exception):
    """Stops the threads for a pause."""


class Pauses:
    """Decides when work pauses, and has its states saved.

    Args:
        save: Takes the states of all processes, in process 0. With None, the work never
            pauses.
        stop: Tells whether a signal has come.
    """

    def __init__(
        self, save: Callable[[States], None] | None = None, stop: Stop | None = None
    ) -> None:
        self._save, self._stop = save, stop or Stop()
        self._seconds, self._last = _SECONDS_BETWEEN_PAUSES, time.monotonic()
        self._began = self._last  # When the latest pause was asked for.

    @property
    def are_on(self) -> bool:
        """Whether a task that is stopped must leave its state."""
        return self._save is not None

    def check(self, unsaved_since: float = 0.0) -> None:
        """Raises if it is time to pause, or if another process has failed.

        The work calls this about ten times a second, on the thread that called `run`.
        `unsaved_since` is the `time.monotonic()` at which its oldest task began.
        """
        others_pause, now = distributed.look_at_others(), time.monotonic()
        is_due = now - max(unsaved_since, self._last) > self._seconds
        if self.are_on and (others_pause or is_due or self._stop.number):
            self._began = now
            raise _PauseError

    def run(self, work: Callable[[], _T], states: Callable[[], States]) -> _T:
        """Calls `work` again after each pause, until it has ended in every process.

        Args:
            work: Goes on from the states that its tasks have left.
            states: Returns those states, for this process. It returns none if a task
                has failed or has not stopped, so that the last pause's file stays.
        """
        if self._save is None:
            return work()
        while True:
            try:
                result = work()
            except _PauseError:
                distributed.meet(wants_pause=lambda: True)
            except BaseException:
                if jax.process_count() == 1:  # Other processes would not join in.
                    self._save(states())
                raise
            else:
                if not distributed.meet(wants_pause=lambda: bool(self._stop.number)):
                    return result
                self._began = time.monotonic()
            arrays = distributed.joined(flatten_states(states()), for_leader=True)
            self._save(unflatten_states(arrays))
            del arrays
            self._stop.number = distributed.largest(self._stop.number)
            self._stop.raise_if_asked()
            self._last = time.monotonic()
            seconds = _WORK_PER_PAUSE * (self._last - self._began)
            self._seconds = max(_SECONDS_BETWEEN_PAUSES, seconds)


@contextlib.contextmanager
def pausing(save: Callable[[States], None] | None) -> Iterator[Pauses]:
    """Yields the `Pauses` of a job. If it has a `save`, a signal waits for that."""
    if save is None:
        yield Pauses()
    else:
        with deferring_signals() as stop:
            yield Pauses(save, stop)
