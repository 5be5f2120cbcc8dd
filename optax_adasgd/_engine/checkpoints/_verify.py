"""Tells whether stored runs are a job's own, by making some of them again."""

import dataclasses
from collections.abc import Mapping

import numpy as np
from numpy.typing import NDArray

from optax_adasgd import _engine
from optax_adasgd._engine import Job
from optax_adasgd._engine.checkpoints._kept import stored_request
from optax_adasgd.results.files import Content

_FIRST_RUNS = 1024
_TOLERANCE = 1e-5


def _telling_runs(stored: Content) -> NDArray[np.int64]:
    """Chooses the first runs and the extreme ones, where a rare change shows first."""
    chosen = [np.arange(min(len(stored.diverged), _FIRST_RUNS))]
    chosen.append(np.flatnonzero(stored.diverged)[:8])
    for values in stored.values.values():
        for column in values.T:
            finite = np.flatnonzero(np.isfinite(column))
            if finite.size:
                chosen.append(
                    finite[[column[finite].argmin(), column[finite].argmax()]]
                )
    return np.unique(np.concatenate(chosen))


def _tolerance(stored: Content, job: Job, name: str, values: np.ndarray) -> np.ndarray:
    """Returns how far off each of these values may be."""
    # A value near zero is a difference, and only as exact as a usual one is.
    old = stored.values[name]
    usual = np.median(np.abs(np.where(np.isfinite(old), old, 0)), axis=0)
    usual = usual + abs(job.traced.columns[name].offset) / 10
    size = usual + np.abs(np.where(np.isfinite(values), values, 0))
    return np.asarray(_TOLERANCE * size)


def _distance(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    """Returns the absolute difference, which is 0 between equal infinities."""
    with np.errstate(invalid="ignore", over="ignore"):
        return np.where(left == right, 0, np.abs(left - right))


def _agree(
    stored: Content, job: Job, indices: np.ndarray, again: Mapping[str, np.ndarray]
) -> NDArray[np.bool_]:
    """For each run that was made again, whether it came out the same."""
    same = np.ones(len(indices), bool)
    for name, new in again.items():
        distance = _distance(stored.values[name][indices], new)
        same &= (distance <= _tolerance(stored, job, name, new)).all(axis=1)
    return same


def _rerun(
    stored: Content, job: Job, rows: NDArray[np.int64], tile_for: int
) -> dict[str, np.ndarray]:
    """Makes the runs in these rows again, and returns each metric by run and horizon.

    They get the tile of a request for `tile_for` runs, and so its rounding.
    """
    runs = (job.request.first_run + rows).tolist()
    request = dataclasses.replace(stored_request(job, stored), runs=len(runs))
    again = Job(job.point, request, job.label)
    queue = _engine.RunQueue([job.scalars], [runs])
    executables = _engine.fit(job.traced, _engine.distributed.share_of(tile_for))
    _engine.run_all([again], queue, executables, is_alone=True)
    return dict(again.content().values)


def runs_repeat(stored: Content, job: Job) -> bool:
    """Whether the first and the most extreme of the stored runs come out the same."""
    doubtful = _telling_runs(stored)
    # Each size of tile rounds in its own way, and either request may have made a run.
    requests = [len(stored.diverged), stored.settings["first_request"]]
    if not _engine.target_of().traits.tile_per_core:  # Such a tile would hold all runs.
        requests = [len(doubtful)]
    for request in dict.fromkeys(requests):
        again = _rerun(stored, job, doubtful, request)
        doubtful = doubtful[~_agree(stored, job, doubtful, again)]
        if not doubtful.size:
            return True
    return False
