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


def _what_the_file_lacks(
    stored: Request, asked: Request, *, has_logs: bool
) -> str | None:
    """Describes a horizon or a log's mean that is asked for and was not stored."""
    stored_first_steps = stored.first_steps
    for horizon, first in asked.first_steps.items():
        # A mean that ends after the stored steps continues the file's last mean.
        end = min(horizon, stored.steps)
        if end not in stored_first_steps:
            return f"has no horizon {end:,}, only {stored.horizons.tolist()!r:.200}"
        stored_first = stored_first_steps[end]
        if has_logs and first <= end and first != stored_first:
            return (
                f"has the mean of the logs over steps {stored_first:,} to {end:,}, and "
                f"this call needs one from step {first:,}"
            )
    return None


def with_stored_horizons(checkpoint: Path, job: Job, stored: Request) -> Request:
    """Returns the job's request with the file's earlier horizons too, to keep them.

    It refuses a job that asks for something of those steps which the file lacks.
    """
    asked = job.request
    old = stored.first_steps
    new = asked.first_steps
    has_logs = bool(job.traced.logs)
    lacking = _what_the_file_lacks(stored, asked, has_logs=has_logs)
    if lacking:
        raise ValueError(
            f"checkpoint {str(checkpoint)!r} {lacking}. For the first {stored.steps:,} "
            "steps, use the horizons of the call that trained it that far, or choose "
            "another path."
        )
    earlier = {horizon: x for horizon, x in old.items() if horizon <= asked.steps}
    both = earlier | new
    horizons = sorted(both)
    usual = dict(zip(horizons, first_steps({}, horizons), strict=True))
    unusual = [(x, both[x]) for x in horizons if has_logs and both[x] != usual[x]]
    return dataclasses.replace(asked, horizons=np.array(horizons), windows=unusual)
