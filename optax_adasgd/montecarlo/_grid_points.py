"""The points of a grid as the driver takes them, for `sweep` and `tune`."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

from optax_adasgd import _releases, checkpoints, engine
from optax_adasgd.montecarlo import _grid
from optax_adasgd.montecarlo._arguments import check_optimizer, gets_keys
from optax_adasgd.montecarlo._driver import Points, drive
from optax_adasgd.oracles import Oracle
from optax_adasgd.problems import Loop, Problem
from optax_adasgd.results import Results, files
from optax_adasgd.runs import Metric, maker


def optimizer_at(
    problem: Problem | Loop,
    make_optimizer: Callable[..., Any],
    point: Mapping[str, Any],
) -> Any:
    """Returns `make_optimizer(**point)`, or raises an error that says what is wrong."""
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


class GridPoints:
    """The points of a grid, each with its optimizer. They are traced on first use.

    Attributes:
        records: The points, as files and tables show them.
    """

    def __init__(
        self,
        problem: Problem | Loop,
        make_optimizer: Callable[..., Any],
        oracle: Oracle,
        values: Sequence[Mapping[str, Any]],
        metrics: Mapping[str, Metric],
    ) -> None:
        self._values, self.records = values, _grid.records(values)
        make_run = maker(problem, oracle, metrics)

        def at(index: int) -> engine.Point:
            optimizer = optimizer_at(problem, make_optimizer, values[index])
            return engine.Point(make_run, optimizer)

        labels = [{"point": record} for record in self.records]
        self._points = Points(at, self.records, labels, gets_keys=gets_keys(problem))

    def check_metrics(self) -> engine.Traced:
        """Refuses points that differ in their metrics. Returns the first's trace."""
        first, *others = (traced for traced, _ in self._points.trace())
        for record, traced in zip(self.records[1:], others, strict=True):
            if list(traced.columns) != list(first.columns):
                raise ValueError(
                    f"All points must have the same metrics, but {record} has "
                    f"{list(traced.columns)} and the first has {list(first.columns)}. "
                    "Name the common ones in metrics."
                )
        return first

    def run(
        self,
        chosen: Sequence[int],
        request: engine.Request,
        checkpoint: files.PathLike | None,
        progress: engine.Progress,
        mean_runs: float | None = None,
    ) -> list[Results]:
        """Returns the results at the points with these indices. See `drive`."""

        def names_job(job: int, stored: Mapping[str, Any]) -> bool:
            record, point = self.records[chosen[job]], self._values[chosen[job]]
            return _releases.names_point(stored, record, point)

        folder = checkpoints.Folder(checkpoint, "point", names_job)
        jobs = drive(
            self._points,
            request,
            chosen=chosen,
            mean_runs=mean_runs,
            checkpoint=folder,
            progress=progress,
        )
        return [job.results() for job in jobs]
