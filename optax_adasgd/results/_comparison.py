"""The outcome of `compare`."""

import itertools
import warnings
from collections.abc import Iterator, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from optax_adasgd import _table, _validate
from optax_adasgd.results import _frames, files, intervals
from optax_adasgd.results._results import (
    Results,
    UnknownNameError,
    as_losses,
    bad_side,
    cell,
    heading,
    quantile_name,
)
from optax_adasgd.results.intervals import Interval

if TYPE_CHECKING:
    import pandas

# The quantile that the table calls the tail, and the level of all its claims together.
_TAIL, _CONFIDENCE = 0.99, 0.95
_UNRESOLVED = "not resolved"


class Comparison(_table.Tabular):
    """Several optimizers on the same runs. `compare` and `load` make these.

    `comparison[name]` is that optimizer's `Results`. It prints as a table.
    """

    def __init__(self, results: Mapping[str, Results]) -> None:
        self._results = dict(results)

    @property
    def names(self) -> tuple[str, ...]:
        """The optimizers' names."""
        return tuple(self._results)

    def __iter__(self) -> Iterator[str]:
        return iter(self._results)

    def __len__(self) -> int:
        return len(self._results)

    def __getitem__(self, name: str) -> Results:
        if name not in self._results:
            raise UnknownNameError(
                f"The comparison holds no optimizer {name!r}, only {list(self.names)}."
            )
        return self._results[name]

    def wins(
        self, first: str, second: str, metric: str, confidence: float = 0.95
    ) -> Interval:
        """P(the first's metric is strictly better, on the same noise), by horizon.

        Better is lower, but for `higher_is_better`. The interval is the exact one of
        Clopper and Pearson. A tie is a win for neither, and two runs that diverged tie.
        """
        confidence = _validate.probability("confidence", confidence)
        lower = as_losses(self[first], metric) < as_losses(self[second], metric)
        return intervals.proportion(lower.sum(0), len(lower), confidence)

    def quantile_difference(
        self, first: str, second: str, metric: str, q: float, confidence: float = 0.95
    ) -> Interval:
        """The first's q-quantile less the second's, by horizon.

        The interval is conservative. It joins exact intervals for the two quantiles,
        each with half the risk, so it holds for any laws and any dependence between
        them, and gains nothing from the shared noise. Two infinite quantiles differ
        by 0, with an interval from -inf to inf.

        Warns:
            UserWarning: If there are too few runs for both ends to be finite.
        """
        q = _validate.probability("q", q)
        confidence = _validate.probability("confidence", confidence)
        samples = self[first][metric], self[second][metric]
        if message := intervals.shortfall(self[first].runs, q, (1 + confidence) / 2):
            warnings.warn(message, stacklevel=2)
        return intervals.quantile_difference(*samples, q, confidence)

    def to_frame(self) -> "pandas.DataFrame":
        """As `Results.to_frame`, with the column `optimizer` first."""
        parts = [({"optimizer": name}, self[name]._content) for name in self]
        return _frames.tidy(parts)

    def save(self, path: files.PathLike) -> None:
        """Writes one .npz file at exactly `path`, as `Results.save` does."""
        headers, arrays = [], {}
        for number, name in enumerate(self):
            header, own = files.pack(self[name]._content)
            headers.append({"name": name, **header})
            arrays.update({f"{number}_{key}": array for key, array in own.items()})
        if files.is_leader():
            target = files.as_path("path", path)
            files.write_archive(target, "comparison", {"optimizers": headers}, arrays)

    @classmethod
    def load(cls, path: files.PathLike) -> "Comparison":
        """Reads a file that `save` wrote.

        Raises:
            ValueError: If it is missing, damaged or of a newer format.
        """

        def parse(header: Mapping[str, Any], arrays: Mapping[str, Any]) -> "Comparison":
            results = {}
            for number, own in enumerate(header["optimizers"]):
                prefix = f"{number}_"
                keys = (key for key in arrays if key.startswith(prefix))
                part = {key.removeprefix(prefix): arrays[key] for key in keys}
                results[own["name"]] = Results(files.unpack(own, part))
            return cls(results)

        return files.read_archive(files.as_path("path", path), "comparison", parse)

    def _of_each(self, metric: str) -> _table.Table:
        rows, tail = [], bad_side(self[self.names[0]], metric, _TAIL)
        for name, results in self._results.items():
            last = results[metric][:, -1:]
            both = (intervals.quantile(last, q, _CONFIDENCE) for q in (0.5, tail))
            diverged = f"{results.diverged.sum():,}"
            rows.append([name, *(cell(each, 0) for each in both), diverged])
        title = f"{metric} at T = {results.steps[-1]:,}, with 95% intervals"
        return _table.Table(
            title, ("", "median", quantile_name(tail), "diverged"), rows
        )

    def _of_pairs(self, metric: str) -> _table.Table:
        def named(winner: str | None, interval: Interval) -> str:
            return f"{_UNRESOLVED if winner is None else winner}\n{cell(interval, 0)}"

        found = pairs(self, metric)
        rows = [
            [
                f"{pair['first']}\n{pair['second']}",
                named(pair["wins_more_often"], pair["wins"]),
                named(pair["has_better_tail"], pair["quantile_difference"]),
            ]
            for pair in found
        ]
        tail = bad_side(self[self.names[0]], metric, _TAIL)
        better = "lower" if tail == _TAIL else "higher"
        columns = (
            "first\nsecond",
            f"{better} in more runs\nP(the first is {better})",
            f"{better} {quantile_name(tail)}\nthe first's less the second's",
        )
        note = (
            f"These {2 * len(found)} answers hold together with probability 95%, so "
            "each interval is wider than one by itself."
        )
        return _table.Table(columns=columns, rows=rows, notes=[note])

    def _tables(self, *, brief: bool) -> list[_table.Table]:
        first, tables = self[self.names[0]], []
        for metric in first.metrics:
            tables += [self._of_each(metric), self._of_pairs(metric)]
        return [*tables, heading(first, alone=False)]


def pairs(comparison: Comparison, metric: str) -> list[dict[str, Any]]:
    """Who beats whom at the last horizon, with Bonferroni's allowance for all pairs."""
    named = list(itertools.combinations(comparison.names, 2))
    confidence, found = 1 - (1 - _CONFIDENCE) / (2 * len(named)), []
    for first, second in named:
        a, b = (as_losses(comparison[name], metric)[:, -1:] for name in (first, second))
        # The sign test: among the runs that are no tie, is a win likelier than a loss?
        decided = intervals.proportion(
            (a < b).sum(0), max(1, np.sum(a != b)), confidence
        )
        x, y = (comparison[name][metric][:, -1:] for name in (first, second))
        tail = bad_side(comparison[first], metric, _TAIL)
        difference = intervals.quantile_difference(x, y, tail, confidence)
        more_often = lower_tail = higher_tail = None
        if (a != b).any() and not decided.lower[0] <= 0.5 <= decided.upper[0]:
            more_often = first if decided.value[0] > 0.5 else second
        if not difference.lower[0] <= 0 <= difference.upper[0]:
            lower_tail, higher_tail = (
                (first, second) if difference.upper[0] < 0 else (second, first)
            )
        found.append(
            {
                "first": first,
                "second": second,
                "wins": intervals.proportion((a < b).sum(0), len(a), confidence),
                "wins_more_often": more_often,
                "quantile_difference": difference,
                "has_lower_tail": lower_tail,
                "has_better_tail": lower_tail if tail == _TAIL else higher_tail,
            }
        )
    return found
