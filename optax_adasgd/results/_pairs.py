"""What the last horizon shows about two optimizers of a comparison."""

import dataclasses
import functools
from collections.abc import Mapping
from typing import Any, Literal, NamedTuple

import numpy as np
from numpy.typing import NDArray

from optax_adasgd.results import _results, intervals, means, paired
from optax_adasgd.results._results import Results
from optax_adasgd.results._statistics import Sample, last, shown_tail
from optax_adasgd.results.intervals import Interval

# The chance that any of a table's exact claims on one metric is wrong.
_RISK = 0.05
# The levels of the quantiles that may be tested, from the highest.
_TAILS = 0.99, 0.9, 0.75


class Tally(NamedTuple):
    """The numbers of runs in which the first is better, equal and worse, by horizon."""

    wins: NDArray[np.int64]
    ties: NDArray[np.int64]
    losses: NDArray[np.int64]


def _count(a: np.ndarray, b: np.ndarray) -> Tally:
    """Counts the rows in which the first loss is lower, equal and higher."""
    return Tally((a < b).sum(0), (a == b).sum(0), (a > b).sum(0))


def tally(first: Results, second: Results, metric: str) -> Tally:
    """Counts wins, ties and losses. Two runs that diverged tie."""
    return _count(_results.as_losses(first, metric), _results.as_losses(second, metric))


@dataclasses.dataclass(frozen=True)
class Pair:
    """Two optimizers of several. Each test makes Bonferroni's allowance for all pairs.

    A pair answers two questions, each by one test: which optimizer is `better`, and
    which `has_better_tail`. Headlines, tables and JSON only show these answers.

    Attributes:
        first: The first one's name.
        second: The second one's name.
        a: The first one's metric.
        b: The second one's metric.
        pairs: The number of pairs in the whole comparison.
        is_paired: Whether their runs are paired.
        is_one_run: Whether all runs of each are copies of one, which no test can use.
        fewest_runs: The fewest runs that any optimizer of the comparison has.
    """

    first: str
    second: str
    a: Sample
    b: Sample
    pairs: int
    is_paired: bool
    is_one_run: bool
    fewest_runs: int

    @classmethod
    def of(
        cls,
        results: Mapping[str, Results],
        metric: str,
        first: str,
        second: str,
        is_paired: bool,
    ) -> "Pair":
        """Returns the pair with these names."""
        a, b = (_results.sample_of(results[name], metric) for name in (first, second))
        pairs = len(results) * (len(results) - 1) // 2
        is_one_run = all(
            _results.has_identical_runs(results[name]) for name in (first, second)
        )
        fewest_runs = min(each.runs for each in results.values())
        return cls(first, second, a, b, pairs, is_paired, is_one_run, fewest_runs)

    @property
    def _risk(self) -> float:
        """The risk of each of its two exact claims, on the wins and on the tail."""
        return _RISK / (2 * self.pairs)

    @functools.cached_property
    def tally(self) -> Tally:
        """The first one's wins, ties and losses, as scalars."""
        return _count(self.a.losses, self.b.losses)

    @property
    def prefers_wins(self) -> bool:
        """Whether there are enough paired runs to do without an approximate test."""
        return self.is_paired and shown_tail(self.fewest_runs) is not None

    @functools.cached_property
    def test(self) -> Literal["wins", "mean"] | None:
        """The test that finds the `better` one; None if none could be significant."""
        if self.is_one_run:
            return None
        if not self.prefers_wins and np.isfinite(self.mean_difference).all():
            return "mean"
        can_pass = paired.sign_test(self.fewest_runs, 0) <= self._risk / 2
        return "wins" if self.is_paired and can_pass else None

    @functools.cached_property
    def better(self) -> str | None:
        """The one that its `test` finds significantly better, if any."""
        if self.test == "wins":
            fewer, more = sorted((int(self.tally.wins), int(self.tally.losses)))
            is_significant = bool(paired.sign_test(more, fewer) <= self._risk / 2)
            first_leads = bool(more == self.tally.wins)
        elif self.test == "mean":
            value, lower, upper = self.mean_difference
            is_significant = not lower <= 0 <= upper
            first_leads = bool(value > 0) == self.a.is_higher_better
        else:
            return None
        if not is_significant:
            return None
        return self.first if first_leads else self.second

    @functools.cached_property
    def mean_difference(self) -> Interval:
        """The first one's mean less the second's, as scalars."""
        a = self.a
        b = self.b
        confidence = 1 - _RISK / self.pairs
        both = a.values[:, None], b.values[:, None]
        return last(means.difference(*both, confidence, a.worst, paired=self.is_paired))

    def _has_lower_quantile(self, a: np.ndarray, b: np.ndarray, q: float) -> bool:
        """Whether the runs show that a's q-quantile is below b's."""
        if self.is_paired:
            return paired.has_lower_quantile(a, b, q, self._risk / 2)
        found = intervals.quantile_difference(a[:, None], b[:, None], q, 1 - self._risk)
        return bool(found.upper[0] < 0)

    @functools.cached_property
    def tail(self) -> float | None:
        """The highest level at which the test of the tail can pass, if there is one."""
        if self.is_one_run or shown_tail(self.fewest_runs) is None:
            return None
        # Each test needs a finite confidence interval of the quantile, at this level.
        confidence = 1 - self._risk / 2
        if self.is_paired:
            confidence = paired.locating_confidence(self._risk / 2)
        for q in _TAILS:
            if not intervals.shortfall(self.fewest_runs, q, confidence):
                return q
        return None

    @functools.cached_property
    def has_better_tail(self) -> str | None:
        """The one with the significantly better quantile at `tail`, if any."""
        if self.tail is None:
            return None
        a = self.a.losses
        b = self.b.losses
        if self._has_lower_quantile(a, b, self.tail):
            return self.first
        return self.second if self._has_lower_quantile(b, a, self.tail) else None

    def described(self) -> dict[str, Any]:
        """Returns the pair as the command line's JSON has it."""
        confidence = 1 - self._risk
        a = self.a.values[:, None]
        b = self.b.values[:, None]
        counts = wins = level = difference = None
        if self.is_paired:
            counts = {name: int(x) for name, x in self.tally._asdict().items()}
            wins = intervals.proportion([counts["wins"]], len(a), confidence)
        if self.tail is not None:
            level = self.a.level(self.tail)
            difference = intervals.quantile_difference(a, b, level, confidence)
        return {
            "first": self.first,
            "second": self.second,
            "test": self.test,
            "better": self.better,
            "tally": counts,
            "wins": wins,
            "wins_more_often": self.better if self.test == "wins" else None,
            "mean_difference": self.mean_difference,
            "q": level,
            "quantile_difference": difference,
            "has_better_tail": self.has_better_tail,
        }
