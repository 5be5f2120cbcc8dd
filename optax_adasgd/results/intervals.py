"""Exact two-sided confidence intervals for quantiles and probabilities."""

import bisect
import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray


class Interval(NamedTuple):
    """An estimate with its confidence interval.

    The three fields are scalars, or arrays of one shape, usually with one entry for
    each horizon. The tuple unpacks as `value, lower, upper`.

    Attributes:
        value: The estimate.
        lower: The lower end of the confidence interval.
        upper: The upper end of the confidence interval.
    """

    value: NDArray[np.float64]
    lower: NDArray[np.float64]
    upper: NDArray[np.float64]


def shortfall(runs: int, q: float, confidence: float) -> str | None:
    """A warning, if the q-quantile's interval has an infinite end with so few runs."""
    # A q such as 1 - 1e-17 has been rounded to 1, and needs at least as many runs.
    chance = max(min(q, 1 - q), np.finfo(float).epsneg)
    needed = math.ceil(math.log((1 - confidence) / 2) / math.log1p(-chance))
    if runs >= needed:
        return None
    return (
        f"With {runs} runs, the {100 * confidence:g}% confidence interval of the "
        f"{q:.15g} quantile has an infinite end. A finite interval needs at least "
        f"{needed} runs."
    )


def rank_of(count: int, q: float) -> int:
    """The index of the q-quantile among so many sorted samples."""
    # The factor keeps 0.07 * 100, which is 7.000000000000001, at rank 7.
    return math.ceil(q * count * (1 - 1e-14)) - 1


def order_statistic(samples: np.ndarray, q: float) -> float:
    """The value that `quantile` gives for one column, without its interval."""
    rank = rank_of(len(samples), q)
    return float(np.partition(samples, rank)[rank])


def quantile(samples: np.ndarray, q: float, confidence: float) -> Interval:
    """The q-quantile of each column, between two order statistics.

    The number of samples below the true quantile is binomial, whatever their law.
    Nothing is interpolated, so infinite samples do no harm.
    """
    from scipy import stats

    count = len(samples)
    tail = (1 - confidence) / 2
    below = stats.binom(count, q)
    ranks = np.array(
        [rank_of(count, q), int(below.ppf(tail)) - 1, int(below.isf(tail))]
    )
    inside = ranks.clip(0, count - 1)
    ends = np.empty((3, samples.shape[1]))
    for index, column in enumerate(samples.T):  # One at a time, to spare memory.
        ends[:, index] = np.partition(column, inside)[inside]
    ends[ranks < 0] = -np.inf
    ends[ranks >= count] = np.inf
    return Interval(*ends)


def middle(samples: np.ndarray) -> NDArray[np.float64]:
    """NumPy's median along the first axis, but 0 between -inf and inf."""
    with np.errstate(invalid="ignore", over="ignore"):
        found = np.median(np.asarray(samples, np.float64), axis=0)
    return np.where(np.isnan(found), 0, found)


def median(samples: np.ndarray, confidence: float) -> Interval:
    """NumPy's median of each column, with the exact interval of its 0.5-quantile."""
    return quantile(samples, 0.5, confidence)._replace(value=middle(samples))


def proportion(hits: ArrayLike, count: Any, confidence: float) -> Interval:
    """The share hits / count, or 0 of none, with Clopper and Pearson's interval."""
    from scipy import special

    k = np.asarray(hits, np.float64)
    tail = (1 - confidence) / 2
    lower = special.betaincinv(np.where(k == 0, 1, k), count - k + 1, tail)
    upper = special.betainccinv(k + 1, np.where(k == count, 1, count - k), tail)
    return Interval(
        k / np.maximum(count, 1),
        np.where(k == 0, 0.0, lower),
        np.where(k == count, 1.0, upper),
    )


def runs_to_settle(share: float, chance: float, confidence: float) -> float:
    """The runs with this share of hits whose interval leaves `chance` to one side.

    It is inf if no number would do, as when the two are equal.
    """
    if share == 0:  # In closed form, since SciPy's loses a tiny chance to rounding.
        runs = math.log((1 - confidence) / 2) / math.log1p(-chance)
        return math.ceil(runs) if runs < 1e300 else math.inf

    def settles(count: float) -> bool:
        _, lower, upper = proportion(share * count, count, confidence)
        return bool(upper <= chance or lower > chance)

    # Steps of 2%, up to far more runs than a job can make.
    counts = np.ceil(np.geomspace(1, 1e12, 1400)).tolist()
    first = bisect.bisect_left(counts, True, key=settles)
    return float(counts[first]) if first < len(counts) else math.inf


def quantile_difference(
    first: np.ndarray, second: np.ndarray, q: float, confidence: float
) -> Interval:
    """The difference of two q-quantiles, from an exact interval for each."""
    a, b = (quantile(each, q, (1 + confidence) / 2) for each in (first, second))

    def minus(x: np.ndarray, y: np.ndarray, if_undefined: float) -> np.ndarray:
        with np.errstate(invalid="ignore"):
            return np.where(np.isinf(x) & (x == y), if_undefined, x - y)

    return Interval(
        minus(a.value, b.value, 0),
        minus(a.lower, b.upper, -np.inf),
        minus(a.upper, b.lower, np.inf),
    )
