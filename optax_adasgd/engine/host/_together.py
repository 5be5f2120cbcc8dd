"""Runs jobs. Those that differ only in their optimizers' numbers can share tiles."""

import math
from collections.abc import Sequence
from pathlib import Path

import jax

from optax_adasgd.engine.host import _hosts, _tiling
from optax_adasgd.engine.host._job import Job
from optax_adasgd.engine.host._lanes import Lanes
from optax_adasgd.engine.host._progress import Progress, Report, part_of, reporting
from optax_adasgd.engine.host._runner import Runner, RunsFailedError, Store
from optax_adasgd.graph import local_devices, own_settings
from optax_adasgd.results import Results

# Fewer steps than this, over all jobs, do not repay the program for a shared tile.
_LEAST_STEPS_TO_SHARE = 1000


def _shares_draws(jobs: Sequence[Job]) -> bool:
    runs = math.ceil(len(jobs) * jobs[0].extent.runs / jax.process_count())
    return jobs[0].plan.tiling(runs, jobs=len(jobs)).one_run


def _gains_by_sharing(jobs: Sequence[Job]) -> bool:
    plan, extent = jobs[0].plan, jobs[0].extent
    if len(jobs) == 1 or len(jobs) * extent.steps < _LEAST_STEPS_TO_SHARE:
        return False
    runs = math.ceil(extent.runs / jax.process_count())
    alone, shared = (plan.tiling(n * runs).runs for n in (1, len(jobs)))
    at_once = alone * _tiling.ways(local_devices())
    is_wasteful = math.ceil(runs / at_once) * at_once > _tiling.MOST_LANES * runs
    return shared > alone or is_wasteful or _shares_draws(jobs)


def _groups(jobs: Sequence[Job]) -> list[list[Job]]:
    """The jobs that share tiles. What a checkpoint holds has no say in it."""
    by_plan: dict[int, list[Job]] = {}
    for job in jobs:
        by_plan.setdefault(id(job.plan), []).append(job)
    _hosts.check_agreement(f"groups of {[len(alike) for alike in by_plan.values()]}")
    groups = []
    for alike in by_plan.values():
        # Processes may have different tiles, but must cut their rounds from one row.
        is_shared = _hosts.in_any_process(_gains_by_sharing(alike))
        groups += [alike] if is_shared else [[job] for job in alike]
    return groups


def _run_group(jobs: Sequence[Job], report: Report) -> None:
    """Makes the runs that the checkpoints do not hold yet."""
    plan, extent = jobs[0].plan, jobs[0].extent
    for job in jobs:
        job.resume()
    lanes = Lanes(
        [job.numbers for job in jobs],
        [
            range(extent.first_run + job.finished, extent.first_run + extent.runs)
            for job in jobs
        ],
        _tiling.SIDE_BY_SIDE if _hosts.in_any_process(_shares_draws(jobs)) else 1,
    )
    total, kept, under_way = len(jobs) * extent.runs, 0, set[int]()

    def keep(store: Store) -> None:
        nonlocal kept
        for index, runs in lanes.parts(range(kept, kept + len(store))):
            jobs[index].keep(store[: len(runs)])
            store, kept = store[len(runs) :], kept + len(runs)
            under_way.add(index)
            if jobs[index].finished == extent.runs:
                jobs[index].save(now=True)
                under_way.remove(index)

    def tick(progress: float) -> None:
        for index in sorted(under_way):
            jobs[index].save(now=False)
        report((total - len(lanes) + progress) / total)

    try:
        if len(lanes):
            Runner(plan, total, extent, lanes).run(keep, tick)
    except RunsFailedError as error:
        jobs[error.job].explain(error)
        raise
    finally:
        for job in jobs:
            job.save(now=True)
    report(1.0)


def run_all(
    jobs: Sequence[Job], checkpoints: Sequence[Path | None], progress: Progress
) -> list[Results]:
    """Checks every job, and then runs them. All have the same extent."""
    for job, checkpoint in zip(jobs, checkpoints, strict=True):
        job.prepare(checkpoint)
    with reporting(progress) as report, own_settings():
        done = 0
        for group in _groups(jobs):
            _run_group(group, part_of(report, done, len(group), len(jobs)))
            done += len(group)
    return [job.results() for job in jobs]
