"""The outcome of a sweep."""

import dataclasses
from collections.abc import Iterator
from typing import Any, Self

from optax_adasgd import _table
from optax_adasgd.results import _points, _results, _statistics, _titles, files
from optax_adasgd.results._labelled import Labelled, Part
from optax_adasgd.results._results import DIVERGENCE_CAUSE, Results


@dataclasses.dataclass(frozen=True, repr=False)
class Sweep(Labelled):
    """The outcome of `sweep`, a sequence with one `Results` for each grid point.

    A grid point is one combination of hyperparameter values. `sweep[i]` returns the
    results of point i, and `at` finds them by the point's values.

    Attributes:
        points: The grid points, as dicts from names to values. The grid's last name
            varies fastest. After `load`, a value that is neither a number nor a string
            is replaced by its text.
        results: The `Results` of each point, in the same order.
    """

    _KIND = "sweep"

    points: tuple[dict[str, Any], ...]
    results: tuple[Results, ...]

    def __len__(self) -> int:
        return len(self.results)

    def __iter__(self) -> Iterator[Results]:
        return iter(self.results)

    def __getitem__(self, index: int) -> Results:
        return self.results[index]

    def at(self, **values: Any) -> Results:
        """Returns the `Results` of the one grid point that has the given values.

        If no point matches exactly, a float may also match after rounding to float32.

        Args:
            **values: Enough of the point's values to identify it, such as
                `learning_rate=0.1`.

        Raises:
            ValueError: If no point matches, or more than one does.
        """
        for matches in (_points.is_same_value, _points.reads_as):
            found = [
                index
                for index, point in enumerate(self.points)
                if all(k in point and matches(point[k], v) for k, v in values.items())
            ]
            if found:
                break
        if len(found) != 1:
            shown = [self.points[index] for index in found] or self.points
            raise ValueError(
                f"{_points.point_name(values):.200} must match one point, but matches "
                f"{len(found):,}. {'Those' if found else 'The points'} are: "
                f"{_points.some_points(shown)}."
            )
        return self.results[found[0]]

    def _parts(self) -> list[Part]:
        return [(each._content.settings["point"], each._content) for each in self]

    def _packed(self) -> tuple[files.Header, files.Arrays]:
        headers, arrays = files.pack_several([each._content for each in self])
        return {"points": headers}, arrays

    @classmethod
    def _unpacked(cls, header: files.Header, arrays: files.Arrays) -> Self:
        contents = files.unpack_several(header["points"], arrays)
        points = tuple(dict(each.settings["point"]) for each in contents)
        return cls(points, tuple(map(Results, contents)))

    def _tables_of(self, metric: str, tail: float | None) -> list[_table.Table]:
        """Returns a metric's table of means, and one of this tail. Rows are points."""
        records = [record for record, _ in self._parts()]
        names = _points.names_in(records)
        points = [_points.point_cells(record, names) for record in records]
        covered = [
            _titles.steps_covered(content.settings, metric, content.steps[-2:].tolist())
            for _, content in self._parts()
        ]
        if any(each != covered[0] for each in covered):  # Otherwise the title has them.
            for heading, cells in _titles.step_columns(covered).items():
                names.append(heading)
                for row, cell in zip(points, cells, strict=True):
                    row.append(cell)
        samples = [_results.sample_of(each, metric) for each in self]
        columns = [*names, *samples[0].columns(None)]
        rows = [[*p, *x.cells(None)] for p, x in zip(points, samples, strict=True)]
        if any(each.diverged.any() for each in self):
            columns.append("diverged")
            for row, each in zip(rows, self, strict=True):
                row.append(f"{each.diverged.sum():,}")
        name = _results.last_horizon_title(self.results, metric)
        title = f"{name}, from {self[0].runs:,} runs at each point"
        tables = [_table.Table(title, columns, rows, [_statistics.legend(None)])]
        if tail is not None:  # One table of both would not fit a terminal.
            columns = [*names, *samples[0].columns(tail)[-3:]]
            rows = [
                [*p, *x.cells(tail)[-3:]] for p, x in zip(points, samples, strict=True)
            ]
            notes = [_statistics.legend(tail)]
            tables.append(_table.Table(f"The tail of {metric}", columns, rows, notes))
        return tables

    def _tables(self, *, brief: bool) -> list[_table.Table]:
        tail = _statistics.shown_tail(min(each.runs for each in self))
        failed = [
            (_points.point_name(record), causes)
            for (record, _), results in zip(self._parts(), self, strict=True)
            if (causes := _results.divergence_causes(results))
        ]
        return [
            *(table for name in self[0] for table in self._tables_of(name, tail)),
            _table.Table(columns=("point", DIVERGENCE_CAUSE), rows=failed),
        ]
