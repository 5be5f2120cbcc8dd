"""What the two checks share: their runs, and the frame of their reports."""

import dataclasses
import functools
from collections.abc import Mapping, Sequence
from typing import Any, ClassVar, Literal

import jax.numpy as jnp

from optax_adasgd import _engine, _releases, _table
from optax_adasgd._engine import Request
from optax_adasgd._engine.runs import Metrics, maker, resolve_metrics
from optax_adasgd.checks._facts import Facts
from optax_adasgd.montecarlo import Points, drive
from optax_adasgd.optimizers import adasgd, tuned_sgd
from optax_adasgd.oracles import Oracle
from optax_adasgd.problems import Problem
from optax_adasgd.results import Results, extended, files, heading

# The results of tuned SGD stand beside AdaSGD's, under names that begin with this.
TUNED = "tuned_sgd/"


def run(
    kind: str,
    problem: Problem,
    oracle: Oracle,
    facts: Facts,
    request: Request,
    *,
    metrics: Metrics,
    tuned_metrics: Metrics,
    checkpoint: files.PathLike | None,
    trust_checkpoint: bool,
    progress: _engine.Progress,
) -> Results:
    """Runs AdaSGD, and tuned SGD on the same noise if there are `tuned_metrics`."""
    path = None if checkpoint is None else files.as_path("checkpoint", checkpoint)
    wanted = [(adasgd(facts.learning_rate, facts.gamma), metrics)]
    if tuned_metrics:
        baseline = tuned_sgd(steps=request.steps, **facts.tuned_arguments())
        wanted.append((baseline, tuned_metrics))
    both = [
        _engine.Point(
            maker(problem, oracle, resolve_metrics(names, problem)), optimizer
        )
        for optimizer, names in wanted
    ]
    points = Points.of(both)
    paths = None
    if path is not None:
        paths = [path, path.parent / f"{path.name}.tuned_sgd.npz"][: len(both)]
    jobs = drive(
        points,
        request,
        checkpoint=paths,
        trust_checkpoint=trust_checkpoint,
        progress=progress,
        sized_by="runs",
    )
    main, *rest = (job.results() for job in jobs)
    tuned = {TUNED + name: other[name] for other in rest for name in other.metrics}
    return extended(main, tuned, check={"kind": kind, **dataclasses.asdict(facts)})


class Report(_table.Tabular):
    """A verdict on stored runs.

    Attributes:
        results: The runs. `results.save` keeps all that the report needs.
        left_out: For each statement that was not checked, the reason.
    """

    _KIND: ClassVar[str]
    left_out: Mapping[str, str]

    def __init__(self, results: Results) -> None:
        stored = results.settings.get("check", {})
        if stored.pop("kind", None) != self._KIND:
            raise ValueError(f"results must come from check_{self._KIND}.")
        self.results = results
        self._facts = Facts(**_releases.facts_of_check(stored))

    @property
    def holds(self) -> bool:
        """Whether the verdict is "holds"."""
        return self.verdict == "holds"

    @property
    def estimated(self) -> bool:
        """Whether any constant was estimated, so that the verdict is no guarantee."""
        return self._facts.estimated

    @property
    def summary(self) -> str:
        """The verdict and its reason, in a sentence or two."""
        finding = (
            f"{self._doubt()}." if self.verdict == "inconclusive" else self._finding()
        )
        summary = f"{self.verdict.upper()}: {finding}"
        if self.estimated:
            summary += " This rests on estimated constants, and guarantees nothing."
        return summary

    @property
    def verdict(self) -> Literal["holds", "refuted", "inconclusive"]:
        """One of "holds", "refuted" and "inconclusive".

        The verdict is "inconclusive" if the runs refute nothing but that means little,
        for example because they are too few or no theorem applies. `summary` gives the
        reason.
        """
        if self._is_refuted():
            return "refuted"
        return "inconclusive" if self._doubt() else "holds"

    def _is_refuted(self) -> bool:
        """Whether the runs refute anything that was checked."""
        raise NotImplementedError

    def _doubt(self) -> str | None:
        """Why it means little that nothing is refuted, if so."""
        diverged = int(self.results.diverged.sum())
        if not diverged:
            return None
        share = f"{diverged:,} of {self.results.runs:,} runs"
        if self._overflowed:
            wider = ", or set JAX_ENABLE_X64=1 and use float64 parameters"
            return (
                f"{self._floats.dtype} overflowed in {share}, as constants this large "
                f"allow. Rescale the problem{wider if self._floats.bits < 64 else ''}"
            )
        return f"{share} diverged to inf or NaN, which the theory rules out"

    @property
    def _floats(self) -> Any:
        """The `finfo` of the parameters' dtype with the smallest range."""
        dtypes = map(jnp.dtype, self.results.settings["dtype"].split(" and "))
        floats = [jnp.finfo(x) for x in dtypes if jnp.issubdtype(x, jnp.inexact)]
        return min(floats, key=lambda each: float(each.max))

    @functools.cached_property
    def _overflowed(self) -> bool:
        """Whether runs diverged, and overflow explains it within the assumptions."""
        if not self.results.diverged.any():
            return False
        steps = int(self.results.steps[-1])
        largest = float(self._floats.max)
        return self._facts.may_overflow(steps, largest)

    def _finding(self) -> str:
        """What the runs refute, or why the statements hold."""
        raise NotImplementedError

    def _framed(
        self, answers: Sequence[_table.Table], *details: _table.Table
    ) -> list[_table.Table]:
        """The verdict and the answers, then the settings, and the details last."""
        reasons: dict[str, list[str]] = {}
        for name, reason in self.left_out.items():
            reasons.setdefault(reason, []).append(name)
        notes = [
            f"Left out {', '.join(names)}: {why}." for why, names in reasons.items()
        ]
        settings = heading(self.results), self._facts.table()
        verdict = _table.Table(notes=[self.summary])
        return [verdict, *answers, *settings, *details, _table.Table(notes=notes)]
