"""`check_claim`: a user's own high-probability bound beside the runs."""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from optax_adasgd import _table, _validate
from optax_adasgd.checks.bounds._evidence import too_few_runs
from optax_adasgd.checks.bounds._tables import RUNS_ABOVE, beside_runs, runs_above
from optax_adasgd.results import (
    Results,
    bound_values,
    cells,
    has_identical_runs,
    heading,
    metric_label,
    quantile_name,
    shown_horizons,
    step_cells,
)


class ClaimReport(_table.Tabular):
    """The outcome of `check_claim`, which tests a bound of your own.

    Printing the report shows the verdict and a table by horizon.

    Attributes:
        check: A `BoundCheck` that compares the bound with the runs at each horizon.
        results: The `Results` that the claim was tested on.
        delta: The claimed probability that a run exceeds the bound.
    """

    def __init__(
        self,
        results: Results,
        metric: str,
        bound: NDArray[np.float64],
        delta: float,
        confidence: float,
    ) -> None:
        self.results = results
        self.delta = delta
        self._confidence = confidence
        # An infinite bound claims nothing, and so needs no share of the risk.
        self._claims = int((bound < np.inf).sum())
        self._level = 1 - (1 - confidence) / max(1, self._claims)
        self.check = beside_runs(results, "claim", metric, bound, delta, self._level)

    def _doubt(self) -> str | None:
        """Returns why the runs cannot test the claim, if they cannot."""
        runs = self.results.runs
        if not self._claims:
            return "the bound is infinite at every horizon"
        if has_identical_runs(self.results):
            return "all runs are copies of one run"
        return too_few_runs([self.check], runs, self.delta, self._level)

    @property
    def holds(self) -> bool:
        """Whether the verdict is "holds"."""
        return self.verdict == "holds"

    @property
    def verdict(self) -> str:
        """One of "holds", "refuted" and "inconclusive".

        The claim holds if `check.exceedance.upper`, the upper confidence limit of the
        probability of a run above the bound, is at most delta at every horizon. It is
        refuted if the lower limit is above delta at some horizon.
        """
        if self.check.refuted.any():
            return "refuted"
        return "inconclusive" if self._doubt() else "holds"

    @property
    def summary(self) -> str:
        """The verdict and its reason, in a sentence or two."""
        check = self.check
        delta = _table.number(self.delta)
        if self.verdict == "inconclusive":
            return f"INCONCLUSIVE: {self._doubt()}."
        if self.verdict == "holds":
            most = _table.number(check.exceedance.upper.max(), 2)
            return (
                f"HOLDS: the runs confirm the bound on {check.metric}. At each "
                f"horizon, a run exceeds it with probability at most {most}; the claim "
                f"is {delta}."
            )
        first = np.flatnonzero(check.refuted)[0]
        return (
            f"REFUTED: after {check.steps[first]:,} steps, {check.violations[first]:,} "
            f"of {self.results.runs:,} runs exceed the bound on {check.metric}, which "
            f"is significantly more than the claimed fraction of {delta}."
        )

    def _tables(self, *, brief: bool) -> list[_table.Table]:
        check = self.check
        shown = {*shown_horizons(self.results, brief), *np.flatnonzero(check.refuted)}
        rows = [
            (
                *step_cells(self.results, check.metric, i).values(),
                *cells(check.quantile, i),
                _table.number(check.bound[i]) + " REFUTED" * bool(check.refuted[i]),
                *runs_above(check, i),
            )
            for i in sorted(shown)
        ]
        level = quantile_name(1 - self.delta).replace(" ", "\n")
        steps = step_cells(self.results, check.metric, 0)
        columns = *steps, level, "lower", "upper", "bound", *RUNS_ABOVE
        notes = [
            "lower, upper: exact confidence intervals for the quantile, and for the "
            "probability that a run is above the bound. Each holds at all horizons "
            f"simultaneously, with {100 * self._confidence:g}% confidence."
        ]
        title = metric_label(self.results.settings, check.metric)
        table = _table.Table(title, columns, rows, notes)
        return [_table.Table(lead=self.summary), table, heading(self.results)]


def check_claim(
    results: Results,
    metric: str,
    bound: ArrayLike | Callable[[NDArray[np.float64]], Any],
    *,
    delta: float,
    confidence: float = 0.95,
) -> ClaimReport:
    """Tests a high-probability bound of your own against the runs of any optimizer.

    The claim is that at each horizon T, the metric is at most bound(T) with probability
    at least 1 - delta. It is refuted if, at some horizon, the fraction of runs that
    exceed the bound is significantly greater than delta. It holds if that fraction is
    significantly smaller at every horizon. Otherwise the verdict is "inconclusive". A
    run that diverged exceeds every finite bound.

    Args:
        results: The `Results` of one job.
        metric: The name of a metric for which lower is better.
        bound: A number, an array with one entry for each horizon, or a function that
            takes the array of horizons. Nothing is claimed where the bound is inf.
        delta: The claimed probability that a run exceeds the bound, at each horizon.
        confidence: The confidence level of the test. A true claim is refuted with
            probability at most (1 - confidence) / 2, over all horizons together, and a
            false one is said to hold with at most that probability.

    Returns:
        A `ClaimReport`.

    Examples:
        >>> import optax_adasgd as oa
        >>> problem = oa.problems.quadratic([1.0], [1.0])
        >>> job = problem, oa.adasgd(1.0), oa.oracles.signs(1.0)
        >>> results = oa.simulate(*job, runs=500, steps=1000, metrics="final_loss")
        >>> for bound in (lambda T: 3 / T**0.5, lambda T: 3 / T):
        ...     print(oa.check_claim(results, "final_loss", bound, delta=0.05).verdict)
        holds
        refuted
    """
    if not isinstance(results, Results):
        raise ValueError(
            "results must be the Results of one job, such as simulate returns or "
            f"sweep.at picks, got {type(results).__name__}."
        )
    if metric in results.higher_is_better:
        raise ValueError(
            f"A claim bounds a metric from above, but for {metric!r} higher is better. "
            "Measure its negative, or an error rate."
        )
    delta = _validate.probability("delta", delta)
    confidence = _validate.probability("confidence", confidence)
    return ClaimReport(results, metric, bound_values(results, bound), delta, confidence)
