"""Decides which jobs share tiles, and in which order their runs fill them."""

import math
from collections.abc import Sequence

from optax_adasgd.engine import _sizing, distributed
from optax_adasgd.engine._job import Job
from optax_adasgd.engine._queue import RunQueue
from optax_adasgd.graph import local_devices

# Fewer steps than this, over all jobs, do not repay the program for a shared tile.
_LEAST_STEPS_TO_SHARE = 1000


def _share_batches(jobs: Sequence[Job]) -> bool:
    """Whether a tile of these jobs would hold the same run of each."""
    runs = distributed.share_of(len(jobs) * jobs[0].request.runs)
    return _sizing.first_guess(jobs[0].traced, runs, len(jobs)).shares_batch


def _gain_by_sharing(jobs: Sequence[Job]) -> bool:
    """Whether jobs with one trace run faster in common tiles than one by one."""
    traced, request = jobs[0].traced, jobs[0].request
    if len(jobs) == 1 or len(jobs) * request.steps < _LEAST_STEPS_TO_SHARE:
        return False
    runs = distributed.share_of(request.runs)
    alone, shared = (_sizing.first_guess(traced, n * runs).runs for n in (1, len(jobs)))
    at_once = alone * _sizing.parallel_shares(local_devices())
    is_wasteful = math.ceil(runs / at_once) * at_once > _sizing.MOST_PADDING * runs
    return shared > alone or is_wasteful or _share_batches(jobs)


def schedule(jobs: Sequence[Job]) -> list[list[Job]]:
    """Returns the groups of jobs that share tiles. Checkpoints have no say in it."""
    by_trace: dict[int, list[Job]] = {}
    for job in jobs:
        by_trace.setdefault(id(job.traced), []).append(job)
    sizes = [len(alike) for alike in by_trace.values()]
    distributed.check_agreement(f"groups of {sizes}")
    groups = []
    for alike in by_trace.values():
        # Processes may have different tiles, but must cut their rounds from one queue.
        is_shared = distributed.in_any_process(_gain_by_sharing(alike))
        groups += [alike] if is_shared else [[job] for job in alike]
    return groups


def queue_of(group: Sequence[Job]) -> RunQueue:
    """Returns the queue of the runs that a group's jobs still need."""
    takes_turns = distributed.in_any_process(_share_batches(group))
    return RunQueue(
        [job.scalars for job in group],
        [job.remaining for job in group],
        _sizing.SIDE_BY_SIDE if takes_turns else 1,
    )
