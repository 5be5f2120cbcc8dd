"""The exponent with which a quantile falls, and its bootstrap interval."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

from optax_adasgd import _validate
from optax_adasgd.results import intervals
from optax_adasgd.results.intervals import Interval

_RESAMPLES = 2000


def horizons_within(steps: NDArray[np.int64], between: Any) -> NDArray[np.bool_]:
    """Marks the horizons to fit: those `between` two steps, or of the last decade."""
    ends = [steps[-1] / 10, steps[-1]] if between is None else between
    ends = _validate.finite_array("between", ends)
    if ends.shape != (2,):
        raise ValueError(f"between must be a pair (first, last), got {between!r:.60}.")
    chosen: NDArray[np.bool_] = (max(ends[0], 1) <= steps) & (steps <= ends[1])
    if chosen.sum() < 2:
        raise ValueError(
            f"A rate needs at least two horizons, and from {ends[0]:g} to {ends[1]:g} "
            f"the results have {chosen.sum()}. Widen between, or add some to record_at."
        )
    return chosen


def _resampled(samples: np.ndarray, rank: int) -> Iterator[np.ndarray]:
    """Yields each column's order statistic with this index, for resamples of the rows.

    Only the runs near or below that rank can decide it, so only their counts are drawn.
    """
    runs = len(samples)
    generator = np.random.default_rng(0)
    # A resample's statistic lies beyond these with a chance below 1e-20.
    depth = min(runs, rank + 50 + math.ceil(10 * math.sqrt(rank + 1)))
    lowest = np.argsort(samples, axis=0)[:depth]
    rows, places = np.unique(lowest, return_inverse=True)
    places = places.reshape(lowest.shape)
    columns = np.arange(samples.shape[1])
    for _ in range(_RESAMPLES):
        drawn = generator.binomial(runs, len(rows) / runs)
        counts = np.bincount(
            generator.integers(len(rows), size=drawn), minlength=len(rows)
        )
        passed = (counts[places].cumsum(0) <= rank).sum(0)
        yield samples[lowest[np.minimum(passed, depth - 1), columns], columns]


def _slope_weights(steps: NDArray[np.int64]) -> NDArray[np.float64]:
    """Returns the weights that turn log values into their least-squares slope."""
    centered = np.log(steps) - np.log(steps).mean()
    return np.asarray(centered / (centered @ centered))


def _slopes_of_halves(steps: NDArray[np.int64], values: np.ndarray) -> list[float]:
    """Returns the slopes up to and from the inner horizon nearest to the middle."""
    if len(steps) < 3:
        return []
    logs = np.log(steps)
    middle = 1 + np.abs(logs[1:-1] - (logs[0] + logs[-1]) / 2).argmin()
    halves = slice(middle + 1), slice(middle, None)
    return [np.log(values[half]) @ _slope_weights(steps[half]) for half in halves]


def rate(
    steps: NDArray[np.int64], samples: np.ndarray, q: float, confidence: float
) -> Interval:
    """Returns the slope of log quantile against log steps, with a percentile interval.

    Whole runs are resampled, since the horizons of one run depend on each other. The
    interval is widened to the slopes of the two halves, which differ for a bent curve.
    """
    quantiles = intervals.quantile(samples, q, confidence).value
    bad = np.flatnonzero(~np.isfinite(quantiles) | (quantiles <= 0)).tolist()
    if bad:
        raise ValueError(
            f"A rate needs finite, positive quantiles, but after {steps[bad[0]]:,} "
            f"steps the {q:g} quantile is {quantiles[bad[0]]:g}. Choose other horizons "
            "with between, or another q."
        )
    rank = intervals.rank_of(len(samples), q)
    runs = len(samples)
    if q > 0.5:  # From the nearer end.
        again = -np.array(list(_resampled(-samples, runs - 1 - rank)))
    else:
        again = np.array(list(_resampled(samples, rank)))
    weights = _slope_weights(steps)
    tail = (1 - confidence) / 2
    with np.errstate(all="ignore"):
        slopes = np.log(np.float64(again)) @ weights
    # A resample with no slope counts against both ends.
    lower = intervals.order_statistic(
        np.where(np.isfinite(slopes), slopes, -np.inf), tail
    )
    upper = intervals.order_statistic(
        np.where(np.isfinite(slopes), slopes, np.inf), 1 - tail
    )
    covered = [lower, upper, *_slopes_of_halves(steps, quantiles)]
    slope = np.log(quantiles) @ weights
    return Interval(*np.array([slope, min(covered), max(covered)]))
