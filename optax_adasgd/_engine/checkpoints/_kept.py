"""Lets a finished job take more steps, from the states that its checkpoint has kept."""

import dataclasses
from pathlib import Path

import numpy as np

from optax_adasgd._engine import Job, Request
from optax_adasgd._engine.checkpoints._lock import short_name
from optax_adasgd._engine.checkpoints._side_file import SideFile, hash_of
from optax_adasgd.results import first_steps
from optax_adasgd.results.files import Content


def kept_file(checkpoint: Path, job: Job, request: Request) -> SideFile:
    """Returns the side file that keeps the job's runs after the request's steps."""
    path = checkpoint.with_name(f"{short_name(checkpoint)}.kept-{request.steps}")
    return SideFile(path, job.traced, [(identity(job, request), 1)], "kept runs")


def identity(job: Job, request: Request) -> str:
    """Returns a hash of all that a job's runs depend on, but for their number."""
    which = request.seed, request.first_run, request.horizons.tolist(), request.windows
    return hash_of([job.settings["digest"], list(job.traced.columns.items()), which])


def stored_request(job: Job, stored: Content) -> Request:
    """Returns the request that a file's runs answer."""
    return dataclasses.replace(
        job.request,
        runs=len(stored.diverged),
        steps=int(stored.steps[-1]),
        horizons=stored.steps,
        windows=[(horizon, x) for horizon, x in stored.settings.get("first_steps", ())],
    )


def with_stored_horizons(job: Job, stored: Request) -> Request | None:
    """Returns the job's request with the file's earlier horizons too, to keep them.

    It returns None if the file lacks something that the job asks of those steps.
    """
    asked = job.request
    old = stored.first_steps
    new = asked.first_steps
    has_logs = bool(job.traced.logs)
    for horizon, first in new.items():
        if horizon <= stored.steps:
            is_there = horizon in old and (old[horizon] == first or not has_logs)
        else:  # The sums of the last window are kept, and can go on.
            is_there = (
                first > stored.steps or first == old[stored.steps] or not has_logs
            )
        if not is_there:
            return None
    earlier = {horizon: x for horizon, x in old.items() if horizon <= asked.steps}
    both = earlier | new
    horizons = sorted(both)
    usual = dict(zip(horizons, first_steps({}, horizons), strict=True))
    unusual = [(x, both[x]) for x in horizons if has_logs and both[x] != usual[x]]
    return dataclasses.replace(asked, horizons=np.array(horizons), windows=unusual)
