"""The points of a grid, traced once and run as often as need be."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

from optax_adasgd import _releases, engine, trajectories
from optax_adasgd.montecarlo import _grid
from optax_adasgd.montecarlo._arguments import check_optimizer
from optax_adasgd.oracles import Oracle
from optax_adasgd.problems import Loop, Problem
from optax_adasgd.results import Results, files


def optimizer_at(
    problem: Problem | Loop,
    make_optimizer: Callable[..., Any],
    point: Mapping[str, Any],
) -> Any:
    """`make_optimizer(**point)`, or an error that says what is wrong."""
    if not callable(make_optimizer):
        raise ValueError(
            "make_optimizer must be a function of a point, such as adasgd, "
            f"got {make_optimizer!r}."
        )
    try:
        optimizer = make_optimizer(**point)
    except TypeError as error:
        raise ValueError(f"make_optimizer does not take {point}: {error}") from error
    check_optimizer("The result of make_optimizer", optimizer, problem)
    return optimizer


class Points:
    """Making one compiles nothing.

    Attributes:
        records: The points, as files and tables show them.
        plans: The plan of each point.
        columns: The names of the results.
        has_logs: Whether one of those is the mean of a log.
    """

    def __init__(
        self,
        problem: Problem | Loop,
        make_optimizer: Callable[..., Any],
        oracle: Oracle,
        points: Sequence[Mapping[str, Any]],
        metrics: Mapping[str, engine.Metric],
    ) -> None:
        self._points, self.records = points, _grid.records(points)

        def run_at(index: int) -> engine.Run:
            optimizer = optimizer_at(problem, make_optimizer, points[index])
            return trajectories.of(problem, optimizer, oracle, metrics)

        self._plans = engine.plans(run_at, self.records)
        self.plans = [plan for plan, _ in self._plans]
        outlines = [plan.outline for plan in self.plans]
        self.columns, self.has_logs = list(outlines[0].columns), bool(outlines[0].logs)
        for record, outline in zip(self.records, outlines, strict=True):
            if list(outline.columns) != self.columns:
                raise ValueError(
                    f"All points must have the same metrics, but {record} has "
                    f"{list(outline.columns)} and the first has {self.columns}. Name "
                    "the common ones in metrics."
                )

    def run(
        self,
        indices: Sequence[int],
        extent: engine.Extent,
        checkpoint: files.PathLike | None,
        progress: engine.Progress,
    ) -> list[Results]:
        """The results at the points with these indices. `checkpoint` is a folder."""
        jobs = []
        for index in indices:
            (plan, numbers), record = self._plans[index], {"point": self.records[index]}
            jobs.append(engine.Job(plan, extent, numbers, record, len(indices)))

        def is_meant(job: int, stored: Mapping[str, Any]) -> bool:
            record, point = self.records[indices[job]], self._points[indices[job]]
            return _releases.names_point(stored, record, point)

        digests = [job.settings["digest"] for job in jobs]
        paths = engine.checkpoints_in(checkpoint, "point", digests, is_meant)
        return engine.run_all(jobs, paths, progress)
