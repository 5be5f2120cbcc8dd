"""A bound beside the runs, and the tables that show all of them."""

import dataclasses
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from optax_adasgd import _table
from optax_adasgd.checks._facts import Facts
from optax_adasgd.results import Interval, Results, cell, intervals, shown_horizons

# A bound can be zero, as when a run starts at the minimizer, and float32 cannot tell
# a gap of zero from a few units in the last place of the minimum.
_ROUNDING_ULPS = 8


@dataclasses.dataclass(frozen=True)
class BoundCheck:
    """One bound of one theorem beside the runs. Arrays have an entry per horizon.

    Attributes:
        theorem: The number of the paper's theorem. For a sharp bound it is "A", or
            "B" on a convex problem, and stands for the least of all that apply. For
            `check_claim` it is "claim".
        metric: The name of the bounded metric in the results.
        steps: The horizons. Theorem 5 has only the one that SGD was tuned for.
        bound: The bound.
        quantile: The measured (1 - delta) quantile.
        ratio: The bound over that quantile; inf if the quantile is not positive.
        violations: The number of runs above the bound.
        exceedance: The probability of a run above the bound.
        refuted: Whether that probability's interval lies wholly above delta.
        worse_than_pathwise: Whether a distance bound is above the one that holds on
            every path, so that it says nothing new.
    """

    theorem: int | str
    metric: str
    steps: NDArray[np.int64]
    bound: NDArray[np.float64]
    quantile: Interval
    ratio: NDArray[np.float64]
    violations: NDArray[np.int64]
    exceedance: Interval
    refuted: NDArray[np.bool_]
    worse_than_pathwise: NDArray[np.bool_]


def gap_rounding(results: Results, metric: str) -> float:
    """Returns how far rounding can move a metric that is a loss less the minimum."""
    minimum = results.settings["problem"].get("minimum") or 0
    epsilon = float(np.finfo(results[metric].dtype).eps)
    return _ROUNDING_ULPS * epsilon * float(abs(minimum))


def beside_runs(
    results: Results,
    theorem: int | str,
    metric: str,
    limit: NDArray[np.float64],
    delta: float,
    confidence: float,
) -> BoundCheck:
    """Tests a bound at the last horizons, as many as `limit` has entries."""
    samples = results[metric][:, -len(limit) :]
    forgiven = limit * (
        1 + np.sign(limit) * _ROUNDING_ULPS * np.finfo(samples.dtype).eps
    )
    if metric.endswith("_gap"):
        forgiven = forgiven + gap_rounding(results, metric)
    violations = (samples > forgiven).sum(0)
    exceedance = intervals.proportion(violations, len(samples), confidence)
    quantile = intervals.quantile(samples, 1 - delta, confidence)
    with np.errstate(all="ignore"):
        ratio = np.where(quantile.value > 0, limit / quantile.value, np.inf)
    return BoundCheck(
        theorem=theorem,
        metric=metric,
        steps=results.steps[-len(limit) :],
        bound=limit,
        quantile=quantile,
        ratio=np.where(np.isnan(ratio), np.inf, ratio),
        violations=violations,
        exceedance=exceedance,
        refuted=exceedance.lower > delta,
        worse_than_pathwise=np.zeros(len(limit), bool),
    )


def _bound(check: BoundCheck | None, index: int) -> str:
    if check is None:
        return "-"
    text = _table.number(check.bound[index])
    if check.worse_than_pathwise[index]:
        text += "*"
    return f"{text} REFUTED" if check.refuted[index] else text


def _with_ratio(check: BoundCheck | None) -> str:
    if check is None:
        return "-"
    return f"{_bound(check, -1)} ({_table.number(check.ratio[-1], 2)}x)"


def _runs_above(check: BoundCheck, index: int) -> str:
    _, lower, upper = (part[index] for part in check.exceedance)
    return f"{check.violations[index]:,}\n{_table.span(lower, upper, 2)}"


class BoundTables:
    """The tables of a `BoundsReport`."""

    def __init__(
        self,
        results: Results,
        facts: Facts,
        sharp: Sequence[BoundCheck],
        paper: Sequence[BoundCheck],
    ) -> None:
        self._results, self._facts = results, facts
        self._sharp = {check.metric: check for check in sharp}
        self._paper = {check.metric: check for check in paper}
        self._q = 1 - facts.delta
        self._quantile_name = f"{100 * self._q:.10g}% quantile"

    def answer(self) -> _table.Table:
        """One row for each metric, at the last horizon."""
        results, confidence, rows = self._results, self._facts.confidence, []
        for name in results.metrics:
            last = results[name][:, -1:]
            (measured,) = intervals.quantile(last, self._q, confidence).value
            checks = self._sharp.get(name), self._paper.get(name)
            rows.append([name, _table.number(measured), *map(_with_ratio, checks)])
        columns = (
            f"at T = {results.steps[-1]:,}",
            self._quantile_name,
            "sharp bound",
            "the paper's",
        )
        notes = []
        if self._paper:
            notes.append("In parentheses is a bound over the measured quantile.")
        if any(check.worse_than_pathwise.any() for check in self._paper.values()):
            notes.append("* Worse than the distance that no path can exceed.")
        return _table.Table("", columns, rows, notes)

    def _of_metric(self, name: str, brief: bool) -> _table.Table:
        results = self._results
        sharp, paper = self._sharp.get(name), self._paper.get(name)
        checks = [check for check in (sharp, paper) if check is not None]
        count = len(checks[0].steps if checks else results.steps)
        samples, steps = results[name][:, -count:], results.steps[-count:]
        both = [
            intervals.quantile(samples, q, self._facts.confidence)
            for q in (0.5, self._q)
        ]
        shown = set(shown_horizons(results, brief) if count > 1 else [0])
        for check in checks:
            shown.update(np.flatnonzero(check.refuted).tolist())
        columns = ["T", "median", self._quantile_name]
        rows = {
            i: [f"{steps[i]:,}", *(cell(each, i, "\n") for each in both)]
            for i in sorted(shown)
        }
        if not checks:
            return _table.Table(f"{name}: no bound", columns, list(rows.values()))
        for i, row in rows.items():
            most = max(checks, key=lambda check: check.violations[i])
            row += [_bound(sharp, i), _bound(paper, i), _runs_above(most, i)]
        title = " and ".join(f"Theorem {check.theorem}" for check in checks)
        if self._facts.estimated:
            title += ", estimated constants"
        columns += ["sharp", "paper", "runs above"]
        return _table.Table(f"{name}: {title}", columns, list(rows.values()))

    def details(self, brief: bool) -> list[_table.Table]:
        """A table for each metric, by horizon."""
        legend = (
            f"Brackets are exact {100 * self._facts.confidence:g}% intervals: for the "
            "quantile above them, or for the probability of a run above the smaller "
            "bound."
        )
        tables = [self._of_metric(name, brief) for name in self._results.metrics]
        return [*tables, _table.Table(notes=[legend])]
