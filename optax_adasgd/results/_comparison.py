"""The outcome of `compare`."""

import itertools
import warnings
from collections.abc import Iterator, Mapping
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from optax_adasgd import _table, _validate
from optax_adasgd.results import (
    _from_arrays,
    _pairs,
    _results,
    _verdict,
    files,
    intervals,
    means,
    paired as of_pairs,
)
from optax_adasgd.results._labelled import Labelled, Part
from optax_adasgd.results._results import Results, UnknownNameError
from optax_adasgd.results._statistics import quantile_name
from optax_adasgd.results.intervals import Interval

_UNPAIRED = "If their runs are independent, pass paired=False."


def _check_two(name: str, first: Results, other: str, second: Results) -> None:
    """Refuses two results whose metrics do not mean the same."""
    both = f"{name!r} and {other!r}"
    if first.steps.tolist() != second.steps.tolist():
        raise ValueError(
            f"{both} have different horizons. Give both the same steps and record_at, "
            "or compare their last values, with Results.from_arrays."
        )
    for metric in (metric for metric in first if metric in second):
        if (metric in first.higher_is_better) != (metric in second.higher_is_better):
            raise ValueError(f"{both} have different directions of a metric.")


def _reordered(results: Results, rows: list[int], index: Any) -> Results:
    """Returns results with their runs taken from these rows, under a new index."""
    content = results._content
    values = {metric: array[rows] for metric, array in content.values.items()}
    settings: files.Settings = {**content.settings, "index": index}
    return Results(
        content._replace(
            values=values, diverged=content.diverged[rows], settings=settings
        )
    )


def aligned(results: Mapping[str, Results]) -> dict[str, Results]:
    """Returns the results with runs of equal labels in equal rows."""
    labels = {k: _from_arrays.labels_of(each._content) for k, each in results.items()}
    found = dict(results)
    indexes = (each._content.settings.get("index") for each in results.values())
    first_index = next(filter(None, indexes), None)
    for name, rows in _from_arrays.reorderings(labels, repr, _UNPAIRED).items():
        found[name] = _reordered(results[name], rows, first_index)
    return found


def check_comparable(results: Any, paired: bool) -> None:
    """Refuses results that cannot be compared, or cannot be paired."""
    is_named = isinstance(results, Mapping) and all(
        isinstance(name, str) and name and isinstance(each, Results)
        for name, each in results.items()
    )
    if not is_named or len(results) < 2:
        raise ValueError("results must be a dict of at least two Results, by name.")
    _validate.flag("paired", paired)
    (name, first), *others = results.items()
    for other, second in others:
        _check_two(name, first, other, second)
        if paired and first.runs != second.runs:
            raise ValueError(
                f"{name!r} and {other!r} have different numbers of runs, "
                f"{first.runs:,} and {second.runs:,}, so they cannot be paired. "
                f"{_UNPAIRED}"
            )
        folds = [x._content.settings.get("averaged_over") for x in (first, second)]
        if paired and folds[0] != folds[1]:
            raise ValueError(
                f"{name!r} and {other!r} were averaged over {folds[0]!r:.100} and "
                f"{folds[1]!r:.100}, so their runs cannot be paired. Give both "
                "the same values of average_over, in the same order."
            )
    if not set.intersection(*map(set, results.values())):
        raise ValueError("results must have a metric in common.")


# A terminal's table has at most so many rows of settings that are one optimizer's own.
_MOST_OWN_SETTINGS = 12


class Comparison(Labelled):
    """The results of several optimizers, with statistics that compare them.

    `compare` returns a comparison, and you can also build one from `Results` that you
    already have. `comparison[name]` is the `Results` of one optimizer. Printing the
    object shows a verdict in words, a ranking, and a line for each pair of optimizers.

    Args:
        results: A dict from names to at least two `Results` with equal horizons.
        paired: If True, run i of one optimizer is compared with run i of another, so
            all must have the same number of runs. Runs that came with a pandas index
            are paired by its labels, which must be the same. Paired runs need not share
            their noise, but without shared noise it takes more runs to show a
            difference. Never sort the runs by their values. If False, the runs are
            treated as independent samples, which may differ in size.

    Attributes:
        paired: Whether the runs are paired.
    """

    _KIND = "comparison"

    def __init__(self, results: Mapping[str, Results], *, paired: bool = True) -> None:
        check_comparable(results, paired)
        self._results = aligned(results) if paired else dict(results)
        self.paired = paired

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
        """Returns the probability that `first` beats `second` in a paired run.

        To win is to have a strictly lower metric, or a strictly higher one where higher
        is better. A tie is a win for neither, and two runs that diverged tie. The
        confidence interval is the exact Clopper-Pearson interval.

        Args:
            first: The name of one optimizer.
            second: The name of the other.
            metric: The name of the metric.
            confidence: The confidence level of the interval.

        Returns:
            An `Interval` of arrays, with one entry for each horizon.

        Raises:
            ValueError: If the runs are not paired.
        """
        confidence = _validate.probability("confidence", confidence)
        wins = self.tally(first, second, metric).wins
        return intervals.proportion(wins, self[first].runs, confidence)

    def tally(self, first: str, second: str, metric: str) -> _pairs.Tally:
        """Counts the paired runs in which `first` beats, ties and loses to `second`.

        Args:
            first: The name of one optimizer.
            second: The name of the other.
            metric: The name of the metric.

        Returns:
            A named tuple of the integer arrays `wins`, `ties` and `losses`, with one
            entry for each horizon.

        Raises:
            ValueError: If the runs are not paired.
        """
        if not self.paired:
            raise ValueError(
                "Wins are counted in paired runs, but these have paired=False. "
                "Use mean_difference or quantile_difference."
            )
        return _pairs.tally(self[first], self[second], metric)

    def mean_difference(
        self, first: str, second: str, metric: str, confidence: float = 0.95
    ) -> Interval:
        """Returns the mean of a metric under `first` minus its mean under `second`.

        The confidence interval is that of the paired t test, or Welch's if the runs are
        not paired. It is approximate, like that of `Results.mean`. If one mean is
        infinite, so are the difference and both ends. Two infinite means differ by 0,
        with an interval from -inf to inf.

        Args:
            first: The name of one optimizer.
            second: The name of the other.
            metric: The name of the metric.
            confidence: The confidence level of the interval.

        Returns:
            An `Interval` of arrays, with one entry for each horizon.
        """
        confidence = _validate.probability("confidence", confidence)
        both = self[first][metric], self[second][metric]
        worst = _results.sample_of(self[first], metric).worst
        return means.difference(*both, confidence, worst, paired=self.paired)

    def exceedance_difference(
        self,
        first: str,
        second: str,
        metric: str,
        threshold: ArrayLike,
        confidence: float = 0.95,
    ) -> Interval:
        """Returns P(metric > threshold) under `first` minus that under `second`.

        The confidence interval is valid for any distributions. For paired runs it is
        based on the pairs in which exactly one run exceeds the threshold, so shared
        noise makes it narrower.

        Args:
            first: The name of one optimizer.
            second: The name of the other.
            metric: The name of the metric.
            threshold: One number, or one for each horizon. Pass inf to compare the
                probabilities of the metric's worst value, which is the value of a run
                that diverged.
            confidence: The confidence level of the interval.

        Returns:
            An `Interval` of arrays, with one entry for each horizon.
        """
        confidence = _validate.probability("confidence", confidence)
        limit = _results.thresholds(self[first], threshold)
        a, b = (
            np.where(
                limit == np.inf,
                _results.as_losses(each, metric) == np.inf,
                each[metric] > limit,
            )
            for each in (self[first], self[second])
        )
        if not self.paired:
            return of_pairs.independent_share_difference(a, b, confidence)
        return of_pairs.share_difference(a, b, confidence)

    def quantile_difference(
        self, first: str, second: str, metric: str, q: float, confidence: float = 0.95
    ) -> Interval:
        """Returns the q-quantile of a metric under `first` minus that under `second`.

        The confidence interval is conservative. It combines an exact interval for each
        quantile, each with half of the error probability. It is therefore valid for any
        distributions and any dependence between them, but gains nothing from shared
        noise. Two infinite quantiles differ by 0, with an interval from -inf to inf.

        Args:
            first: The name of one optimizer.
            second: The name of the other.
            metric: The name of the metric.
            q: The level of the quantile, such as 0.99.
            confidence: The confidence level of the interval.

        Returns:
            An `Interval` of arrays, with one entry for each horizon.

        Warns:
            UserWarning: If there are too few runs for both ends to be finite.
        """
        q = _validate.probability("q", q)
        confidence = _validate.probability("confidence", confidence)
        samples = self[first][metric], self[second][metric]
        message = intervals.shortfall(min(map(len, samples)), q, (1 + confidence) / 2)
        if message:
            warnings.warn(message, stacklevel=2)
        return intervals.quantile_difference(*samples, q, confidence)

    def _parts(self) -> list[Part]:
        return [
            ({"optimizer": name, **labels}, content)
            for name in self
            for labels, content in self[name]._parts()
        ]

    def _packed(self) -> tuple[files.Header, files.Arrays]:
        headers, arrays = files.pack_several([self[name]._content for name in self])
        named = [{"name": name, **x} for name, x in zip(self, headers, strict=True)]
        return {"paired": self.paired, "optimizers": named}, arrays

    @classmethod
    def _unpacked(cls, header: files.Header, arrays: files.Arrays) -> Self:
        names = [each["name"] for each in header["optimizers"]]
        results = map(Results, files.unpack_several(header["optimizers"], arrays))
        named = dict(zip(names, results, strict=True))
        # Stored runs are paired by their rows, whatever labels they came with.
        comparison = cls(named, paired=False)
        comparison.paired = header.get("paired", True)
        check_comparable(named, comparison.paired)
        return comparison

    def _tables(self, *, brief: bool) -> list[_table.Table]:
        tables = []
        for metric in shared_metrics(self):
            tables += _verdict.Verdict(self._results, metric, self.paired).tables(brief)
        rows = _results.common_heading(self._results.values())
        own = [
            (f"{key} of {name}".strip(), text)
            for name in self
            for key, text in _results.heading(self[name], alone=False).rows
            if (key, text) not in rows
        ]
        rows += own[: _MOST_OWN_SETTINGS if brief else None] + _tuning(self)
        return [*tables, _table.Table(columns=("", ""), rows=rows)]


def _tuning(comparison: Comparison) -> list[Any]:
    """The rows that tell how the command line chose learning rates, if it did."""
    records = {name: comparison[name].settings.get("tuning") for name in comparison}
    tuned = {name: record for name, record in records.items() if record}
    if not tuned:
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


def pairs(comparison: Comparison, metric: str) -> list[dict[str, Any]]:
    """Who beats whom at the last horizon, in the order of the names."""
    results = comparison._results
    is_paired = comparison.paired
    return [
        _pairs.Pair.of(results, metric, first, second, is_paired).described()
        for first, second in itertools.combinations(results, 2)
    ]


def answer(comparison: Comparison, metric: str) -> str:
    """The headline that its table leads with."""
    return _verdict.Verdict(comparison._results, metric, comparison.paired).sentence
