"""A bound beside the runs, and the tables that show all of them."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from optax_adasgd import _table
from optax_adasgd.checks._facts import Facts
from optax_adasgd.checks._report import TUNED
from optax_adasgd.oracles import Variance
from optax_adasgd.results import Interval, Results, cells, intervals, shown_horizons

_WIDTH = 76


def _option(name: str, value: Any) -> str:
    """Returns an argument of `bounds.sharp_theorems` as the command takes it."""
    if name == "noise":
        return "--sub-gaussian" if value == "sub_gaussian" else ""
    if isinstance(value, Variance):
        numbers = " ".join(f"{each:.7g}" for each in (*value.limit, *value.rms))
        return f"--variance {numbers} --batch-size {value.batch_size}"
    text = str(value) if isinstance(value, int) else f"{value:.7g}"
    return f"--{name.replace('_', '-')} {text}"


def command_for(arguments: Mapping[str, Any]) -> str:
    """Returns the command for these arguments of `sharp_theorems`, in short lines."""
    theorem = "B" if "initial_distance" in arguments else "A"
    lines = [f"adasgd bound --theorem {theorem}"]
    for option in filter(None, map(_option, arguments, arguments.values())):
        if len(lines[-1]) + len(option) >= _WIDTH:
            lines.append(" ")
        lines[-1] += f" {option}"
    return " \\\n".join(lines)


# A bound can be zero, as when a run starts at the minimizer, and float32 cannot tell
# a gap of zero from a few units in the last place of the minimum.
_ROUNDING_ULPS = 8
RUNS_ABOVE = ("runs\nabove", "P(above)\nlower", "P(above)\nupper")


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
        worse_than_pathwise: Whether the bound is vacuous, because no path of so many
            steps can reach it.
        given_by: The name of the theorem that gave the bound, such as "2", "BV" or "G".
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
    given_by: tuple[str, ...] = ()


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
    *,
    overflowed: bool = False,
) -> BoundCheck:
    """Tests a bound at the last horizons, as many as `limit` has entries.

    If the runs have `overflowed`, an infinite value does not count against the bound.
    """
    samples = results[metric][:, -len(limit) :]
    rounding = _ROUNDING_ULPS * np.finfo(samples.dtype).eps
    forgiven = limit * (1 + np.sign(limit) * rounding)
    if metric.removeprefix(TUNED) in ("max_gap", "averaged_gap"):
        forgiven = forgiven + gap_rounding(results, metric)
    is_above = samples > forgiven
    violations = (is_above & np.isfinite(samples) if overflowed else is_above).sum(0)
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
        given_by=(str(theorem),) * len(limit),
    )


def _bound(check: BoundCheck | None, index: int) -> str:
    if check is None:
        return "-"
    text = _table.number(check.bound[index])
    if check.worse_than_pathwise[index]:
        text += "*"
    return f"{text} REFUTED" if check.refuted[index] else text


def _at_the_end(check: BoundCheck | None) -> list[str]:
    """Returns the last horizon's bound, its theorem and its ratio to the quantile."""
    if check is None:
        return ["-"] * 3
    return [_bound(check, -1), check.given_by[-1], _table.number(check.ratio[-1], 2)]


def runs_above(check: BoundCheck, index: int) -> list[str]:
    """Returns one horizon's cells for the headings `RUNS_ABOVE`."""
    _, lower, upper = cells(check.exceedance, index, 2)
    return [f"{check.violations[index]:,}", lower, upper]


class BoundTables:
    """The tables of a `BoundsReport`."""

    def __init__(
        self,
        results: Results,
        facts: Facts,
        sharp: Sequence[BoundCheck],
        paper: Sequence[BoundCheck],
    ) -> None:
        self._results = results
        self._facts = facts
        self._sharp = {check.metric: check for check in sharp}
        self._paper = {check.metric: check for check in paper}
        self._q = 1 - facts.delta
        self._quantile_name = f"{100 * self._q:.10g}% quantile"

    def measured(self) -> _table.Table:
        """Returns each metric's quantile at the last horizon, with its upper limit."""
        results = self._results
        confidence = self._facts.confidence
        rows = []
        for name in results.metrics:
            found = intervals.quantile(results[name][:, -1:], self._q, confidence)
            rows.append(
                [name, *(_table.number(x[0]) for x in (found.upper, found.value))]
            )
        one_sided = (1 + confidence) / 2
        note = (
            "The upper limit needs no theorem: with "
            f"{100 * one_sided:.10g}% confidence, at least {100 * self._q:.10g}% of "
            "all runs stay at or below it."
        )
        notes = [intervals.shortfall(results.runs, self._q, confidence) or note]
        columns = "metric", "upper limit", self._quantile_name
        title = f"Measured at T = {results.steps[-1]:,}"
        return _table.Table(title, columns, rows, notes)

    def _at_the_start(self, name: str) -> str:
        """Returns the cell for a metric's largest value at a run's starting point."""
        results = self._results
        facts = self._facts
        start = facts.initial_distance if name == "max_distance" else facts.initial_gap
        if name.endswith("mean_sq_grad_norm"):  # After one step, it is the start's.
            start = results[name][:, 0].max() if results.steps[0] == 1 else None
        return "-" if start is None else _table.number(start)

    def proved(self) -> _table.Table:
        """Returns each metric's bounds at the last horizon; empty if there are none."""
        if not self._paper:
            return _table.Table()
        rows = [
            [
                name,
                self._at_the_start(name),
                *_at_the_end(self._sharp.get(name)),
                *_at_the_end(self._paper.get(name)),
            ]
            for name in self._results.metrics
            if name in self._sharp or name in self._paper
        ]
        beside = "theorem", "ratio"
        columns = (
            "metric",
            "at the\nstart",
            "sharp\nbound",
            *beside,
            "paper's\nbound",
            *beside,
        )
        notes = [
            f"A ratio is the bound over the measured {self._quantile_name}. The sharp "
            "bounds are this project's own."
        ]
        checks = *self._sharp.values(), *self._paper.values()
        if any(check.worse_than_pathwise.any() for check in checks):
            notes.append("* This bound is vacuous: no run can reach it in T steps.")
        basis = "From estimated constants" if self._facts.estimated else "Proved"
        title = f"{basis} at T = {self._results.steps[-1]:,}"
        return _table.Table(title, columns, rows, notes)

    def _of_metric(self, name: str, brief: bool) -> _table.Table:
        results = self._results
        sharp = self._sharp.get(name)
        paper = self._paper.get(name)
        checks = [check for check in (sharp, paper) if check is not None]
        count = len(checks[0].steps if checks else results.steps)
        samples = results[name][:, -count:]
        steps = results.steps[-count:]
        median = intervals.middle(samples)
        quantile = intervals.quantile(samples, self._q, self._facts.confidence)
        shown = set(shown_horizons(results, brief) if count > 1 else [0])
        for check in checks:
            shown.update(np.flatnonzero(check.refuted).tolist())
        level = self._quantile_name.replace(" ", "\n")
        columns = ["T", "median", level, "lower", "upper"]
        rows = {
            i: [f"{steps[i]:,}", _table.number(median[i]), *cells(quantile, i)]
            for i in sorted(shown)
        }
        if not checks:
            return _table.Table(f"{name}: no bound", columns, list(rows.values()))
        width = 1 if brief else None  # A terminal has room for the count alone.
        for i, row in rows.items():
            most = max(checks, key=lambda check: check.violations[i])
            row += [_bound(sharp, i), _bound(paper, i), *runs_above(most, i)[:width]]
        title = "; ".join(
            f"{kind} from Theorem {' or '.join(dict.fromkeys(check.given_by))}"
            for kind, check in (("sharp bound", sharp), ("paper's", paper))
            if check is not None
        )
        if self._facts.estimated:
            title += "; estimated constants"
        columns += ["sharp\nbound", "paper's\nbound", *RUNS_ABOVE[:width]]
        return _table.Table(f"{name}: {title}", columns, list(rows.values()))

    def details(self, brief: bool) -> list[_table.Table]:
        """A table for each metric, by horizon."""
        legend = (
            f"lower, upper: an exact {100 * self._facts.confidence:g}% confidence "
            'interval for the quantile. "runs above" counts the runs that exceed the '
            "smaller bound. The sharp bound at each T is the least of all that apply."
        )
        if not brief:
            legend += " P(above) is the probability of such a run, as an interval too."
        tables = [self._of_metric(name, brief) for name in self._results.metrics]
        return [*tables, _table.Table(notes=[legend])]
