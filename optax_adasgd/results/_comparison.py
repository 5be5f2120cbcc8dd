"""The outcome of `compare`."""

import warnings
from collections.abc import Iterator, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from optax_adasgd import _table, _validate
from optax_adasgd.results import _frames, _verdict, files, intervals, paired
from optax_adasgd.results._results import (
    Results,
    UnknownNameError,
    as_losses,
    heading,
    quantile_name,
    thresholds,
)
from optax_adasgd.results.intervals import Interval

if TYPE_CHECKING:
    import pandas


class Comparison(_table.Tabular):
    """Several optimizers on the same runs. `compare` and `load` make these.

    `comparison[name]` is that optimizer's `Results`. It prints as the answer in a
    sentence, a ranking, and a line for each pair.

    Args:
        results: At least two, by name, with equal numbers of runs and horizons. Runs
            are paired by their rows. They need not share their noise, but then more are
            needed. Never sort them.
    """

    def __init__(self, results: Mapping[str, Results]) -> None:
        _check(results)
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
        wins = self.tally(first, second, metric).wins
        return intervals.proportion(wins, self[first].runs, confidence)

    def tally(self, first: str, second: str, metric: str) -> _verdict.Tally:
        """The first's `wins`, `ties` and `losses`, as numbers of runs by horizon."""
        return _verdict.tally(self[first], self[second], metric)

    def exceedance_difference(
        self,
        first: str,
        second: str,
        metric: str,
        threshold: ArrayLike,
        confidence: float = 0.95,
    ) -> Interval:
        """The first's P(metric > threshold) less the second's, by horizon.

        The interval holds for any laws. It rests on the runs where just one of the two
        is above, so shared noise narrows it. `threshold` is one number, or one per
        horizon. With inf, it compares the chances of the metric's worst value, which is
        that of a run that diverged.
        """
        confidence = _validate.probability("confidence", confidence)
        limit = thresholds(self[first], threshold)
        a, b = (
            np.where(
                limit == np.inf, as_losses(each, metric) == np.inf, each[metric] > limit
            )
            for each in (self[first], self[second])
        )
        return paired.share_difference(a, b, confidence)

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

    def _tables(self, *, brief: bool) -> list[_table.Table]:
        tables = []
        for metric in shared_metrics(self):
            tables += _verdict.Verdict(self._results, metric).tables()
        headings = {name: heading(self[name], alone=False).rows for name in self}
        first = headings[self.names[0]]
        rows = [row for row in first if all(row in each for each in headings.values())]
        for name, own in headings.items():
            rows += [(f"{key} of {name}", x) for key, x in own if (key, x) not in rows]
        return [*tables, _table.Table(columns=("", ""), rows=rows + _tuning(self))]


def _tuning(comparison: Comparison) -> list[Any]:
    """The rows that tell how the command line chose learning rates, if it did."""
    records = {name: comparison[name].settings.get("tuning") for name in comparison}
    if not (tuned := {name: record for name, record in records.items() if record}):
        return []
    first = next(iter(tuned.values()))
    low, *_, high = map(_table.number, first["rates"])
    chosen = (
        f"{name}:{_table.number(x['learning_rate'])}" for name, x in tuned.items()
    )
    budget = (
        f"{first['runs']:,} other runs each, over {len(first['rates'])} rates from "
        f"{low} to {high}, for the {quantile_name(first['q'])} of {first['metric']}"
    )
    return [("tuned", ", ".join(chosen)), ("budget", budget)]


def shared_metrics(comparison: Comparison) -> list[str]:
    """The names of the metrics that all its results have."""
    first, *others = (comparison[name] for name in comparison)
    return [metric for metric in first if all(metric in each for each in others)]


def _check(results: Any) -> None:
    is_named = isinstance(results, Mapping) and all(
        isinstance(name, str) and name and isinstance(each, Results)
        for name, each in results.items()
    )
    if not is_named or len(results) < 2:
        raise ValueError("results must be a dict of at least two Results, by name.")
    (name, first), *others = results.items()
    for other, each in others:
        shared = [metric for metric in first if metric in each]
        differences = {
            "numbers of runs": first.runs != each.runs,
            "horizons": first.steps.tolist() != each.steps.tolist(),
            "directions of a metric": any(
                (metric in first.higher_is_better) != (metric in each.higher_is_better)
                for metric in shared
            ),
        }
        for what, differ in differences.items():
            if differ:
                raise ValueError(f"{name!r} and {other!r} have different {what}.")
    if not set.intersection(*map(set, results.values())):
        raise ValueError("results must have a metric in common.")


def pairs(comparison: Comparison, metric: str) -> list[dict[str, Any]]:
    """Who beats whom at the last horizon, in the order of the names."""
    return _verdict.pairs(comparison._results, metric)


def answer(comparison: Comparison, metric: str) -> str:
    """The sentence that its table leads with."""
    return _verdict.Verdict(comparison._results, metric).sentence
