"""The outcome of `tune`."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from optax_adasgd import _table
from optax_adasgd.results import intervals
from optax_adasgd.results._results import (
    Results,
    bad_side,
    cell,
    heading,
    point_name,
    quantile_name,
)
from optax_adasgd.results.intervals import Interval


class Tuned(_table.Tabular):
    """What `tune` found. It prints as a table of the points and how far each got.

    Attributes:
        point: The best point.
        optimizer: `make_optimizer(**point)`.
        results: What `simulate` gives for it, on runs that had no part in the choice.
        points: All points, in the grid's order.
        runs: For each, the number of runs that it was judged by.
        quantiles: For each, its quantile in those runs. The intervals are at 95%, and
            make no allowance for the choice.
        q: The quantile's level: 1 - q for a metric under `higher_is_better`.
    """

    def __init__(
        self,
        points: Sequence[dict[str, Any]],
        records: Sequence[Mapping[str, Any]],
        losses: Sequence[NDArray[Any]],
        q: float,
        best: int,
        optimizer: Any,
        results: Results,
    ) -> None:
        self.point, self.optimizer, self.results = points[best], optimizer, results
        self.points, self._records, self._best = tuple(points), records, best
        self.runs = np.array([len(each) for each in losses])
        self.q = bad_side(results, results.metrics[0], q)
        ends = [intervals.quantile(each[:, None], q, 0.95) for each in losses]
        value, lower, upper = np.concatenate(ends, axis=1)
        self.quantiles = Interval(value, lower, upper)
        if results.higher_is_better:
            self.quantiles = Interval(-value, -upper, -lower)

    @property
    def edges(self) -> dict[str, str]:
        """The names whose best value is the "lowest" or "highest". 0 is no edge."""
        edges = {}
        for name, best in self.point.items():
            values = [point[name] for point in self.points if name in point]
            if not all(type(x) in (int, float) for x in values) or len(set(values)) < 2:
                continue
            if best in (min(values), max(values)) and 0 < abs(best) < math.inf:
                edges[name] = "lowest" if best == min(values) else "highest"
        return edges

    def _tables(self, *, brief: bool) -> list[_table.Table]:
        (metric,), level = self.results.metrics, quantile_name(self.q)
        rows = [
            (
                point_name(record),
                f"{self.runs[index]:,}",
                cell(self.quantiles, index),
                "best" if index == self._best else "",
            )
            for index, record in enumerate(self._records)
        ]
        fresh = intervals.quantile(self.results[metric][:, -1:], self.q, 0.95)
        notes = [
            f"The choice took {self.runs.sum():,} runs. On {self.results.runs:,} fresh "
            f"ones, the best point's {level} at T = {self.results.steps[-1]:,} is "
            f"{cell(fresh, 0)}.",
            *([edge_message(self)] if self.edges else []),
        ]
        title = f"{metric} at T = {self.results.settings['steps']:,}"
        columns = "point", "runs", f"{level} [95% interval]", ""
        return [_table.Table(title, columns, rows, notes), heading(self.results)]


def records_of(tuned: Tuned) -> Sequence[Mapping[str, Any]]:
    """Its points, as tables and plots show them."""
    return tuned._records


def edge_message(tuned: Tuned) -> str:
    """What to say if the best point is at an edge."""
    edges = " and ".join(
        f"{name} = {tuned.point[name]:g} is its {side}"
        for name, side in tuned.edges.items()
    )
    return f"The best point is at an edge of the grid: {edges}. Extend the grid there."
