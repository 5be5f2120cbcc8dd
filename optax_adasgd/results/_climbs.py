"""What the populations of `rare_tail` say together about a metric's law."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

# The estimate is trusted while it rests on at least this share of the populations.
_LEAST_AGREEMENT = 0.3
# So many of the worst plain runs are held against the estimate. They contradict it if
# it gives them less than this chance.
_WITNESSES, _FAR_TOO_RARE = 20, 1e-4


class Climb(NamedTuple):
    """One population's estimate of the upper part of the metric's law.

    Attributes:
        values: The metrics of its runs, over all levels; negated if higher is better.
        weights: The probability that each stands for.
        stalled: Whether it stopped because no run was above its level.
    """

    values: NDArray[np.float64]
    weights: NDArray[np.float64]
    stalled: bool

    def above(self, thresholds: NDArray[np.float64]) -> NDArray[np.float64]:
        """P(metric > threshold), for each threshold."""
        order = np.argsort(self.values)
        tails = np.append(np.cumsum(self.weights[order][::-1])[::-1], 0)
        found: NDArray[np.float64] = tails[
            np.searchsorted(self.values[order], thresholds, "right")
        ]
        return found


class Curve:
    """P(metric > x), as the mean over the populations.

    Attributes:
        points: The x at which it steps down.
        mean: Its value at each.
        highest: The largest chance that it can tell. Populations start at different
            levels, so it is not their whole share of the plain runs.
    """

    def __init__(self, climbs: Sequence[Climb]) -> None:
        self._climbs = climbs
        self.points = np.unique(np.concatenate([climb.values for climb in climbs]))
        total, squares = np.zeros((2, len(self.points)))
        for climb in climbs:
            above = climb.above(self.points)
            total, squares = total + above, squares + above**2
        self.mean = total / len(climbs)
        self.highest = float(climbs[0].weights.sum()) / 2
        # The effective number of populations.
        self._effective = total**2 / np.where(total > 0, squares, 1)
        # The points before this one are trusted. The last has no run above it.
        self._trusted = int(np.argmax(self._effective < _LEAST_AGREEMENT * len(climbs)))

    def ends(self, confidence: float) -> tuple[NDArray[Any], NDArray[Any]]:
        """Student's interval at each point, on a logarithmic scale."""
        from scipy import stats

        count = len(self._climbs)
        t = stats.t.isf((1 - confidence) / 2, count - 1)
        spread = np.maximum(count / np.maximum(self._effective, 1) - 1, 0) / (count - 1)
        factor = np.exp(t * np.sqrt(spread))
        # The true probabilities never rise, so neither need the ends.
        lower = np.minimum.accumulate(self.mean / factor)
        trusted = np.minimum(self.mean * factor, 1)[: self._trusted]
        upper = np.full(len(lower), trusted[-1] if trusted.size else 1.0)
        upper[: self._trusted] = np.maximum.accumulate(trusted[::-1])[::-1]
        return lower, upper

    def lowest(self) -> float:
        """The smallest chance that it can tell."""
        # Where a population stalled, it knows only that its top is this likely.
        limits = [w[x == x.max()].sum() for x, w, stalled in self._climbs if stalled]
        if self._trusted < np.sum(self.points < np.inf):
            # The upper end at the last trusted point, so that a 95% interval closes.
            limits.append(self.ends(0.95)[1][max(self._trusted - 1, 0)])
        return float(max(limits, default=0))

    def is_contradicted_by(self, plain: NDArray[Any]) -> bool:
        """Whether it calls the worst of these sorted runs far too rare."""
        from scipy import stats

        worst = plain[::-1][:_WITNESSES]
        below = np.searchsorted(self.points, worst) - 1
        chance = self.ends(0.95)[1][below]
        so_many = stats.binom.sf(np.arange(len(worst)), len(plain), chance)
        return bool(np.any((below >= 0) & (so_many < _FAR_TOO_RARE)))
