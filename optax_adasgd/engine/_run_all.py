"""Runs a group of jobs to their end, and hands each finished run to its job."""

from collections.abc import Callable, Sequence

from optax_adasgd.engine._executable import Executable
from optax_adasgd.engine._job import Job
from optax_adasgd.engine._progress import Report
from optax_adasgd.engine._queue import RunQueue
from optax_adasgd.engine._runner import Hooks, Runner, RunsFailedError
from optax_adasgd.engine._store import Store


def run_all(
    group: Sequence[Job],
    queue: RunQueue,
    executables: Sequence[Executable],
    hooks: Hooks,
    save: Callable[[Job, bool], None],
    report: Report,
) -> None:
    """Makes the runs in the queue, and puts them into the group's jobs.

    Args:
        group: Jobs with one trace, and the same runs and horizons.
        queue: The runs that they still need.
        executables: What `fit` has returned for them.
        hooks: What else to do on the way.
        save: save(job, is_last) is called often for each job that has new runs.
            `is_last` is true if the job has ended, or is stopped by an error.
        report: Takes the share of the group's runs that is done.
    """
    traced, request = group[0].traced, group[0].request
    total, kept, under_way = len(group) * request.runs, 0, set[int]()

    def keep(store: Store) -> None:
        nonlocal kept
        for index, runs in queue.parts(range(kept, kept + len(store))):
            group[index].keep(store[: len(runs)])
            store, kept = store[len(runs) :], kept + len(runs)
            under_way.add(index)
            if not group[index].remaining:
                save(group[index], True)
                under_way.remove(index)

    def tick(progress: float) -> None:
        for index in sorted(under_way):
            save(group[index], False)
        report((total - len(queue) + progress) / total)

    try:
        Runner(traced, request, queue, executables, hooks).run(keep, tick)
    except RunsFailedError as error:
        job = group[error.job]
        error.where = "".join(f" for the {k} {v!r}" for k, v in job.label.items())
        error.results = job.results() if job.finished else None
        raise
    finally:
        for job in group:
            save(job, True)
