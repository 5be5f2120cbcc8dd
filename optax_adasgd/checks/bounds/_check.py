"""The theorems' bounds beside the measured quantiles."""

import dataclasses
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from optax_adasgd import _engine, _table, _warn, bounds
from optax_adasgd._engine import Request
from optax_adasgd.checks import _facts, _report
from optax_adasgd.checks.bounds import _tables
from optax_adasgd.checks.bounds._evidence import false_premise, too_few_runs
from optax_adasgd.checks.bounds._tables import BoundCheck, BoundTables
from optax_adasgd.checks.estimates._estimate import Estimate
from optax_adasgd.oracles import Oracle
from optax_adasgd.problems import Problem
from optax_adasgd.results import (
    Results,
    files,
    intervals,
)

_NEEDS: dict[int | str, tuple[str, ...]] = {
    1: (*_facts.NOISY, "bounded"),
    2: (*_facts.NOISY, "bounded", *_facts.CONVEX),
    3: (*_facts.NOISY, "sub_gaussian"),
    4: (*_facts.NOISY, "sub_gaussian", *_facts.CONVEX),
    5: (*_facts.THEOREM_5, "alpha"),
    "A": _facts.NOISY,
    "B": _facts.THEOREM_B,
}
_NONCONVEX = ("mean_sq_grad_norm", "max_gap")


class BoundsReport(_report.Report):
    """The outcome of `check_bounds`, which compares proved bounds with the runs.

    Printing the report shows the verdict and its tables. To keep a report, call
    `report.results.save(path)`; `BoundsReport(Results.load(path))` rebuilds it.

    Attributes:
        checks: A `BoundCheck` for each of the paper's bounds whose assumptions are met.
        sharp_checks: A `BoundCheck` for each bounded metric, with the smallest of the
            sharp bounds, which are the ones that this project proves itself.
        left_out: A dict from each theorem that was not checked to the reason.
        results: The `Results` of the runs. The metrics of tuned SGD have names that
            begin with "tuned_sgd/".
    """

    _KIND = "bounds"

    def __init__(self, results: Results) -> None:
        super().__init__(results)
        reasons = {name: self._facts.lacks(needs) for name, needs in _NEEDS.items()}
        self.left_out = {f"Theorem {n}": why for n, why in reasons.items() if why}
        apply = [name for name, why in reasons.items() if not why]
        self._false_premise = false_premise(results, self._facts)
        self.checks = tuple(
            check for n in apply if isinstance(n, int) for check in self._of_paper(n)
        )
        self.sharp_checks: tuple[BoundCheck, ...] = ()
        if "A" in apply:
            self.sharp_checks = tuple(self._sharp("B" if "B" in apply else "A"))

    def _of_paper(self, number: int) -> list[BoundCheck]:
        facts = self._facts
        steps = self.results.steps
        if number == 5:
            tuned = facts.tuned_bound(steps[-1:])
            return [
                self._check(5, _report.TUNED + name, getattr(tuned, name))
                for name in _NONCONVEX
            ]
        arguments = {"steps": steps, **facts.adaptive_arguments()}
        if number in (1, 3):
            bound = bounds.nonconvex(**arguments)
            return [self._check(number, n, getattr(bound, n)) for n in _NONCONVEX]
        assert facts.initial_distance is not None
        both = bounds.convex(initial_distance=facts.initial_distance, **arguments)
        return [
            self._check(number, "averaged_gap", both.averaged_gap),
            self._check(number, "max_distance", both.max_distance),
        ]

    def _sharp_arguments(self) -> dict[str, Any]:
        rounding = _tables.gap_rounding(self.results, "max_gap")
        dimension = self.results.settings["problem"]["dimension"]
        return self._facts.sharp_arguments(rounding, dimension)

    def _sharp(self, theorem: str) -> list[BoundCheck]:
        each = bounds.sharp_theorems(
            steps=self.results.steps, **self._sharp_arguments()
        )
        return [
            dataclasses.replace(
                self._check(theorem, metric, limit), given_by=tuple(names.tolist())
            )
            for metric, (limit, names) in bounds.least_of(each).items()
        ]

    @np.errstate(over="ignore")
    def _out_of_reach(self, metric: str) -> Any:
        """Returns a value of the metric that no path of AdaSGD can pass, by horizon."""
        facts = self._facts
        steps = travel = self.results.steps.astype(float)
        # No step is longer than eta. For bounded noise, Lemma 6 limits the sum of
        # their squares too.
        if facts.noise == "bounded":
            squares = bounds.nonconvex(steps=steps, **facts.adaptive_arguments()).C1
            travel = np.minimum(steps, np.sqrt(steps * squares))
        reach = facts.learning_rate * travel
        if metric == "max_distance":
            return facts.initial_distance + reach
        assert facts.smoothness is not None
        assert facts.initial_gap is not None
        # The gradient starts at most at sqrt(2 beta gap), and grows by beta per length.
        gap = (np.sqrt(facts.initial_gap) + np.sqrt(facts.smoothness / 2) * reach) ** 2
        return 2 * facts.smoothness * gap if metric == "mean_sq_grad_norm" else gap

    def _check(self, theorem: int | str, metric: str, limit: Any) -> BoundCheck:
        chances = self._facts.delta, self._facts.confidence
        check = _tables.beside_runs(
            self.results, theorem, metric, limit, *chances, overflowed=self._overflowed
        )
        if theorem == 5:  # It is about SGD, whose steps have no limit.
            return check
        is_vacuous = limit > self._out_of_reach(metric)
        return dataclasses.replace(check, worse_than_pathwise=is_vacuous)

    def _refuted(self) -> list[BoundCheck]:
        return [c for c in (*self.sharp_checks, *self.checks) if c.refuted.any()]

    def _is_refuted(self) -> bool:
        return bool(self._false_premise or self._refuted())

    def _doubt(self) -> str | None:
        facts = self._facts
        runs = self.results.runs
        if not self.checks:
            why = f"no theorem applies, since {facts.lacks(_facts.NOISY)}"
            if facts.noise is None and not facts.trains_apart:
                why += (
                    ". For batches of data, use oracles.minibatch, which draws with "
                    'replacement. For noise of your own, pass noise="bounded" or '
                    'noise="sub_gaussian" to oracles.additive, if that is true of it'
                )
            return why
        checks = *self.sharp_checks, *self.checks
        too_few = too_few_runs(checks, runs, facts.delta, facts.confidence)
        return super()._doubt() or too_few

    def _finding(self) -> str:
        if self._false_premise:
            return f"{self._false_premise}. The bounds rest on a false premise."
        if self.holds:
            return "the runs confirm every bound, at every horizon."
        broken = ", ".join(
            f"{check.metric} (Theorem {check.given_by[check.refuted.argmax()]})"
            for check in self._refuted()
        )
        finding = (
            f"more than a fraction delta of the runs exceed the bound on {broken}. "
            "Check the declared constants, and that the oracle is unbiased."
        )
        doubt = super()._doubt()
        return f"{finding} Also, {doubt}." if doubt else finding

    def _tables(self, *, brief: bool) -> list[_table.Table]:
        tables = BoundTables(self.results, self._facts, self.sharp_checks, self.checks)
        details = tables.details(brief)
        if self.sharp_checks:
            steps = int(self.results.steps[-1])
            command = _tables.command_for({**self._sharp_arguments(), "steps": steps})
            title = "This command gives the least of the sharp bounds, without any run:"
            details.insert(0, _table.Table(title, notes=[command]))
        if self._false_premise:  # Gaps and bounds that rest on it would mislead.
            return self._framed([_table.Table(), _table.Table()])
        return self._framed([tables.measured(), tables.proved()], *details)


@_engine.distributed.failing_together
@_engine.keeping_interrupts()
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
    trust_checkpoint: bool = False,
    progress: _engine.Progress = None,
) -> BoundsReport:
    """Runs AdaSGD, and compares its quantiles with every proved bound that applies.

    The bounds are the paper's theorems and the sharper bounds that this project proves.
    A theorem applies if the problem and the oracle declare everything that it assumes.
    Even the sharp bounds describe a worst case, so the runs refute them only if the
    declared constants are far off. `check_lemmas` is a more sensitive test.

    The verdict is "holds" only if, at every horizon, the upper confidence limit of the
    probability of a run above a bound is at most `delta`. That takes about 3.7 / delta
    runs. A declared constant that the runs contradict makes the verdict "refuted".

    On real data the proved bounds are thousands of times the measured quantile. The
    report therefore begins with a guarantee that is useful there and needs no theorem:
    the upper confidence limit of the measured 1 - delta quantile.

    Args:
        problem: The problem, with the constants that it declares.
        oracle: The source of stochastic gradients, with the noise bound that it
            declares.
        learning_rate: AdaSGD's eta. It must be a number, not a schedule.
        gamma: AdaSGD's gamma, the initial value of the accumulated gradient norm.
        runs: The number of independent runs.
        steps: The number of steps in each run. It is always one of the horizons.
        delta: The total failure probability of each theorem.
        seed: The random seed, any whole number >= 0.
        alpha: If given, `tuned_sgd` is also run with this alpha, to check Theorem 5.
        constants: The result of `estimate_constants`, to use in place of the declared
            smoothness, sigma0 and sigma1.
        confidence: The confidence level of the intervals.
        record_at: The horizons at which to check the bounds. By default 1, 2, 5, 10, 20
            and so on.
        first_run: The number of the first run.
        checkpoint: A file in which to save progress, so that the same call resumes
            after an interruption. The runs of tuned SGD go to a second file beside it.
        trust_checkpoint: True to vouch that the checkpoint is this job's, if it cannot
            be proved or tested, as for chaotic training after an upgrade.
        progress: True for a progress bar on standard error, or a function that takes
            the fraction of the work done.

    Returns:
        A `BoundsReport`.

    Warns:
        UserWarning: If there are too few runs for the 1 - delta quantile to have a
            finite confidence interval.

    Examples:
        >>> import optax_adasgd as oa
        >>> report = oa.check_bounds(
        ...     oa.problems.ripple([3.0, -2.0]), oa.oracles.signs(1.0, 0.5),
        ...     learning_rate=1.0, gamma=1.0, runs=200, steps=100, delta=0.05,
        ... )
        >>> report.holds, report.left_out["Theorem 2"]
        (True, 'the problem is not declared convex')
    """
    request = Request.checked(runs, steps, seed, first_run, record_at)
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
    facts = _facts.gather(problem, oracle, request, chosen, constants)
    results = _report.run(
        BoundsReport._KIND,
        problem,
        oracle,
        facts,
        request,
        metrics=None,
        tuned_metrics=None if facts.lacks(_NEEDS[5]) else _NONCONVEX,
        checkpoint=checkpoint,
        trust_checkpoint=trust_checkpoint,
        progress=progress,
    )
    message = intervals.shortfall(results.runs, 1 - facts.delta, facts.confidence)
    if message:
        _warn.warn(message)
    return BoundsReport(results)
