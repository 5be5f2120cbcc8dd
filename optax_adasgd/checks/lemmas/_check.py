"""The lemmas, followed along every run."""

import dataclasses

import numpy as np

from optax_adasgd import _releases, _table, bounds, checkpoints, engine
from optax_adasgd.checks import _facts, _report
from optax_adasgd.checks._widen import widened
from optax_adasgd.checks.estimates._estimate import Estimate
from optax_adasgd.checks.lemmas import _constants
from optax_adasgd.checks.lemmas._follower import Follower
from optax_adasgd.checks.lemmas._inequalities import PAPER_ROWS, Chances, Inequality
from optax_adasgd.checks.lemmas._path import Path
from optax_adasgd.checks.lemmas._running import declared_in
from optax_adasgd.checks.lemmas._sharp_path import SharpPath
from optax_adasgd.checks.lemmas._sharp_rows import SHARP_ROWS
from optax_adasgd.checks.lemmas._tail_row import HITS, TAIL_ROWS
from optax_adasgd.engine import Request
from optax_adasgd.graph import in_float64, trace_now
from optax_adasgd.optimizers import suggested_alpha
from optax_adasgd.oracles import Oracle, check_pair
from optax_adasgd.problems import Problem, has_random_start, shapes_of
from optax_adasgd.results import Results, files, intervals

_METRIC, _TUNED_ROW = "lemmas", "Lemma 10"
_ADDED_ROWS = (*TAIL_ROWS, *SHARP_ROWS)
_ROWS = (*PAPER_ROWS, *_ADDED_ROWS)
_RUNNING = (*declared_in(Path, SharpPath), HITS)


def _prefix(row: Inequality) -> str:
    """How the names of a row's results begin."""
    run = _report.TUNED if row.name == _TUNED_ROW else ""
    return f"{run}{_METRIC}/{row.name}"


@dataclasses.dataclass(frozen=True)
class LemmaCheck:
    """One inequality over all runs.

    Attributes:
        name: Such as "Lemma 4a" or "descent".
        statement: The inequality, in the notation of docs/theory.md.
        allowed: The probability with which a run may violate it; 0 if none may.
        violations: The number of runs that did, at any step.
        probability: The exact interval for the probability of such a run.
        tightest: The largest left side over right side, after the rounding tolerance.
            Above 1 is a violation.
        run: The run with that ratio. `first_run=run, runs=1` replays it.
        step: The step t at which it came; 0 if that run diverged.
        holds: False if the violations are more than `allowed` can explain.
    """

    name: str
    statement: str
    allowed: float
    violations: int
    probability: tuple[float, float]
    tightest: float
    run: int
    step: int
    holds: bool


class LemmasReport(_report.Report):
    """The outcome of `check_lemmas`. It prints as a table.

    `report["Lemma 8"]` is that row. `LemmasReport(Results.load(path))` makes the
    report again from its saved results.

    Attributes:
        checks: Each inequality whose assumptions are met.
        left_out: For each of the others, the reason.
        results: Each run's largest ratios, as "lemmas/<name>/ratio", and their steps.
    """

    _KIND = "lemmas"

    def __init__(self, results: Results) -> None:
        super().__init__(results)
        facts, is_unbounded = self._facts, self._facts.noise == "sub_gaussian"
        p = _constants.setting(facts, results.settings["steps"]).p
        convex = not facts.lacks(_facts.THEOREM_B)
        sharp = bounds.event_probabilities(facts.delta, is_unbounded, convex)
        self._chances = Chances(p, p if is_unbounded else 0.0, facts.delta / 2, sharp)
        self.left_out, rows = {}, []
        for row in _ROWS:
            reason = facts.lacks(row.needs)
            if not reason and f"{_prefix(row)}/ratio" not in results:
                reason = "the runs were begun by a release that did not follow it"
            if reason:
                self.left_out[row.name] = reason
            else:
                rows.append(row)
        self.checks = tuple(map(self._check, rows))
        self._tests_constants = any(row.needs for row in rows)

    def _check(self, row: Inequality) -> LemmaCheck:
        facts, results = self._facts, self.results
        ratios, steps = (
            results[f"{_prefix(row)}/{part}"][:, -1] for part in ("ratio", "step")
        )
        if self._overflowed:
            ratios = np.where(results.diverged, 0, ratios)
        allowed = row.allowed(self._chances)
        violations, worst = int((ratios > 1).sum()), int(ratios.argmax())
        _, lower, upper = map(
            float, intervals.proportion(violations, len(ratios), facts.confidence)
        )
        return LemmaCheck(
            name=row.name,
            statement=row.statement,
            allowed=allowed,
            violations=violations,
            probability=(lower, upper),
            tightest=float(ratios[worst]),
            run=results.settings["first_run"] + worst,
            step=int(steps[worst]) if np.isfinite(steps[worst]) else 0,
            holds=lower <= allowed,
        )

    def __getitem__(self, name: str) -> LemmaCheck:
        return {check.name: check for check in self.checks}[name]

    @property
    def holds(self) -> bool:
        """False if the runs refute an inequality."""
        return all(check.holds for check in self.checks)

    def _doubt(self) -> str | None:
        if not self._tests_constants:
            return "only inequalities that hold for any problem and oracle apply"
        return super()._doubt()

    def _finding(self) -> str:
        if self.holds:
            return f"the runs refute none of the {len(self.checks)} inequalities."
        broken = ", ".join(check.name for check in self.checks if not check.holds)
        return (
            f"{broken}. A declared constant is wrong, or the oracle is "
            "biased. To replay a run, ask for one run from its number."
        )

    def _tables(self, *, brief: bool) -> list[_table.Table]:
        columns = [
            "inequality",
            "may fail",
            "violations",
            "tightest",
            "run",
            "step",
            "",
        ]
        rows = [
            [
                check.name,
                _table.number(check.allowed, 2) if check.allowed else "never",
                f"{check.violations:,}",
                _table.number(check.tightest, 4),
                str(check.run),
                str(check.step),
                "holds" if check.holds else "REFUTED",
            ]
            for check in self.checks
        ]
        legend = (
            "Violations are counted in runs. Tightest is the largest left side over "
            "right side in any run; above 1 is a violation."
        )
        if not brief:
            columns.append("statement")
            for cells, check in zip(rows, self.checks, strict=True):
                cells.append(check.statement)
        return self._framed([_table.Table("", columns, rows, [legend])])


def _checked_in_float64(problem: Problem) -> Problem:
    """The problem with float64 parameters. Call it under x64."""
    wide = widened(problem)
    loss = trace_now(wide.loss, shapes_of(wide))
    if (dtype := loss.shapes.dtype) != np.float64:
        raise ValueError(
            f"loss must compute in float64 for float64 params, but returns {dtype}. "
            "The lemmas cannot be told from rounding in less."
        )
    return wide


@engine.distributed.failing_together
def check_lemmas(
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
    first_run: int = 0,
    checkpoint: files.PathLike | None = None,
    progress: engine.Progress = None,
) -> LemmasReport:
    """Follows the inequalities of the paper's proofs and ours along runs of AdaSGD.

    Some are equalities on simple problems, so this is also a sharp test of the
    constants that a problem and an oracle declare. It runs in float64, and leaves the
    caller's x64 setting as it was.

    One violation refutes an inequality that holds on every path. One that may fail is
    refuted if the exact interval for its failure probability lies wholly above the
    share of `delta` that its theorem gives it.

    The arguments are those of `check_bounds`, except that tuned SGD runs whenever
    Lemma 10 applies, by default with alpha = sqrt(initial gap / smoothness), for the
    start of run 0. Each run is held to the constants of its own start.

    Examples:
        >>> import jax.numpy as jnp, optax_adasgd as oa
        >>> wrong = oa.Problem(lambda w: jnp.sum(w**2), [1.0], smoothness=1.9)
        >>> report = oa.check_lemmas(
        ...     wrong, oa.oracles.signs(1.0), learning_rate=1.0, gamma=1.0,
        ...     runs=10, steps=20, delta=0.05,
        ... )
        >>> report.holds, round(report["descent"].tightest, 3)
        (False, 1.053)
    """
    request = Request.checked(runs, steps, seed, first_run, record_at=steps)
    declared = check_pair(problem, oracle)
    chosen = _facts.choices(
        learning_rate=learning_rate,
        gamma=gamma,
        delta=delta,
        confidence=confidence,
        alpha=alpha,
        constants=constants,
    )
    engine.check_progress(progress)
    if chosen["gamma"] < 1e-100:
        raise ValueError(
            f"gamma must be at least 1e-100 for the lemmas, got {gamma!r}: "
            "their sums of squares would overflow float64."
        )
    sigmas = (declared.sigma0, declared.sigma1) if declared else ()
    if (largest := max([chosen["learning_rate"], chosen["gamma"], *sigmas])) > 1e100:
        raise ValueError(
            "learning_rate, gamma and the sigmas must be at most 1e100 for the lemmas, "
            f"got {largest:g}: their sums of squares would overflow float64."
        )
    stored = checkpoints.stored_metrics(checkpoint)
    with in_float64():
        problem = _checked_in_float64(problem)
        facts = _facts.gather(problem, oracle, request, chosen, constants)
        rows = [row for row in _ROWS if not facts.lacks(row.needs)]
        tuned = tuple(row for row in rows if row.name == _TUNED_ROW)
        adaptive = tuple(row for row in rows if row.name != _TUNED_ROW)
        added = {f"{_prefix(row)}/ratio": row for row in _ADDED_ROWS}
        adaptive = _releases.lemmas_to_follow(adaptive, added, stored)
        if tuned and alpha is None:
            first = dataclasses.replace(request, first_run=0, runs=1)
            gap = _facts.initial(problem, first)["initial_gap"]
            suggested = suggested_alpha(gap or 0, facts.smoothness or 0)
            facts = dataclasses.replace(facts, alpha=suggested)
        random_start = has_random_start(problem)
        numbers = _constants.ConstantsByStart(
            facts, request.steps, random_start=random_start
        )
        running = tuple(each for each in _RUNNING if not facts.lacks(each.needs))
        of_tuned = Follower(tuned, (Path.loss_size,), numbers)
        results = _report.run(
            LemmasReport._KIND,
            problem,
            oracle,
            facts,
            request,
            metrics={_METRIC: Follower(adaptive, running, numbers)},
            tuned_metrics={_METRIC: of_tuned} if tuned else None,
            checkpoint=checkpoint,
            progress=progress,
        )
    return LemmasReport(results)
