"""The outcome of `rare_tail`."""

import copy
import math
import warnings
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from optax_adasgd import _table, _validate
from optax_adasgd.results import files, intervals
from optax_adasgd.results._results import subject
from optax_adasgd.results.intervals import Interval

# The estimate is trusted while it rests on at least this share of the populations.
_LEAST_AGREEMENT = 0.3


class Climb(NamedTuple):
    """One population's estimate of the metric's law.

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


class Tail(_table.Tabular):
    """A metric's far tail at one horizon. `rare_tail` and `load` make these.

    Intervals come from the spread among independent populations, and are approximate.
    For a metric under `higher_is_better` it is the lower tail: read "exceeds" as "falls
    below", and swap the ends. It prints as a table.
    """

    def __init__(self, climbs: Sequence[Climb], settings: Mapping[str, Any]) -> None:
        self._climbs, self._settings = list(climbs), dict(settings)
        self._is_lower = "higher_is_better" in settings
        self._points = np.unique(np.concatenate([climb.values for climb in climbs]))
        total, squares = np.zeros((2, len(self._points)))
        for climb in climbs:
            above = climb.above(self._points)
            total, squares = total + above, squares + above**2
        # At each point: the mean estimate, and the effective number of populations.
        self._mean = total / len(climbs)
        self._effective = total**2 / np.where(total > 0, squares, 1)
        # The points before this one are trusted. The last has no run above it.
        self._trusted = int(np.argmax(self._effective < _LEAST_AGREEMENT * len(climbs)))

    @property
    def settings(self) -> dict[str, Any]:
        """A copy of the job's description."""
        return copy.deepcopy(self._settings)

    @property
    def reached(self) -> float:
        """The smallest delta that it vouches for; that asked for, if all went well."""
        reached = self._settings["delta"]
        # Where a population stalled, it knows only that its top is this likely.
        for values, weights, stalled in self._climbs:
            if stalled:
                reached = max(reached, weights[values == values.max()].sum())
        if self._trusted < np.sum(self._points < np.inf):
            # The upper end at the last trusted point, so that a 95% interval closes.
            upper = self._ends(0.95)[1]
            reached = max(reached, upper[max(self._trusted - 1, 0)])
        # The first level is plain sampling, which vouches for this much by itself.
        plain = max(self._settings["delta"], 4 / self._settings["population_size"])
        return float(min(reached, plain))

    def _ends(self, confidence: float) -> tuple[NDArray[Any], NDArray[Any]]:
        """Student's interval for P(metric > point), on a logarithmic scale."""
        from scipy import stats

        count = len(self._climbs)
        t = stats.t.isf(
            (1 - _validate.probability("confidence", confidence)) / 2, count - 1
        )
        spread = np.maximum(count / np.maximum(self._effective, 1) - 1, 0) / (count - 1)
        factor = np.exp(t * np.sqrt(spread))
        # The true probabilities never rise, so neither need the ends.
        lower = np.minimum.accumulate(self._mean / factor)
        trusted = np.minimum(self._mean * factor, 1)[: self._trusted]
        upper = np.full(len(lower), trusted[-1] if trusted.size else 1.0)
        upper[: self._trusted] = np.maximum.accumulate(trusted[::-1])[::-1]
        upper[-1] = min(upper[-1], self._unseen(confidence))
        return lower, upper

    def _unseen(self, confidence: float) -> float:
        """The upper end for an event that no run of the first level met."""
        runs = len(self._climbs) * self._settings["population_size"]
        return float(intervals.proportion(0, runs, confidence).upper)

    def _warn(self) -> None:
        if self.reached > self._settings["delta"]:
            message = stall_message(self)
        else:
            message = (
                f"That is rarer than the delta of {self.reached:g} that was asked for."
            )
        warnings.warn(message, stacklevel=3)

    def quantile(self, delta: float, confidence: float = 0.95) -> Interval:
        """The value that the metric exceeds with probability `delta`.

        Warns:
            UserWarning: If `delta` is below `reached`. The upper end is then infinite,
                and the value may be far too low.
        """
        least = self._settings["delta"]
        if not least <= (delta := _validate.probability("delta", delta)) <= 0.5:
            raise ValueError(
                f"delta must lie between {least:g}, which was asked for, and 0.5, "
                f"got {delta:g}."
            )
        if delta < self.reached:
            self._warn()
        return Interval(
            *(part[0] for part in tail_quantiles(self, [delta], confidence))
        )

    def exceedance(self, threshold: float, confidence: float = 0.95) -> Interval:
        """P(metric > threshold), or P(metric < threshold) if higher is better.

        A run that diverged is beyond any threshold, an infinite one too.

        Warns:
            UserWarning: If that is below `reached`. The interval then runs from 0 to
                the upper end for the highest threshold that it vouches for.
        """
        sign = -1 if self._is_lower else 1
        if threshold != sign * math.inf:
            threshold = _validate.finite("threshold", threshold)
        lower, upper = self._ends(confidence)
        finite = self._points[self._points < np.inf]
        index = np.searchsorted(finite, sign * threshold, "right") - 1
        if index >= 0 and self._mean[index] < self.reached:
            self._warn()
            vouched = upper[self._mean >= self.reached].min(initial=1.0)
            return Interval(*np.array([self._mean[index], 0, vouched]))
        if index < 0:
            return Interval(*np.array([1, 1 - self._unseen(confidence), 1]))
        return Interval(self._mean[index], lower[index], upper[index])

    def save(self, path: files.PathLike) -> None:
        """Writes one .npz file at exactly `path`, as `Results.save` does."""
        arrays: dict[str, Any] = {}
        for number, climb in enumerate(self._climbs):
            arrays |= {
                f"values_{number}": climb.values,
                f"weights_{number}": climb.weights,
            }
        header = {
            "settings": self._settings,
            "stalled": [bool(c.stalled) for c in self._climbs],
        }
        if files.is_leader():
            files.write_archive(files.as_path("path", path), "tail", header, arrays)

    @classmethod
    def load(cls, path: files.PathLike) -> "Tail":
        """Reads a file that `save` wrote.

        Raises:
            ValueError: If it is missing, damaged or of a newer format.
        """

        def parse(header: Mapping[str, Any], arrays: Mapping[str, Any]) -> "Tail":
            climbs = [
                Climb(arrays[f"values_{number}"], arrays[f"weights_{number}"], stalled)
                for number, stalled in enumerate(header["stalled"])
            ]
            return cls(climbs, header["settings"])

        return files.read_archive(files.as_path("path", path), "tail", parse)

    def _tables(self, *, brief: bool) -> list[_table.Table]:
        settings, deltas = self._settings, shown_deltas(self)
        found = tail_quantiles(self, deltas, 0.95)
        rows = [
            (
                _table.number(delta),
                _table.number(value, 4),
                _table.span(lower, upper, 4),
            )
            for delta, value, lower, upper in zip(deltas, *found, strict=True)
        ]
        notes = [stall_message(self)] if self.reached > deltas[-1] else []
        title = f"{settings['metric']} at T = {settings['steps']:,}"
        level = "delta" if self._is_lower else "(1 - delta)"
        columns = "delta", f"{level} quantile", "approximate 95% interval"
        heading = [
            subject(settings),
            ("oracle", settings["oracle"]),
            (
                "runs",
                f"{len(self._climbs)} populations of {settings['population_size']:,}, "
                f"{settings['moves']} moves a level, seed {settings['seed']}",
            ),
        ]
        return [
            _table.Table(title, columns, rows, notes),
            _table.Table("", ("", ""), heading),
        ]


def stall_message(tail: Tail) -> str:
    """What to say of a tail that has not reached its delta."""
    end, limit = ("lower", "floor") if tail._is_lower else ("upper", "ceiling")
    return (
        f"The populations stalled or fell apart below delta = {tail.reached:.2g}, so "
        f"no {end} end is claimed there. The metric may have a {limit}. If not, give "
        "the oracle a latent form, or raise moves or population_size."
    )


def shown_deltas(tail: Tail) -> list[float]:
    """One half, the powers of 1,000 that the tail has, and its last delta."""
    least = tail.settings["delta"]
    return [*(d for d in (0.5, 1e-3, 1e-6, 1e-9, 1e-12) if d > least), least]


def tail_quantiles(tail: Tail, deltas: Sequence[float], confidence: float) -> Interval:
    """`Tail.quantile` for each of `deltas`, with no warning."""
    points = np.append(tail._points, np.inf)
    value, lower, upper = (
        points[np.searchsorted(-curve, -np.asarray(deltas))]
        for curve in (tail._mean, *tail._ends(confidence))
    )
    upper = np.where(np.less(deltas, tail.reached), np.inf, upper)
    if tail._is_lower:
        return Interval(-value, -upper, -lower)
    return Interval(value, lower, upper)
