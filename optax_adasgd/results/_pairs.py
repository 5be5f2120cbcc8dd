"""What the last horizon shows about two optimizers of a comparison."""

import dataclasses
import functools
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from optax_adasgd.results import intervals, means, paired
from optax_adasgd.results._results import Results, as_losses, sample_of
from optax_adasgd.results._statistics import Sample, last
from optax_adasgd.results.intervals import Interval

# The chance that any of a table's exact claims on one metric is wrong.
_RISK = 0.05


class Tally(NamedTuple):
    """The numbers of runs in which the first is better, equal and worse, by horizon."""

    wins: NDArray[np.int64]
    ties: NDArray[np.int64]
    losses: NDArray[np.int64]


def _count(a: NDArray[Any], b: NDArray[Any]) -> Tally:
    """Counts the rows in which the first loss is lower, equal and higher."""
    return Tally((a < b).sum(0), (a == b).sum(0), (a > b).sum(0))


def tally(first: Results, second: Results, metric: str) -> Tally:
    """Counts wins, ties and losses. Two runs that diverged tie."""
    return _count(as_losses(first, metric), as_losses(second, metric))


@dataclasses.dataclass(frozen=True)
class Pair:
    """Two optimizers of several. Each test makes Bonferroni's allowance for all pairs.

    Attributes:
        first: The first one's name.
        second: The second one's name.
        a: The first one's metric.
        b: The second one's metric.
        pairs: The number of pairs in the whole comparison.
        is_paired: Whether their runs are paired.
    """

    first: str
    second: str
    a: Sample
    b: Sample
    pairs: int
    is_paired: bool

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
        a, b = (sample_of(results[name], metric) for name in (first, second))
        return cls(
            first, second, a, b, len(results) * (len(results) - 1) // 2, is_paired
        )

    @property
    def _risk(self) -> float:
        """The risk of each of its two exact claims, on the wins and on the tail."""
        return _RISK / (2 * self.pairs)

    @functools.cached_property
    def tally(self) -> Tally:
        """The first one's wins, ties and losses, as scalars."""
        return _count(self.a.losses, self.b.losses)

    @functools.cached_property
    def wins_more(self) -> str | None:
        """The one that wins significantly more of the paired runs, if any does."""
        if not self.is_paired:
            return None
        fewer, more = sorted((int(self.tally.wins), int(self.tally.losses)))
        if paired.sign_test(more, fewer) > self._risk / 2:
            return None
        return self.first if more == self.tally.wins else self.second

    @functools.cached_property
    def mean_difference(self) -> Interval:
        """The first one's mean less the second's, as scalars."""
        a, b, confidence = self.a, self.b, 1 - _RISK / self.pairs
        both = a.values[:, None], b.values[:, None]
        return last(means.difference(*both, confidence, a.worst, paired=self.is_paired))

    def _has_lower_quantile(self, a: NDArray[Any], b: NDArray[Any], q: float) -> bool:
        """Whether the runs show that a's q-quantile is below b's."""
        if self.is_paired:
            return paired.has_lower_quantile(a, b, q, self._risk / 2)
        found = intervals.quantile_difference(a[:, None], b[:, None], q, 1 - self._risk)
        return bool(found.upper[0] < 0)

    def has_better_tail(self, q: float) -> str | None:
        """Returns the one with the significantly better q-quantile, if any has it."""
        a, b = self.a.losses, self.b.losses
        if self._has_lower_quantile(a, b, q):
            return self.first
        return self.second if self._has_lower_quantile(b, a, q) else None

    def described(self) -> dict[str, Any]:
        """Returns the pair as the command line's JSON has it, for the 99% quantile."""
        better, confidence = self.has_better_tail(0.99), 1 - self._risk
        worse = better and (self.second if better == self.first else self.first)
        a, b = self.a.values[:, None], self.b.values[:, None]
        counts = wins = None
        if self.is_paired:
            counts = {name: int(x) for name, x in self.tally._asdict().items()}
            wins = intervals.proportion([counts["wins"]], len(a), confidence)
        return {
            "first": self.first,
            "second": self.second,
            "tally": counts,
            "wins": wins,
            "wins_more_often": self.wins_more,
            "quantile_difference": intervals.quantile_difference(
                a, b, self.a.level(0.99), confidence
            ),
            "has_lower_tail": worse if self.a.is_higher_better else better,
            "has_better_tail": better,
        }
