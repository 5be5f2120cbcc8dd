"""Decides which jobs share tiles, and in which order their runs fill them."""

import math
from collections.abc import Hashable, Sequence
from typing import NamedTuple

from optax_adasgd._engine import _sizing, distributed
from optax_adasgd._engine._devices import target_of
from optax_adasgd._engine._job import Job
from optax_adasgd._engine._queue import RunQueue
from optax_adasgd._engine._run_all import SavedQueue
from optax_adasgd._engine._tile import Tiling
from optax_adasgd._engine._traced import Place, TracedPoint, varying_scalars


class Group(NamedTuple):
    """Jobs that share their tiles, and what `fit` is to choose the tile for.

    Attributes:
        jobs: Jobs with one trace, and the same runs and horizons.
        runs: The runs of this process, over all points.
        points: How many points the runs belong to.
        varying: The places of the scalars that differ between the points.
    """

    jobs: list[Job]
    runs: int
    points: int
    varying: tuple[Place, ...]


def _group_of(jobs: list[Job]) -> Group:
    """Returns the group whose tile suits just these jobs."""
    runs = distributed.share_of(len(jobs) * jobs[0].request.runs)
    return Group(jobs, runs, len(jobs), varying_scalars([job.scalars for job in jobs]))


def _first_guess(group: Group) -> Tiling:
    """Returns the tiling that `fit` would try first."""
    traced = group.jobs[0].traced
    return _sizing.first_guess(traced, group.runs, group.points, varying=group.varying)


def _gain_by_sharing(jobs: list[Job]) -> bool:
    """Whether jobs with one trace run faster in common tiles than one by one."""
    if len(jobs) == 1:
        return False
    single = _group_of(jobs[:1])
    alone = _first_guess(single)
    shared = _first_guess(_group_of(jobs))
    at_once = alone.runs * target_of().shares
    is_wasteful = _sizing.pads_too_much(single.runs, at_once)
    return shared.runs > alone.runs or is_wasteful or shared.shares_batch


def _by_trace(jobs: Sequence[Job]) -> list[list[Job]]:
    """Sorts jobs by the trace that they use, and those by their seed and horizons."""
    by_trace: dict[int, dict[Hashable, list[Job]]] = {}
    for job in jobs:
        request = job.request
        key = request.seed, request.horizons.tobytes(), tuple(request.windows), job.keep
        by_request = by_trace.setdefault(id(job.traced), {})
        by_request.setdefault(key, []).append(job)
    found = [alike for each in by_trace.values() for alike in each.values()]
    distributed.check_agreement(f"groups of {list(map(len, found))}")
    return found


def schedule(jobs: Sequence[Job]) -> list[Group]:
    """Returns the groups of jobs that share tiles. Finished runs have no say in it."""
    groups = []
    for alike in _by_trace(jobs):
        # Processes may have different tiles, but must cut their rounds from one queue.
        is_shared = distributed.in_any_process(_gain_by_sharing(alike))
        groups += [alike] if is_shared else [[job] for job in alike]
    return list(map(_group_of, groups))


def schedule_one_of_several(
    jobs: Sequence[Job], traces: Sequence[TracedPoint], runs: float
) -> list[Group]:
    """As `schedule`, but with tiles that serve several calls, which so compile once.

    Args:
        jobs: The jobs of this call.
        traces: Every point that any of the calls runs.
        runs: The mean number of runs in a call, over all its points.
    """
    groups = []
    for alike in _by_trace(jobs):
        traced = alike[0].traced
        scalars = [each.scalars for each in traces if each.traced is traced]
        # The folds of a tuning have their own seeds, and so share no tile.
        seeds = {job.request.seed for job in jobs if job.traced is traced}
        own_runs = runs * len(scalars) / len(traces) / len(seeds)
        share = distributed.share_of(math.ceil(own_runs))
        # As for one point, since a tile with one run of each needs many points.
        groups.append(Group(alike, share, 1, varying_scalars(scalars)))
    return groups


def queue_of(group: Group) -> RunQueue:
    """Returns the queue of the runs that a group's jobs still need."""
    takes_turns = distributed.in_any_process(_first_guess(group).shares_batch)
    origins = []
    for job in group.jobs:
        step, store = job.origin or (0, ())
        origins.append((job.request.first_run + len(store) if step else 0, step))
    return RunQueue(
        [job.scalars for job in group.jobs],
        [job.remaining for job in group.jobs],
        group.varying,
        _sizing.SIDE_BY_SIDE if takes_turns else 1,
        origins,
    )


def runs_to_fit(group: Group, queue: RunQueue, saved: SavedQueue | None) -> int:
    """Returns the runs to size a tile for, when checkpoints hold some of the work."""
    # A CPU's tiles are small, and only one size of them gives the same bits again.
    if target_of().traits.tile_per_core:
        return group.runs
    if saved:  # Its tiles can only go on as they were.
        return saved.sized_for
    if any(job.finished for job in group.jobs):
        return min(group.runs, distributed.share_of(len(queue)))
    return group.runs
