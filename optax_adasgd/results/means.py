"""Means with Student's t intervals, for the few runs that most studies have.

Unlike those of `intervals`, these are approximate: they are exact only for normal
values. docs/studies.md gives their measured coverage.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from optax_adasgd.results.intervals import Interval


def _finite(samples: np.ndarray) -> NDArray[np.float64]:
    """Returns the samples in float64, with zeros in each column with an infinity."""
    return np.where(np.isfinite(samples).all(0), samples, 0).astype(np.float64)


def _infinite_mean(samples: np.ndarray, worst: float) -> NDArray[np.float64]:
    """Returns each column's infinite mean, or 0 if it has none. `worst` prevails."""
    best = np.where((samples == -worst).any(0), -worst, 0.0)
    return np.where((samples == worst).any(0), worst, best)


def standard_error(samples: np.ndarray) -> NDArray[np.float64]:
    """Returns that of each column's mean: NaN for one run, and inf with an infinity."""
    if len(samples) == 1:
        return np.full(samples.shape[1], np.nan)
    finite = _finite(samples)
    # Scaled, since the squares of a run that is about to diverge would overflow.
    scale = np.maximum(np.abs(finite).max(0), np.finfo(float).tiny)
    error = scale * ((finite / scale).std(0, ddof=1) / np.sqrt(len(samples)))
    return np.where(np.isfinite(samples).all(0), error, np.inf)


def _around(value: Any, error: Any, freedom: Any, confidence: float) -> Interval:
    """Returns Student's interval. Without a standard error, it has no ends."""
    from scipy import special

    with np.errstate(over="ignore"):
        half = special.stdtrit(freedom, (1 + confidence) / 2) * error
        half = np.where(np.isnan(half), np.inf, half)
        return Interval(value, value - half, value + half)


def _mean(samples: np.ndarray) -> NDArray[np.float64]:
    """Returns the mean of each finite column, with no overflow on the way."""
    finite = _finite(samples)
    # Clipped, so that rounding cannot move the mean of equal values away from them.
    return np.asarray((finite / len(samples)).sum(0).clip(finite.min(0), finite.max(0)))


def mean(samples: np.ndarray, confidence: float, worst: float = np.inf) -> Interval:
    """Returns each column's mean. One sample at `worst` makes all three parts that."""
    found = _around(
        _mean(samples), standard_error(samples), len(samples) - 1, confidence
    )
    infinite = _infinite_mean(samples, worst)
    return Interval(*(np.where(infinite != 0, infinite, part) for part in found))


def _welch(first: np.ndarray, second: np.ndarray, confidence: float) -> Interval:
    """Returns Welch's interval for the means of two independent, finite samples."""
    a = standard_error(first)
    b = standard_error(second)
    error = np.hypot(a, b)
    with np.errstate(all="ignore"):
        parts = (
            (a / error) ** 4 / (len(first) - 1),
            (b / error) ** 4 / (len(second) - 1),
        )
        freedom = np.where(error == 0, 1, 1 / sum(parts))
    return _around(_mean(first) - _mean(second), error, freedom, confidence)


def difference(
    first: np.ndarray,
    second: np.ndarray,
    confidence: float,
    worst: float,
    *,
    paired: bool,
) -> Interval:
    """Returns the first's mean less the second's, for each column.

    Two equal infinite means differ by 0, with an interval from -inf to inf.
    """
    if paired:
        found = mean(_finite(first) - _finite(second), confidence)
    else:
        found = _welch(_finite(first), _finite(second), confidence)
    a = _infinite_mean(first, worst)
    b = _infinite_mean(second, worst)
    infinite = np.where(a > b, np.inf, -np.inf)
    cases = [a != b, a != 0]
    return Interval(
        *(
            np.select(cases, [infinite, undefined], part)
            for part, undefined in zip(found, (0, -np.inf, np.inf), strict=True)
        )
    )
