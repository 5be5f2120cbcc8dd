"""The lemmas, followed along every run."""

import dataclasses

import numpy as np

from optax_adasgd import _engine, _releases, _table, bounds
from optax_adasgd._engine import Request, checkpoints
from optax_adasgd._jaxpr import in_float64, trace_now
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
from optax_adasgd.optimizers import suggested_alpha
from optax_adasgd.oracles import Oracle, check_pair
from optax_adasgd.problems import Problem, has_random_start, shapes_of
from optax_adasgd.results import Results, files, intervals

_METRIC = "lemmas"
_TUNED_ROW = "Lemma 10"
_ADDED_ROWS = (*TAIL_ROWS, *SHARP_ROWS)
_ROWS = (*PAPER_ROWS, *_ADDED_ROWS)
_RUNNING = (*declared_in(Path, SharpPath), HITS)


def _prefix(row: Inequality) -> str:
    """How the names of a row's results begin."""
    run = _report.TUNED if row.name == _TUNED_ROW else ""
    return f"{run}{_METRIC}/{row.name}"


@dataclasses.dataclass(frozen=True)
class LemmaCheck:
    """The outcome of checking one inequality along all runs.

    Attributes:
        name: The name of the inequality, such as "Lemma 4a" or "descent".
        statement: The inequality, in the notation of docs/theory.md.
        allowed: The probability with which the theory allows a run to violate the
            inequality. It is 0 if the inequality must hold in every run.
        violations: The number of runs that violated it at some step.
        probability: The two ends of the exact confidence interval for the probability
            that a run violates it.
        tightest: The largest ratio of the left side to the right side in any run, after
            a tolerance for rounding. A ratio above 1 is a violation. The printed table
            calls it "max ratio".
        run: The number of the run with that ratio. To repeat that run alone, pass
            `first_run=run, runs=1` to `check_lemmas`.
        step: The step t at which that ratio occurred, or 0 if the run diverged.
        holds: False if there are significantly more violations than `allowed` explains.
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
    """The outcome of `check_lemmas`, with a `LemmaCheck` for each inequality.

    `report["Lemma 8"]` returns one check by its name, and printing the report shows a
    table of all. To keep a report, call `report.results.save(path)`;
    `LemmasReport(Results.load(path))` rebuilds it.

    Attributes:
        checks: A `LemmaCheck` for each inequality whose assumptions are met.
        left_out: A dict from each inequality that was not checked to the reason.
        results: The `Results` of the runs. The metric "lemmas/<name>/ratio" is a run's
            largest ratio of left side to right side, and "lemmas/<name>/step" is the
            step at which it occurred.
    """

    _KIND = "lemmas"

    def __init__(self, results: Results) -> None:
        super().__init__(results)
        facts = self._facts
        is_unbounded = self._facts.noise == "sub_gaussian"
        p = _constants.setting(facts, results.settings["steps"]).p
        convex = not facts.lacks(_facts.THEOREM_B)
        sharp = bounds.event_probabilities(facts.delta, is_unbounded, convex)
        self._chances = Chances(p, p if is_unbounded else 0.0, facts.delta / 2, sharp)
        self.left_out = {}
        rows = []
        for row in _ROWS:
            reason = facts.lacks(row.needs)
            if not reason and f"{_prefix(row)}/ratio" not in results:
                reason = "the runs come from an earlier release, which did not check it"
            if reason:
                self.left_out[row.name] = reason
            else:
                rows.append(row)
        self.checks = tuple(map(self._check, rows))
        self._tests_constants = any(row.needs for row in rows)

    def _check(self, row: Inequality) -> LemmaCheck:
        facts = self._facts
        results = self.results
        ratios, steps = (
            results[f"{_prefix(row)}/{part}"][:, -1] for part in ("ratio", "step")
        )
        if self._overflowed:
            ratios = np.where(results.diverged, 0, ratios)
        allowed = row.allowed(self._chances)
        violations = int((ratios > 1).sum())
        worst = int(ratios.argmax())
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

    def _is_refuted(self) -> bool:
        return not all(check.holds for check in self.checks)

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
            "biased. To repeat one run, pass its number as first_run, with runs=1."
        )

    def _tables(self, *, brief: bool) -> list[_table.Table]:
        columns = [
            "inequality",
            "may fail",
            "violations",
            "max ratio",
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
            '"may fail" is the probability with which the theory lets a run violate '
            'the inequality, and "violations" counts the runs that did. "max ratio" is '
            "the largest ratio of left side to right side, with the run and step where "
            "it occurred. A ratio above 1 is a violation, and one below 0 means that "
            "the left side was never positive."
        )
        notes = [legend]
        if brief:  # A terminal has no room for a column of statements.
            notes += [
                f"{c.name} states: {c.statement}" for c in self.checks if not c.holds
            ]
        else:
            columns.append("statement")
            for cells, check in zip(rows, self.checks, strict=True):
                cells.append(check.statement)
        notes.append(
            "report[name].statement gives each inequality, and the page Theory of the "
            'manual explains its symbols. The "sharp" ones are from our own proofs.'
        )
        return self._framed([_table.Table("", columns, rows, notes)])


def _checked_in_float64(problem: Problem) -> Problem:
    """The problem with float64 parameters. Call it under x64."""
    wide = widened(problem)
    loss = trace_now(wide.loss, shapes_of(wide))
    dtype = loss.shapes.dtype
    if dtype != np.float64:
        raise ValueError(
            f"loss must compute in float64 for float64 params, but returns {dtype}. "
            "The lemmas cannot be told from rounding in less."
        )
    return wide


@_engine.distributed.failing_together
@_engine.keeping_interrupts()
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
    trust_checkpoint: bool = False,
    progress: _engine.Progress = None,
) -> LemmasReport:
    """Runs AdaSGD, and checks the inequalities of the proofs along every run.

    The inequalities come from the paper's proofs and from those of this project. Some
    are equalities on simple problems, so this is also a sensitive test of the constants
    that a problem and an oracle declare. Each run is checked with the constants of its
    own starting point. The check computes in float64, and leaves the caller's x64
    setting unchanged.

    An inequality that must hold in every run is refuted by a single violation. An
    inequality that holds with high probability is refuted if the exact confidence
    interval for its failure probability lies entirely above the part of `delta` that
    its theorem allots to it.

    Args:
        problem: The problem, with the constants that it declares.
        oracle: The source of stochastic gradients, with the noise bound that it
            declares.
        learning_rate: AdaSGD's eta. It must be a number, not a schedule.
        gamma: AdaSGD's gamma, the initial value of the accumulated gradient norm.
        runs: The number of independent runs.
        steps: The number of steps in each run.
        delta: The total failure probability of each theorem.
        seed: The random seed, any whole number >= 0.
        alpha: The alpha of `tuned_sgd`, which is also run whenever Lemma 10 applies. By
            default sqrt(initial gap / smoothness), at the starting point of run 0.
        constants: The result of `estimate_constants`, to use in place of the declared
            smoothness, sigma0 and sigma1.
        confidence: The confidence level of the intervals.
        first_run: The number of the first run.
        checkpoint: A file in which to save progress, so that the same call resumes
            after an interruption. The runs of tuned SGD go to a second file beside it.
        trust_checkpoint: True to vouch that the checkpoint is this job's, if it cannot
            be proved or tested, as for chaotic training after an upgrade.
        progress: True for a progress bar on standard error, or a function that takes
            the fraction of the work done.

    Returns:
        A `LemmasReport`.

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
    _engine.check_progress(progress)
    if chosen["gamma"] < 1e-100:
        raise ValueError(
            f"gamma must be at least 1e-100 for the lemmas, got {gamma!r}: "
            "their sums of squares would overflow float64."
        )
    sigmas = (declared.sigma0, declared.sigma1) if declared else ()
    largest = max([chosen["learning_rate"], chosen["gamma"], *sigmas])
    if largest > 1e100:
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
            trust_checkpoint=trust_checkpoint,
            progress=progress,
        )
    return LemmasReport(results)
