"""Tells whether stored runs are a job's own, by making some of them again.

Another release, library or machine rounds differently, and a chaotic run magnifies
that. So the yardstick is how far the job strays from itself, when rounding errors are
added.
"""

import math
from collections.abc import Mapping
from typing import Any, Literal

import numpy as np
from numpy.typing import NDArray

from optax_adasgd.checkpoints._rerun import rerun
from optax_adasgd.engine import Job
from optax_adasgd.results.files import Content

_FIRST_RUNS = 1024
_TOLERANCE = 1e-5
# A "disturbed" run is one that is repeated with rounding errors put in. A stored run
# may be so many times as far from its plain repetition as the disturbed one is.
_MARGIN = 10
# A disturbed run may stay close by chance. So of the stored runs that differ from their
# repetitions, this share may go unexplained.
_EXCUSED = 0.1
# The false-alarm rate of each test of two distributions.
_FALSE_ALARM = 1e-9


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


def _tolerance(
    stored: Content, job: Job, name: str, values: NDArray[Any]
) -> NDArray[Any]:
    """Returns how far off each of these values may be, in a run that is not chaotic."""
    # A value near zero is a difference, and only as exact as a usual one is.
    old = stored.values[name]
    usual = np.median(np.abs(np.where(np.isfinite(old), old, 0)), axis=0)
    usual = usual + abs(job.traced.columns[name].offset) / 10
    size = usual + np.abs(np.where(np.isfinite(values), values, 0))
    return np.asarray(_TOLERANCE * size)


def _distance(left: NDArray[Any], right: NDArray[Any]) -> NDArray[Any]:
    """Returns the absolute difference, which is 0 between equal infinities."""
    with np.errstate(invalid="ignore", over="ignore"):
        return np.where(left == right, 0, np.abs(left - right))


def _agree(
    stored: Content, job: Job, indices: NDArray[Any], again: Mapping[str, NDArray[Any]]
) -> NDArray[np.bool_]:
    """For each run that was made again, whether it came out the same."""
    same = np.ones(len(indices), bool)
    for name, new in again.items():
        distance = _distance(stored.values[name][indices], new)
        same &= (distance <= _tolerance(stored, job, name, new)).all(axis=1)
    return same


def _gap_in_law(left: NDArray[Any], right: NDArray[Any]) -> float:
    """Returns the Kolmogorov-Smirnov distance of two samples of one size."""
    both = np.concatenate([left, right])
    counts = [np.searchsorted(np.sort(x), both, "right") for x in (left, right)]
    return float(np.abs(counts[0] - counts[1]).max() / len(left))


def _is_explained(
    old: NDArray[Any],
    new: NDArray[Any],
    disturbed: list[NDArray[Any]],
    tolerance: NDArray[Any],
    samples: int,
) -> bool:
    """Whether rounding can explain the stored values of one metric at one horizon."""
    strayed = np.max([_distance(each, new) for each in disturbed], axis=0)
    usual = np.quantile(strayed, 0.5, method="higher")
    is_far = _distance(old, new) > tolerance + _MARGIN * np.maximum(strayed, usual)
    if is_far.sum() > math.ceil(_EXCUSED * (strayed > tolerance).sum()):
        return False
    if usual <= np.median(tolerance):
        return True
    old, new, *disturbed = (x[:_FIRST_RUNS] for x in (old, new, *disturbed))
    # The bound of Dvoretzky, Kiefer and Wolfowitz, in its form for two samples.
    by_chance = math.sqrt(math.log(2 / _FALSE_ALARM) / samples)
    by_rounding = max(_gap_in_law(each, new) for each in disturbed)
    return _gap_in_law(old, new) <= by_rounding + by_chance


def verify(stored: Content, job: Job) -> Literal["same", "chaotic", "different"]:
    """Repeats some of the stored runs, to tell whether they are this job's.

    Returns:
        "same" if the repetitions match, "chaotic" if rounding errors that are put in
        explain the mismatch, and otherwise "different".
    """
    telling = doubtful = _telling_runs(stored)
    # Each size of tile rounds in its own way, and either request may have made a run.
    requests = len(stored.diverged), stored.settings["first_request"]
    made = []
    for request in dict.fromkeys(requests):
        made.append(rerun(job, doubtful.tolist(), request))
        doubtful = doubtful[~_agree(stored, job, doubtful, made[-1])]
        if not doubtful.size:
            return "same"
    disturbed = [rerun(job, telling.tolist(), requests[0], sign) for sign in (1, -1)]
    # Without noise, all runs are one sample.
    rows = np.hstack(list(made[0].values()))[:_FIRST_RUNS]
    samples = len(np.unique(rows, axis=0))
    for name, new in made[0].items():
        old, tolerance = (
            stored.values[name][telling],
            _tolerance(stored, job, name, new),
        )
        for at in range(len(stored.steps)):
            others = [each[name][:, at] for each in disturbed]
            pair = old[:, at], new[:, at]
            if not _is_explained(*pair, others, tolerance[:, at], samples):
                return "different"
    return "chaotic"
