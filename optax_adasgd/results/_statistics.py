"""The statistics that tables and summaries show, as far as the runs support them."""

import dataclasses

import numpy as np

from optax_adasgd import _table
from optax_adasgd.results import intervals, means
from optax_adasgd.results.intervals import Interval

CONFIDENCE = 0.95
# Their intervals close from 36, 368 and 3,688 runs on.
_TAILS = (0.9, 0.99, 0.999)
# The headings of the two ends of a confidence interval. A note says whose it is.
ENDS = ("lower", "upper")


def supported_tails(runs: int) -> list[float]:
    """Returns the levels of the quantiles whose intervals close with so many runs."""
    return [q for q in _TAILS if not intervals.shortfall(runs, q, CONFIDENCE)]


def shown_tail(runs: int) -> float | None:
    """Returns the one level that tables and plots show: 0.99, 0.9 or None."""
    return max((q for q in supported_tails(runs) if q <= 0.99), default=None)


def quantile_name(q: float) -> str:
    """Returns what tables and plots call the q-quantile."""
    percent = f"{100 * q:.10g}"
    return "(1 - delta) quantile" if percent == "100" else f"{percent}% quantile"


@dataclasses.dataclass(frozen=True)
class Sample:
    """One metric at one horizon, for each run. Its statistics are scalars."""

    values: np.ndarray
    is_higher_better: bool

    @property
    def worst(self) -> float:
        """The value of a run that diverged."""
        return -np.inf if self.is_higher_better else np.inf

    @property
    def losses(self) -> np.ndarray:
        """The values, negated if need be so that lower is better."""
        return -self.values if self.is_higher_better else self.values

    @property
    def median(self) -> float:
        """NumPy's median."""
        return float(intervals.middle(self.values))

    @property
    def standard_error(self) -> float:
        """The standard error of the mean."""
        return float(means.standard_error(self.values[:, None])[0])

    def level(self, q: float) -> float:
        """Returns the level that a share q of the runs are no worse than."""
        return round(1 - q, 15) if self.is_higher_better else q

    def mean(self, confidence: float = CONFIDENCE) -> Interval:
        """Returns the mean with its interval."""
        return last(means.mean(self.values[:, None], confidence, self.worst))

    def tail(self, q: float) -> Interval:
        """Returns the quantile at `level(q)`, with its interval."""
        return last(intervals.quantile(self.values[:, None], self.level(q), CONFIDENCE))

    def summary(self) -> dict[str, float]:
        """Returns the statistics of a row of a summary, by their columns' names."""
        tails = supported_tails(len(self.values))
        return {
            "mean": float(self.mean().value),
            "sem": self.standard_error,
            "median": self.median,
            **{f"q{100 * self.level(q):g}": float(self.tail(q).value) for q in tails},
        }

    def columns(self, tail: float | None) -> list[str]:
        """Returns the headings for `cells`."""
        if tail is None:
            return ["mean", *ENDS, "median"]
        return ["mean", "std. error", "median", quantile_name(self.level(tail)), *ENDS]

    def cells(self, tail: float | None) -> list[str]:
        """Returns a table's cells: the mean, the median and, if given, this tail."""
        mean = self.mean()
        number = _table.number
        if tail is None:
            return [number(float(mean.value)), *ends(mean), number(self.median)]
        quantile = self.tail(tail)
        numbers = mean.value, self.standard_error, self.median, quantile.value
        return [*(number(float(x)) for x in np.array(numbers)), *ends(quantile)]


def last(interval: Interval) -> Interval:
    """Returns an interval at its last horizon, as scalars."""
    return Interval(*(part[-1] for part in interval))


def ends(interval: Interval) -> list[str]:
    """Returns the two cells for an interval of scalars; empty if it has no ends."""
    if interval.lower == -np.inf and interval.upper == np.inf:
        return ["", ""]
    return [_table.number(float(end)) for end in (interval.lower, interval.upper)]


def legend(tail: float | None) -> str:
    """Returns the note that explains `ENDS`: a quantile's, or with None a mean's."""
    if tail is None:
        return "lower, upper: an approximate 95% confidence interval for the mean."
    return "lower, upper: an exact 95% confidence interval for the quantile."
