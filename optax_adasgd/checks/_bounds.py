"""The theorems' bounds beside the measured quantiles."""

import dataclasses
import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from optax_adasgd import _table, bounds, engine
from optax_adasgd.checks import _facts, _report
from optax_adasgd.checks._estimate import Estimate
from optax_adasgd.engine import Extent
from optax_adasgd.oracles import Oracle
from optax_adasgd.problems import Problem
from optax_adasgd.results import (
    Interval,
    Results,
    cell,
    files,
    intervals,
    shown_horizons,
)

_NEEDS = {
    1: (*_facts.NOISY, "bounded"),
    2: (*_facts.NOISY, "bounded", *_facts.CONVEX),
    3: (*_facts.NOISY, "sub_gaussian"),
    4: (*_facts.NOISY, "sub_gaussian", *_facts.CONVEX),
    5: (*_facts.THEOREM_5, "alpha"),
}
_NONCONVEX, _CONVEX = ("mean_sq_grad_norm", "max_gap"), ("averaged_gap", "max_distance")
# A bound can be zero, as when a run starts at the minimizer, and float32 cannot tell
# a gap of zero from a few units in the last place of the minimum.
_ROUNDING_ULPS = 8


@dataclasses.dataclass(frozen=True)
class BoundCheck:
    """One bound of one theorem beside the runs. Arrays have an entry per horizon.

    Attributes:
        theorem: The theorem's number.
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

    theorem: int
    metric: str
    steps: NDArray[np.int64]
    bound: NDArray[np.float64]
    quantile: Interval
    ratio: NDArray[np.float64]
    violations: NDArray[np.int64]
    exceedance: Interval
    refuted: NDArray[np.bool_]
    worse_than_pathwise: NDArray[np.bool_]


class BoundsReport(_report.Report):
    """The outcome of `check_bounds`. It prints as a table.

    `BoundsReport(Results.load(path))` makes it again from its saved results.

    Attributes:
        checks: Each bound whose assumptions are met, beside the runs.
        left_out: For each other theorem, the reason.
        results: The runs. Those of tuned SGD have names that begin with "tuned_sgd/".
    """

    _KIND = "bounds"

    def __init__(self, results: Results) -> None:
        super().__init__(results)
        reasons = {number: self._facts.lacks(needs) for number, needs in _NEEDS.items()}
        self.left_out = {f"Theorem {n}": why for n, why in reasons.items() if why}
        self.checks = tuple(
            check for n, why in reasons.items() if not why for check in self._theorem(n)
        )

    def _theorem(self, number: int) -> Iterator[BoundCheck]:
        facts, steps = self._facts, self.results.steps
        bound: Any
        if number == 5:
            steps, names, prefix = steps[-1:], _NONCONVEX, _report.TUNED
            bound = facts.tuned_bound(steps)
        elif number in (1, 3):
            names, prefix = _NONCONVEX, ""
            bound = bounds.nonconvex(steps=steps, **facts.adaptive_arguments())
        else:
            names, prefix = _CONVEX, ""
            arguments = {
                "initial_distance": facts.initial_distance,
                **facts.adaptive_arguments(),
            }
            bound = bounds.convex(steps=steps, **arguments)

        for name in names:
            limit, samples = (
                getattr(bound, name),
                self.results[prefix + name][:, -len(steps) :],
            )
            minimum = (
                self.results.settings["problem"]["minimum"]
                if name.endswith("_gap")
                else 0
            )
            slack = _ROUNDING_ULPS * float(np.finfo(samples.dtype).eps) * abs(minimum)
            violations = (samples > limit + slack).sum(0)
            exceedance = intervals.proportion(
                violations, len(samples), facts.confidence
            )
            quantile = intervals.quantile(samples, 1 - facts.delta, facts.confidence)
            with np.errstate(all="ignore"):
                ratio = np.where(quantile.value > 0, limit / quantile.value, np.inf)
            pathwise = bound.pathwise_distance if name == "max_distance" else np.inf
            yield BoundCheck(
                theorem=number,
                metric=prefix + name,
                steps=steps,
                bound=limit,
                quantile=quantile,
                ratio=np.where(np.isnan(ratio), np.inf, ratio),
                violations=violations,
                exceedance=exceedance,
                refuted=exceedance.lower > facts.delta,
                worse_than_pathwise=limit > pathwise,
            )

    @property
    def holds(self) -> bool:
        """False if the runs refute a bound at some horizon."""
        return not any(check.refuted.any() for check in self.checks)

    @property
    def summary(self) -> str:
        """The verdict and its reason, in a sentence or two."""
        if not self.checks:
            return "NOTHING CHECKED: no theorem's assumptions are known to be met."
        if not self.holds:
            broken = (
                f"{c.metric} (Theorem {c.theorem})"
                for c in self.checks
                if c.refuted.any()
            )
            return (
                f"REFUTED: more than a share delta of the runs exceed the bound on "
                f"{', '.join(broken)}. Check the declared constants, and that the "
                "oracle is unbiased."
            )
        least, most = (
            f([check.ratio[-1] for check in self.checks]) for f in (min, max)
        )
        verdict = (
            "HOLDS: the runs refute no bound. At the last horizon the bounds are "
            f"{_table.number(least, 2)} to {_table.number(most, 2)} times the "
            "measured quantiles."
        )
        loose = " Bounds so loose are a weak test; the lemma check is the sharp one."
        return verdict + loose * bool(most > 100)

    def _table_of(
        self, name: str, check: BoundCheck | None, brief: bool
    ) -> _table.Table:
        facts, results = self._facts, self.results
        count = len(results.steps) if check is None else len(check.steps)
        samples, steps = results[name][:, -count:], results.steps[-count:]
        q = 1 - facts.delta
        both = (
            intervals.quantile(samples, 0.5, facts.confidence),
            check.quantile
            if check
            else intervals.quantile(samples, q, facts.confidence),
        )
        shown = shown_horizons(results, brief) if count > 1 else [0]
        columns = ["T", "median", f"{100 * q:.10g}% quantile"]
        if check is not None:
            shown = sorted({*shown, *np.flatnonzero(check.refuted).tolist()})
        rows = [
            [f"{steps[i]:,}", *(cell(each, i, "\n") for each in both)] for i in shown
        ]
        if check is None:
            return _table.Table(f"{name}: no bound", columns, rows)
        for row, i in zip(rows, shown, strict=True):
            chance = _table.span(
                check.exceedance.lower[i], check.exceedance.upper[i], 2
            )
            flag = " REFUTED" if check.refuted[i] else ""
            row += [
                _table.number(check.bound[i])
                + "*" * bool(check.worse_than_pathwise[i]),
                _table.number(check.ratio[i]),
                f"{check.violations[i]:,}{flag}\n{chance}",
            ]
        note = "* Worse than the distance that no path can exceed."
        caveat = ", estimated constants" if self.estimated else ""
        return _table.Table(
            f"{name}: Theorem {check.theorem}{caveat}",
            [*columns, "bound", "ratio", "runs above"],
            rows,
            [note] * bool(check.worse_than_pathwise[shown].any()),
        )

    def _tables(self, *, brief: bool) -> list[_table.Table]:
        checks = {check.metric: check for check in self.checks}
        tables = [
            self._table_of(name, checks.get(name), brief)
            for name in self.results.metrics
        ]
        legend = (
            f"Brackets are exact {100 * self._facts.confidence:g}% intervals: for "
            "the quantile above them, or for the probability of a run above the bound. "
            "The ratio is the bound over the upper quantile."
        )
        return self._framed([*tables, _table.Table(notes=[legend])])


def check_bounds(
    problem: Problem,
    oracle: Oracle,
    *,
    learning_rate: float,
    gamma: float,
    runs: int,
    steps: int,
    delta: float,
    seed: int = 0,
    alpha: float | None = None,
    constants: Estimate | None = None,
    confidence: float = 0.95,
    record_at: ArrayLike | None = None,
    first_run: int = 0,
    checkpoint: files.PathLike | None = None,
    progress: engine.Progress = None,
) -> BoundsReport:
    """Runs AdaSGD, and sets its quantiles beside each theorem that applies.

    A theorem applies if the problem and the oracle declare all that it assumes. The
    adaptive bounds are loose by orders of magnitude, so only grossly wrong constants
    refute them; `check_lemmas` is the sharp test.

    Args:
        problem: The problem.
        oracle: The source of stochastic gradients.
        learning_rate: AdaSGD's eta, a number.
        gamma: AdaSGD's G_0.
        runs: As for `simulate`.
        steps: As for `simulate`. It is always among the horizons.
        delta: The total failure probability of each theorem.
        seed: As for `simulate`.
        alpha: If given, `tuned_sgd` with this alpha runs too, for Theorem 5.
        constants: An estimate that replaces the declared smoothness and sigmas.
        confidence: The level of the intervals.
        record_at: As for `simulate`.
        first_run: As for `simulate`.
        checkpoint: As for `simulate`. Tuned SGD keeps a second file beside it.
        progress: As for `simulate`.

    Warns:
        UserWarning: If there are too few runs to close the quantile's interval.

    Examples:
        >>> import optax_adasgd as oa
        >>> report = oa.check_bounds(
        ...     oa.problems.ripple([3.0, -2.0]), oa.oracles.signs(1.0, 0.5),
        ...     learning_rate=1.0, gamma=1.0, runs=200, steps=100, delta=0.05,
        ... )
        >>> report.holds, report.left_out["Theorem 2"]
        (True, 'the problem is not declared convex')
    """
    extent = Extent.checked(runs, steps, seed, first_run, record_at)
    extent = dataclasses.replace(
        extent, horizons=np.union1d(extent.horizons, extent.steps)
    )
    chosen = _facts.choices(
        learning_rate=learning_rate,
        gamma=gamma,
        delta=delta,
        confidence=confidence,
        alpha=alpha,
        constants=constants,
    )
    if 1 - chosen["delta"] == 1:
        raise ValueError(
            f"delta must be large enough for 1 - delta < 1, got {delta!r}."
        )
    facts = _facts.gather(problem, oracle, extent, chosen, constants)
    results = _report.run(
        BoundsReport._KIND,
        problem,
        oracle,
        facts,
        extent,
        metrics=None,
        tuned_metrics=None if facts.lacks(_NEEDS[5]) else _NONCONVEX,
        checkpoint=checkpoint,
        progress=progress,
    )
    if message := intervals.shortfall(results.runs, 1 - facts.delta, facts.confidence):
        warnings.warn(message, stacklevel=2)
    return BoundsReport(results)
