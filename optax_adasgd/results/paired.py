"""Exact intervals and tests for two samples whose runs come in pairs."""

import numpy as np
from numpy.typing import ArrayLike, NDArray

from optax_adasgd.results import intervals
from optax_adasgd.results.intervals import Interval

# The share of the tail test's risk that goes to locating the quantiles.
_TO_LOCATE = 0.2


def share_difference(
    first: NDArray[np.bool_], second: NDArray[np.bool_], confidence: float
) -> Interval:
    """P(first) - P(second) for each column.

    That is d (2 s - 1), where d is the chance that just one of the two happens, and s
    the chance that it is then the first. Each has an exact interval at half the risk.
    """
    ahead = (first & ~second).sum(0)
    behind = (second & ~first).sum(0)
    level = (1 + confidence) / 2
    differ = intervals.proportion(ahead + behind, len(first), level)
    split = intervals.proportion(ahead, ahead + behind, level)
    corners = [d * (2 * s - 1) for d in differ[1:] for s in split[1:]]
    value = (ahead - behind) / len(first)
    return Interval(value, np.min(corners, axis=0), np.max(corners, axis=0))


def independent_share_difference(
    first: NDArray[np.bool_], second: NDArray[np.bool_], confidence: float
) -> Interval:
    """As `share_difference` without pairs: two exact intervals at half the risk."""
    level = (1 + confidence) / 2
    a, b = (intervals.proportion(x.sum(0), len(x), level) for x in (first, second))
    return Interval(a.value - b.value, a.lower - b.upper, a.upper - b.lower)


def sign_test(wins: ArrayLike, losses: ArrayLike) -> NDArray[np.float64]:
    """The chance of so many wins or more, if a loss is as likely as a win."""
    from scipy import stats

    return np.asarray(stats.binom.sf(np.subtract(wins, 1), np.add(wins, losses), 0.5))


def locating_confidence(risk: float) -> float:
    """The confidence with which `has_lower_quantile` locates the two quantiles."""
    return 1 - _TO_LOCATE * risk


def has_lower_quantile(a: np.ndarray, b: np.ndarray, q: float, risk: float) -> bool:
    """Whether the runs show that a's q-quantile is below b's.

    If it is not, the answer is True with at most the chance `risk`, for any joint law.
    For then some x lies between the two, and P(a >= x) >= 1 - q >= P(b > x). A sign
    test checks that on the pairs where just one of these events happens. The x is
    unknown, so the test must reject at every x that the quantiles' intervals allow
    (Berger and Boos, "P values maximized over a confidence set for the nuisance
    parameter", 1994).
    """
    level = locating_confidence(risk)
    low = intervals.quantile(b[:, None], q, level).lower
    high = intervals.quantile(a[:, None], q, level).upper
    # Between two samples, the test rejects if it does at the lower one.
    x = np.concatenate([a, b, low, high])
    x = np.unique(x[(low <= x) & (x <= high)])

    def across(pairs: NDArray[np.bool_]) -> np.ndarray:
        below = np.searchsorted(np.sort(a[pairs]), x, "left")
        return below - np.searchsorted(np.sort(b[pairs]), x, "right")

    only_b = across(a < b)
    only_a = -across(a >= b)
    return bool((sign_test(only_b, only_a) <= (1 - _TO_LOCATE) * risk).all())
