"""The outcome of a sweep."""

import dataclasses
from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

import numpy as np

from optax_adasgd import _table
from optax_adasgd.results import _frames, intervals
from optax_adasgd.results._results import (
    Results,
    bad_side,
    cell,
    divergence_causes,
    point_name,
    quantile_name,
)

if TYPE_CHECKING:
    import pandas


def is_same_value(left: Any, right: Any) -> bool:
    """Whether two values of a grid are equal, be they arrays."""
    try:
        return left is right or bool(left == right)
    except (TypeError, ValueError):
        return bool(np.array_equal(left, right))


@dataclasses.dataclass(frozen=True, repr=False)
class Sweep(_table.Tabular):
    """The results of `sweep`. It is a sequence of `Results`, one for each point.

    Attributes:
        points: The points of the grid, as dicts. The grid's last name varies fastest.
        results: The results, in the same order.
    """

    points: tuple[dict[str, Any], ...]
    results: tuple[Results, ...]

    def __len__(self) -> int:
        return len(self.results)

    def __iter__(self) -> Iterator[Results]:
        return iter(self.results)

    def __getitem__(self, index: int) -> Results:
        return self.results[index]

    def at(self, **values: Any) -> Results:
        """The results at the one point that has these values."""
        found = [
            results
            for point, results in zip(self.points, self.results, strict=True)
            if all(
                name in point and is_same_value(point[name], v)
                for name, v in values.items()
            )
        ]
        if len(found) != 1:
            raise ValueError(
                f"{values} must match one point, but matches {len(found)} of "
                f"{list(self.points)}."
            )
        return found[0]

    def to_frame(self) -> "pandas.DataFrame":
        """As `Results.to_frame`, with a column for each name of the grid first."""
        return _frames.tidy([(each.settings["point"], each._content) for each in self])

    def _tables(self, *, brief: bool) -> list[_table.Table]:
        levels = {name: bad_side(self[0], name, 0.99) for name in self[0].metrics}

        def row(results: Results, name: str) -> list[str]:
            tail = intervals.quantile(results[name][:, -1:], levels[name], 0.95)
            return [
                point_name(results.settings["point"]),
                cell(tail, 0),
                f"{results.diverged.sum():,} of {results.runs:,}",
            ]

        tables = [
            _table.Table(
                f"{name} at T = {self[0].steps[-1]:,}",
                ("point", f"{quantile_name(levels[name])} [95% interval]", "diverged"),
                [row(results, name) for results in self],
            )
            for name in self[0].metrics
        ]
        failed = [
            (point_name(results.settings["point"]), causes)
            for results in self
            if (causes := divergence_causes(results))
        ]
        return [*tables, _table.Table(columns=("point", "failed first"), rows=failed)]
