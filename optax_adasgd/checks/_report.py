"""What the two checks share: their runs, and the frame of their reports."""

import dataclasses
from collections.abc import Mapping
from typing import ClassVar

from optax_adasgd import _table
from optax_adasgd.checks._facts import Facts
from optax_adasgd.montecarlo import Results, _files, _metrics, _progress
from optax_adasgd.montecarlo._job import Extent, Job
from optax_adasgd.montecarlo._trajectory import Trajectory
from optax_adasgd.optimizers import adasgd, tuned_sgd
from optax_adasgd.oracles import Oracle
from optax_adasgd.problems import Problem

# The results of tuned SGD stand beside AdaSGD's, under names that begin with this.
TUNED = "tuned_sgd/"


def run(
    kind: str,
    problem: Problem,
    oracle: Oracle,
    facts: Facts,
    extent: Extent,
    *,
    metrics: _metrics.Metrics,
    tuned_metrics: _metrics.Metrics,
    checkpoint: _files.PathLike | None,
    progress: _progress.Progress,
) -> Results:
    """Runs AdaSGD, and tuned SGD on the same noise if there are `tuned_metrics`."""
    path = None if checkpoint is None else _files.as_path("checkpoint", checkpoint)
    plans = [(adasgd(facts.learning_rate, facts.gamma), metrics, path)]
    if tuned_metrics:
        baseline = tuned_sgd(steps=extent.steps, **facts.tuned_arguments())
        beside = path and path.parent / f"{path.name}.tuned_sgd.npz"
        plans.append((baseline, tuned_metrics, beside))
    jobs = []
    for optimizer, wanted, file in plans:
        trajectory = Trajectory(
            problem, optimizer, oracle, _metrics.resolve(wanted, problem)
        )
        jobs.append(Job(trajectory, extent))
        jobs[-1].prepare(file)
    with _progress.reporting(progress) as report:
        main, *rest = (
            job.run(_progress.part(report, i, len(jobs))) for i, job in enumerate(jobs)
        )
    tuned = {TUNED + name: other[name] for other in rest for name in other.metrics}
    return main._with(tuned, check={"kind": kind, **dataclasses.asdict(facts)})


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
        self._facts = Facts(**stored)

    @property
    def holds(self) -> bool:
        """False if the runs refute anything that was checked."""
        raise NotImplementedError

    @property
    def estimated(self) -> bool:
        """Whether the verdict rests on estimated constants."""
        return self._facts.estimated

    def _verdict(self) -> str:
        raise NotImplementedError

    def _framed(self, tables: list[_table.Table]) -> list[_table.Table]:
        """Puts the settings before `tables`, and the verdict after."""
        reasons: dict[str, list[str]] = {}
        for name, reason in self.left_out.items():
            reasons.setdefault(reason, []).append(name)
        notes = [
            f"Left out {', '.join(names)}: {why}." for why, names in reasons.items()
        ]
        if self.estimated:
            notes.append("This rests on estimated constants, and guarantees nothing.")
        closing = _table.Table(notes=[*notes, self._verdict()])
        return [self.results._heading(), self._facts.table(), *tables, closing]
