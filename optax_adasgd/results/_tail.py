"""The outcome of `rare_tail`."""

import copy
import math
from collections.abc import Sequence
from pathlib import Path
from typing import IO, Any, NamedTuple, Self

import numpy as np
from numpy.typing import ArrayLike, NDArray

from optax_adasgd import _releases, _table, _validate, _warn
from optax_adasgd.results import files, intervals
from optax_adasgd.results._results import cells, subject
from optax_adasgd.results._titles import at_last_horizon
from optax_adasgd.results.files import TailSettings
from optax_adasgd.results.intervals import Interval

# The estimate is trusted while it rests on at least this share of the populations.
_LEAST_AGREEMENT = 0.3
# So many of the worst plain runs are held against the estimate. They contradict it if
# it gives them less than this chance.
_WITNESSES = 20
_FAR_TOO_RARE = 1e-4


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
        below = np.searchsorted(self.values[order], thresholds, "right")
        found: NDArray[np.float64] = tails[below]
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
            total = total + above
            squares = squares + above**2
        self.mean = total / len(climbs)
        self.highest = float(climbs[0].weights.sum()) / 2
        # The effective number of populations.
        self._effective = total**2 / np.where(total > 0, squares, 1)
        # The points before this one are trusted. The last has no run above it.
        self._trusted = int(np.argmax(self._effective < _LEAST_AGREEMENT * len(climbs)))

    def ends(self, confidence: float) -> tuple[np.ndarray, np.ndarray]:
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

    def is_contradicted_by(self, plain: np.ndarray) -> bool:
        """Whether it calls the worst of these sorted runs far too rare."""
        from scipy import stats

        worst = plain[::-1][:_WITNESSES]
        below = np.searchsorted(self.points, worst) - 1
        chance = self.ends(0.95)[1][below]
        so_many = stats.binom.sf(np.arange(len(worst)), len(plain), chance)
        return bool(np.any((below >= 0) & (so_many < _FAR_TOO_RARE)))


# A failure of this chance over the number of runs escapes them all 1 time in 40.
_UNSEEN = 3.7


class Tail(files.Saved):
    """The far tail of a metric at one horizon, as `rare_tail` estimates it.

    The estimate has two sources. Ordinary independent runs, whose number is set by
    `plain_runs`, give exact confidence intervals for probabilities down to
    `blind_spot`. Smaller probabilities come from subset simulation, which moves several
    independent populations of runs further into the tail. There the intervals are based
    on the spread among the populations. They are approximate, and cover only the
    failure modes that the runs have encountered.

    If higher is better for the metric, the object describes the lower tail: read
    "exceeds" as "falls below", and swap the upper and lower ends. Printing the object
    shows a table of quantiles.
    """

    _KIND = "tail"

    def __init__(
        self,
        climbs: Sequence[Climb],
        settings: TailSettings,
        plain: ArrayLike = (),
    ) -> None:
        self._climbs = list(climbs)
        self._settings = settings.copy()
        self._is_lower = "higher_is_better" in settings
        self._plain = np.sort(plain)
        self._curve = Curve(climbs)
        self._is_contradicted = self._curve.is_contradicted_by(self._plain)
        # The smallest delta that the populations vouch for.
        self._climbed = max(settings["delta"], self._curve.lowest())
        self._plain_runs = len(self._plain)
        if not self._plain.size:
            self._plain_runs, least = _releases.first_level_of_tail(
                settings, len(climbs)
            )
            self._climbed = min(self._climbed, least)
        self._may_be_heavy = not _releases.has_light_tail(settings)
        if self._is_contradicted or self._may_be_heavy:
            self._climbed = max(self._climbed, self.blind_spot)

    @property
    def settings(self) -> TailSettings:
        """A copy of the job's settings."""
        return copy.deepcopy(self._settings)

    @property
    def blind_spot(self) -> float:
        """The probability below which a failure mode may have been missed.

        It is 3.7 divided by the number of ordinary runs. A failure mode of exactly this
        probability appears in none of those runs in 1 call of 40.
        """
        return _UNSEEN / self._plain_runs

    @property
    def reached(self) -> float:
        """The smallest delta for which the confidence interval has an upper end.

        It equals the `delta` that was passed to `rare_tail`, unless the subset
        simulation could not get that far, or the noise may have a heavy tail.
        Below `blind_spot`, the interval covers only the failure modes that the runs
        have encountered.
        """
        if not self._plain.size:
            return float(self._climbed)
        return float(min(self._climbed, max(self._settings["delta"], self.blind_spot)))

    def _unseen(self, confidence: float) -> float:
        """The upper end for an event that no plain run met."""
        return float(intervals.proportion(0, self._plain_runs, confidence).upper)

    def _with_plain_runs(
        self, delta: float, confidence: float, climbed: Sequence[float]
    ) -> Sequence[float]:
        """The populations' quantile and its ends, as the plain runs correct them."""
        if not self._plain.size:
            return climbed
        exact = intervals.quantile(self._plain[:, None], 1 - delta, confidence)
        seen, lower, upper = np.ravel(exact).tolist()
        value = climbed[0]
        is_vouched = self._climbed <= delta <= self._curve.highest
        if delta >= self._unseen(confidence):
            value = value if is_vouched else seen
        else:
            lower = max(lower, climbed[1])
            upper = max(self._plain[-1], climbed[2])
            value = value if is_vouched else max(value, seen)
        return np.clip(value, lower, upper), lower, upper

    def quantile(self, delta: float, confidence: float = 0.95) -> Interval:
        """Returns the value that the metric exceeds with probability `delta`.

        Args:
            delta: The tail probability, between the `delta` that was passed to
                `rare_tail` and 0.5.
            confidence: The confidence level of the interval.

        Returns:
            An `Interval` of scalars.

        Warns:
            UserWarning: If `delta` is below `reached`. The upper end is then infinite,
                and the estimate may be far too low.
        """
        least = self._settings["delta"]
        delta = _validate.probability("delta", delta)
        if not least <= delta <= 0.5:
            raise ValueError(
                f"delta must lie between {least:g}, which was asked for, and 0.5, "
                f"got {delta:g}."
            )
        confidence = _validate.probability("confidence", confidence)
        if delta < self.reached:
            _warn.warn(stall_message(self))
        return Interval(
            *(part[0] for part in tail_quantiles(self, [delta], confidence))
        )

    def exceedance(self, threshold: float, confidence: float = 0.95) -> Interval:
        """Returns P(metric > threshold), or P(metric < threshold) if higher is better.

        A run that diverged counts as beyond every threshold, even an infinite one.

        Args:
            threshold: A value of the metric. Pass inf, or -inf if higher is better, for
                the probability that a run diverges.
            confidence: The confidence level of the interval.

        Returns:
            An `Interval` of scalars.

        Warns:
            UserWarning: If no ordinary run passed the threshold, and the probability is
                below `reached`. The interval then goes from 0 to about `blind_spot`.
        """
        sign = -1 if self._is_lower else 1
        if threshold != sign * math.inf:
            threshold = _validate.finite("threshold", threshold)
        confidence = _validate.probability("confidence", confidence)
        # Only a run that diverged is above the largest float.
        limit = np.float64(min(sign * threshold, np.finfo(float).max))
        hits = np.sum(self._plain > limit)
        curve = self._curve
        exact = intervals.proportion(hits, self._plain_runs, confidence)
        index = np.searchsorted(curve.points, limit, "right") - 1
        mean = curve.mean[index] if index >= 0 else 1.0
        if hits:
            is_vouched = self._climbed <= mean <= curve.highest
            value = np.clip(mean, *exact[1:]) if is_vouched else exact.value
            return Interval(*np.array([value, *exact[1:]]))
        if index < 0:
            return Interval(*np.array([1, 1 - exact.upper, 1]))
        most = exact.upper if self._plain.size else 1.0
        if mean >= self._climbed:
            lower, upper = curve.ends(confidence)
            return Interval(*np.minimum([mean, lower[index], upper[index]], most))
        known = self.blind_spot if self._plain.size else self.reached
        known = max(known, self.blind_spot, float(exact.upper))
        _warn.warn(
            stall_message(self)
            if self.reached > self._settings["delta"]
            else f"Passing this threshold is known only to be rarer than {known:.2g}: "
            "no ordinary run passed it, and the populations were not asked to go that "
            "far."
        )
        return Interval(*np.array([min(mean, known), 0, known]))

    def _packed(self) -> tuple[files.Header, files.Arrays]:
        arrays: dict[str, Any] = {"plain": self._plain}
        for number, climb in enumerate(self._climbs):
            arrays |= {
                f"values_{number}": climb.values,
                f"weights_{number}": climb.weights,
            }
        header = {
            "settings": self._settings,
            "stalled": [bool(c.stalled) for c in self._climbs],
        }
        return header, arrays

    @classmethod
    def _unpacked(cls, header: files.Header, arrays: files.Arrays) -> Self:
        """Returns the tail with a file's header and arrays."""
        climbs = [
            Climb(arrays[f"values_{number}"], arrays[f"weights_{number}"], stalled)
            for number, stalled in enumerate(header["stalled"])
        ]
        return cls(
            climbs, header["settings"], _releases.plain_runs_of_tail(header, arrays)
        )

    def _tables(self, *, brief: bool) -> list[_table.Table]:
        settings = self._settings
        deltas = shown_deltas(self)
        found = tail_quantiles(self, deltas, 0.95)
        rows = [
            [_table.number(delta), *cells(found, index, 4)]
            for index, delta in enumerate(deltas)
        ]
        notes = ["lower, upper: a 95% confidence interval for the quantile."]
        if self.reached > deltas[-1]:
            notes.append(stall_message(self))
        notes.append(blind_spot_message(self))
        title = at_last_horizon(settings, settings["metric"], [settings["steps"]])
        level = "delta" if self._is_lower else "(1 - delta)"
        columns = "delta", f"{level} quantile", "lower", "upper"
        heading = [
            *subject(settings),
            ("oracle", settings["oracle"]),
            ("seed", str(settings["seed"])),
            ("ordinary runs", f"{self._plain_runs:,}"),
            ("populations", f"{len(self._climbs):,}"),
            ("population size", f"{settings['population_size']:,}"),
            ("moves per level", f"{settings['moves']:,}"),
        ]
        return [
            _table.Table(title, columns, rows, notes),
            _table.Table("", ("", ""), heading),
        ]


def parse_tail(file: IO[bytes], path: Path) -> Tail:
    """Reads a tail from an open `file`. Errors call it `path`."""
    return files.parse_archive(file, path, "tail", Tail._unpacked)


def blind_spot_message(tail: Tail) -> str:
    """What every account of a tail says of its blind spot."""
    return (
        f"Blind spot: the {tail._plain_runs:,} ordinary runs may have missed a failure "
        f"mode that is rarer than {tail.blind_spot:.2g}. For smaller probabilities, "
        "the figures are approximate, and cover only the failure modes that the runs "
        "have encountered."
    )


def stall_message(tail: Tail) -> str:
    """What to say of a tail that has not reached its delta."""
    end, limit = ("lower", "floor") if tail._is_lower else ("upper", "ceiling")
    if tail._may_be_heavy:
        return (
            "The noise may have a heavy tail, since the oracle declares no light tail "
            "or the step draws random numbers of its own. Far out, one large draw "
            "may then take over, which the subset simulation can miss. So no "
            f"{end} end is claimed for the confidence interval below delta = "
            f"{tail.reached:.2g}, and the estimate may be too mild. Increase "
            "plain_runs. If the noise is that of your own oracle, and is bounded or "
            "sub-Gaussian, you can declare that."
        )
    if tail._is_contradicted:
        worst = -tail._plain[-1] if tail._is_lower else tail._plain[-1]
        return (
            f"An ordinary run gave {worst:.4g}, which is far too rare according to the "
            "populations of the subset simulation: they have missed a failure mode. So "
            f"no {end} end is claimed for the confidence interval below delta = "
            f"{tail.reached:.2g}. Increase plain_runs."
        )
    return (
        "The populations of the subset simulation stalled or disagreed below delta = "
        f"{tail.reached:.2g}, so no {end} end is claimed for the confidence interval "
        f"there. The metric may have a {limit}, or only a few populations have found "
        "some failure mode. Increase plain_runs, moves or population_size, or give the "
        "oracle a latent form (see oracles.Oracle)."
    )


def shown_deltas(tail: Tail) -> list[float]:
    """One half, the powers of 1,000 that the tail has, and its last delta."""
    least = tail.settings["delta"]
    return [*(d for d in (0.5, 1e-3, 1e-6, 1e-9, 1e-12) if d > least), least]


def tail_quantiles(tail: Tail, deltas: Sequence[float], confidence: float) -> Interval:
    """`Tail.quantile` for each of `deltas`, with no warning."""
    curve = tail._curve
    points = np.append(curve.points, np.inf)
    least, most = curve.ends(confidence)
    most[-1] = min(most[-1], tail._unseen(confidence))
    value, lower, upper = (
        points[np.searchsorted(-each, -np.asarray(deltas))]
        for each in (curve.mean, least, most)
    )
    upper = np.where(np.less(deltas, tail._climbed), np.inf, upper)
    rows = zip(deltas, value, lower, upper, strict=True)
    value, lower, upper = np.transpose(
        [tail._with_plain_runs(delta, confidence, rest) for delta, *rest in rows]
    )
    upper = np.where(np.less(deltas, tail.reached), np.inf, upper)
    if tail._is_lower:
        return Interval(-value, -upper, -lower)
    return Interval(value, lower, upper)
