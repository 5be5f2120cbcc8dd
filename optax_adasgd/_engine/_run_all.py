"""Runs a group of jobs to their end, and hands each finished run to its job."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from optax_adasgd import _numerics
from optax_adasgd._engine import _memory
from optax_adasgd._engine._executable import Executable
from optax_adasgd._engine._job import Job
from optax_adasgd._engine._pauses import States, pausing
from optax_adasgd._engine._progress import Report
from optax_adasgd._engine._queue import RunQueue
from optax_adasgd._engine._runner import Hooks, Runner, RunsFailedError
from optax_adasgd._engine._store import Store


class Saving(NamedTuple):
    """How a group's runs get to its checkpoints.

    Attributes:
        finished: finished(jobs, now) is called often with the jobs that have new runs.
            With `now` it must save them, since they have ended or are stopping.
        under_way: Saves the states of the tiles that are under way.
        saved: The states that an earlier call has saved.
    """

    finished: Callable[[Sequence[Job], bool], None]
    under_way: Callable[[States], None]
    saved: States


def run_all(
    group: Sequence[Job],
    queue: RunQueue,
    executables: Sequence[Executable],
    hooks: Hooks,
    saving: Saving | None,
    sized_for: int,
    report: Report,
) -> None:
    """Makes the runs in the queue, and puts them into the group's jobs.

    Args:
        group: Jobs with one trace, and the same runs and horizons.
        queue: The runs that they still need.
        executables: What `fit` has returned for them.
        hooks: What else to do on the way.
        saving: How to save them, if the jobs have checkpoints.
        sized_for: The runs that `fit` was given.
        report: Takes the share of the group's runs that is done.
    """
    traced, request = group[0].traced, group[0].request
    total, kept, under_way = len(group) * request.runs, 0, set[int]()
    save = saving.finished if saving else lambda jobs, now: None

    def keep(store: Store) -> None:
        nonlocal kept
        for index, runs in queue.parts(range(kept, kept + len(store))):
            group[index].keep(store[: len(runs)])
            store, kept = store[len(runs) :], kept + len(runs)
            under_way.add(index)
            if not group[index].remaining:
                save([group[index]], True)
                under_way.remove(index)

    def tick(progress: float) -> None:
        save([group[index] for index in sorted(under_way)], False)
        report((total - len(queue) + progress) / total)

    def save_all(states: States) -> None:
        assert saving is not None
        save(group, True)  # The tiles' states are of no use without the runs before.
        if states:
            states["queue"]["sized_for"] = np.array(sized_for)
            saving.under_way(states)

    state_bytes = sum(_numerics.nbytes(each.carry) for each in executables)
    can_pause = saving is not None and _memory.host_can_save(state_bytes)
    with pausing(save_all if can_pause else None) as pauses:
        saved = saving.saved if saving else {}
        runner = Runner(traced, request, queue, executables, hooks, pauses, saved)
        saved.clear()  # Or the states would stay in memory while the job runs.
        try:
            runner.run(keep, tick)
        except RunsFailedError as error:
            job = group[error.job]
            error.where = "".join(f" for the {k} {v!r}" for k, v in job.label.items())
            error.results = job.results() if job.finished else None
            raise
        finally:
            save(group, True)
