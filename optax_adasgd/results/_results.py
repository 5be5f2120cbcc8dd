"""The outcome of a simulation."""

import copy
import math
import warnings
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any, Self, Unpack, cast

import numpy as np
from numpy.typing import ArrayLike, NDArray

from optax_adasgd import _table, _validate
from optax_adasgd.results import (
    _from_arrays,
    _rate,
    _statistics,
    _titles,
    files,
    intervals,
    means,
)
from optax_adasgd.results._labelled import Labelled, Part
from optax_adasgd.results._statistics import Sample
from optax_adasgd.results.files import Settings
from optax_adasgd.results.intervals import Interval

_IDENTICAL = "all runs are copies of one run: nothing in the job is random"
DIVERGENCE_CAUSE = "divergence cause"


def _read_only(array: np.ndarray) -> np.ndarray:
    view = array.view()
    view.flags.writeable = False
    return view


class Results(Labelled):
    """The metrics of every run at every horizon, as `simulate` returns them.

    `results[name]` is a read-only NumPy array of shape (runs, horizons). No entry is
    NaN: once a run has diverged, its metrics are +inf, or -inf where higher is better.
    Printing the object shows a table for each metric.

    `Results.load` reads a saved file or a checkpoint, and `Results.from_arrays` wraps
    runs that were made without this library.
    """

    _KIND = "results"

    def __init__(self, content: files.Content, models: Any = None) -> None:
        self._content = content
        self._models = models

    @classmethod
    def from_arrays(
        cls,
        values: Mapping[str, ArrayLike],
        steps: ArrayLike | None = None,
        *,
        higher_is_better: str | Iterable[str] = (),
        name: str = "custom",
    ) -> "Results":
        """Returns `Results` for independent runs that were made elsewhere.

        A run counts as diverged if all its metrics end at inf, or at -inf where higher
        is better.

        Args:
            values: A dict from each metric's name to an array of shape (runs,) or
                (runs, horizons). For a pandas series or frame, the index labels the
                runs, and runs with equal labels are paired. Column labels that are
                numbers are the horizons.
            steps: The horizons, one for each column. They may start at 0. Without
                column labels, the default is 1, 2, 3 and so on.
            higher_is_better: The names of the metrics for which higher is better.
            name: The name of the job in tables and plots.

        Raises:
            ValueError: If the arrays contain NaN, are ragged or differ in shape, if
                their labels disagree, or if a frame has the steps as its rows.

        Examples:
            >>> import optax_adasgd as oa
            >>> results = oa.Results.from_arrays({"loss": [0.3, 0.1, 0.9, 0.2]})
            >>> results.exceedance("loss", 0.5).value.tolist()
            [0.25]
        """
        return cls(_from_arrays.content(values, steps, higher_is_better, name))

    @property
    def steps(self) -> NDArray[np.int64]:
        """The recorded horizons, in increasing order."""
        return _read_only(self._content.steps)

    @property
    def diverged(self) -> NDArray[np.bool_]:
        """For each run, whether it had diverged by the last horizon."""
        return _read_only(self._content.diverged)

    @property
    def runs(self) -> int:
        """The number of runs."""
        return len(self._content.diverged)

    @property
    def metrics(self) -> tuple[str, ...]:
        """The names of the metrics."""
        return tuple(self._content.values)

    @property
    def higher_is_better(self) -> tuple[str, ...]:
        """The names of the metrics for which higher is better."""
        return tuple(self._content.settings.get("higher_is_better", ()))

    @property
    def settings(self) -> Settings:
        """A copy of the job's settings, as a results file stores them."""
        return copy.deepcopy(self._content.settings)

    @property
    def models(self) -> Any:
        """Each run's final model, in the form that `ensemble` returns.

        For the winner of a `tune` with `average_over`, it is a list with one such entry
        for each value that was averaged over.

        Raises:
            ValueError: If the models were not kept. A saved file has none.
        """
        if self._models is None:
            raise ValueError(
                "These results have no models. Pass keep_models=True to the call that "
                "makes them. With its checkpoint, the same call returns them again."
            )
        return self._models

    def __iter__(self) -> Iterator[str]:
        return iter(self._content.values)

    def __getitem__(self, name: str) -> np.ndarray:
        if name not in self:
            raise UnknownNameError(
                f"The results hold no metric {name!r}, only {', '.join(self.metrics)}."
            )
        return _read_only(self._content.values[name])

    def mean(self, metric: str, confidence: float = 0.95) -> Interval:
        """Returns the mean of a metric over the runs, with Student's t interval.

        The confidence interval is approximate: for a skewed metric and few runs, it
        misses the true mean more often than `confidence` says. With a single run it
        goes from -inf to inf. If any run has diverged, the mean and both ends are inf,
        or -inf where higher is better.

        Args:
            metric: The name of the metric.
            confidence: The confidence level of the interval.

        Returns:
            An `Interval` of arrays, with one entry for each horizon.

        Examples:
            >>> import optax_adasgd as oa
            >>> results = oa.Results.from_arrays({"loss": [0.1, 0.2, 0.3]})
            >>> [round(part.item(), 2) for part in results.mean("loss")]
            [0.2, -0.05, 0.45]
        """
        confidence = _validate.probability("confidence", confidence)
        return means.mean(self[metric], confidence, sample_of(self, metric).worst)

    def quantile(self, metric: str, q: float, confidence: float = 0.95) -> Interval:
        """Returns the q-quantile of a metric, with an exact confidence interval.

        The estimate is the smallest observed value that a fraction q of the runs do not
        exceed. The ends of the interval are order statistics, so the interval is valid
        for any distribution.

        Args:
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
        interval = intervals.quantile(self[metric], q, confidence)
        message = intervals.shortfall(self.runs, q, confidence)
        if message:
            warnings.warn(message, stacklevel=2)
        return interval

    def exceedance(
        self, metric: str, threshold: ArrayLike, confidence: float = 0.95
    ) -> Interval:
        """Returns P(metric > threshold), with its exact Clopper-Pearson interval.

        Args:
            metric: The name of the metric.
            threshold: One number, or one for each horizon.
            confidence: The confidence level of the interval.

        Returns:
            An `Interval` of arrays, with one entry for each horizon.
        """
        confidence = _validate.probability("confidence", confidence)
        limit = thresholds(self, threshold)
        return intervals.proportion(
            (self[metric] > limit).sum(0), self.runs, confidence
        )

    def rate(
        self,
        metric: str,
        q: float = 0.99,
        *,
        between: tuple[float, float] | None = None,
        confidence: float = 0.95,
    ) -> Interval:
        """Returns the empirical convergence rate of a quantile, as an exponent of T.

        The rate is the least-squares slope of the log quantile against log T, where T
        is the horizon. It is -0.5 if the quantile falls like 1/sqrt(T). The confidence
        interval is approximate, from a bootstrap over the runs with a fixed seed. It
        also covers the slopes of the two halves of the range, so it is wide if the
        curve is no power law. The slope need not be the limit for large T.

        Args:
            metric: The name of the metric.
            q: The level of the quantile.
            between: The first and the last step of the range to fit. By default the
                range goes from a tenth of the last horizon to the last horizon.
            confidence: The confidence level of the interval.

        Returns:
            An `Interval` of scalars.

        Raises:
            ValueError: If the range has fewer than two horizons, or a quantile in it is
                infinite or not positive.

        Warns:
            UserWarning: If there are too few runs for this quantile. The interval then
                goes from -inf to inf.

        Examples:
            >>> import numpy as np, optax_adasgd as oa
            >>> steps, scales = np.array([10, 30, 100]), np.linspace(1, 2, 50)[:, None]
            >>> results = oa.Results.from_arrays({"gap": scales / steps}, steps)
            >>> print(f"{results.rate('gap', 0.5).value:.2f}")
            -1.00
        """
        q = _validate.probability("q", q)
        confidence = _validate.probability("confidence", confidence)
        chosen = _rate.horizons_within(self.steps, between)
        found = _rate.rate(self.steps[chosen], self[metric][:, chosen], q, confidence)
        message = intervals.shortfall(self.runs, q, confidence)
        if message:
            # A resample never passes the most extreme run, so it would show too little.
            warnings.warn(message, stacklevel=2)
            return Interval(*np.array([found.value, -np.inf, np.inf]))
        return found

    def _parts(self) -> list[Part]:
        content = self._content
        labels = content.settings.get("averaged_over")
        if labels is None:
            return [({}, content)]
        size = self.runs // len(labels)
        parts: list[Part] = []
        for index, own in enumerate(labels):
            rows = slice(index * size, (index + 1) * size)
            values = {name: array[rows] for name, array in content.values.items()}
            part = content._replace(values=values, diverged=content.diverged[rows])
            parts.append((own, part))
        return parts

    def _packed(self) -> tuple[files.Header, files.Arrays]:
        return files.pack(self._content)

    @classmethod
    def _unpacked(cls, header: files.Header, arrays: files.Arrays) -> Self:
        return cls(files.unpack(header, arrays))

    def _tables(self, *, brief: bool) -> list[_table.Table]:
        tables = [heading(self)]
        tail = _statistics.shown_tail(self.runs)
        for name in self.metrics:
            rows = [
                (
                    *step_cells(self, name, index).values(),
                    *sample_of(self, name, index).cells(tail),
                )
                for index in shown_horizons(self, brief)
            ]
            columns = *step_cells(self, name, 0), *sample_of(self, name).columns(tail)
            title = _titles.metric_label(self._content.settings, name)
            tables.append(_table.Table(title, columns, rows))
        return [*tables, _table.Table(notes=[_statistics.legend(tail)])]


class UnknownNameError(KeyError, ValueError):
    """A bad argument, as every other, that code written for mappings also catches."""

    __str__ = ValueError.__str__


def thresholds(
    results: Results, threshold: ArrayLike, name: str = "threshold"
) -> NDArray[np.float64]:
    """One for each horizon. `name` is what an error calls the argument."""
    shape = results.steps.shape
    if _validate.is_pandas(threshold):
        labels = cast(Any, threshold).index
        is_by_step = labels.tolist() == results.steps.tolist()
        if not (is_by_step or _from_arrays.has_default_labels(labels)):
            raise ValueError(
                f"{name} has a pandas index that is not the horizons. Select them with "
                ".loc[results.steps], or pass .to_numpy() to pair by position."
            )
    try:
        limit = np.broadcast_to(np.asarray(threshold, np.float64), shape)
    except (TypeError, ValueError):
        limit = np.array(np.nan)
    if np.isnan(limit).any():
        raise ValueError(
            f"{name} must be one number, or {shape[0]} for the horizons, and not "
            f"NaN, got {threshold!r:.200}."
        )
    return limit


def bound_values(results: Results, bound: Any) -> NDArray[np.float64]:
    """A user's bound at each horizon. A function gets them as floats, for T**-1."""
    values = bound(results.steps.astype(np.float64)) if callable(bound) else bound
    return thresholds(results, values, "bound")


def sample_of(results: Results, metric: str, horizon: int = -1) -> Sample:
    """A metric at the horizon with this index, for each run."""
    return Sample(results[metric][:, horizon], metric in results.higher_is_better)


def bad_side(results: Results, metric: str, q: float) -> float:
    """The level of the quantile that a share q of the runs are no worse than."""
    return round(1 - q, 15) if metric in results.higher_is_better else q


def as_losses(results: Results, metric: str) -> np.ndarray:
    """The metric, negated if need be so that lower is better."""
    return -results[metric] if metric in results.higher_is_better else results[metric]


def last_horizon_title(several: Sequence[Results], metric: str) -> str:
    """Returns a title for the metric at the last horizon of each of these results."""
    names = {
        _titles.at_last_horizon(each._content.settings, metric, each.steps.tolist())
        for each in several
    }
    if len(names) == 1:
        return names.pop()
    if any(_titles.is_log(each._content.settings, metric) for each in several):
        return f"{metric} (for a log, its mean between the last two horizons)"
    return f"{metric} after the last step"


def step_cells(results: Results, metric: str, index: int) -> dict[str, str]:
    """Returns, by their headings, the cells that say which steps a row describes."""
    horizons = results.steps[: index + 1].tolist()
    covered = _titles.steps_covered(results._content.settings, metric, horizons)
    return {name: cell for name, (cell,) in _titles.step_columns([covered]).items()}


def cells(interval: Interval, index: int, digits: int = 3) -> list[str]:
    """Returns a table's cells for one entry: its estimate, and then the two ends."""
    return [_table.number(part[index], digits) for part in interval]


def extended(
    results: Results, values: Mapping[str, np.ndarray], **settings: Unpack[Settings]
) -> Results:
    """The results with more metrics and settings."""
    content = results._content
    return Results(
        content._replace(
            values={**content.values, **values},
            settings={**content.settings, **settings},
        )
    )


def pooled(
    several: Sequence[Results],
    point: dict[str, Any],
    labels: list[dict[str, Any]],
    seed: int,
) -> Results:
    """Returns the runs of all these, one after the other. `labels` tell them apart.

    `seed` is the one that the user gave, from which each of these has derived its own.
    """
    first = several[0]
    settings = first.settings
    del settings["digest"]
    settings.pop("identical_runs", None)
    settings["point"] = point
    settings["averaged_over"] = labels
    settings["seed"] = seed
    settings["seeds"] = [each.settings["seed"] for each in several]
    settings["runs"] = first.runs * len(several)
    causes: dict[str, int] = {}
    for each in reversed(several):
        causes |= each.settings.get("diverged_by", {})
    if causes:
        settings["diverged_by"] = causes
    values = {name: np.concatenate([each[name] for each in several]) for name in first}
    diverged = np.concatenate([each.diverged for each in several])
    models = None if first._models is None else [each.models for each in several]
    return Results(files.Content(first.steps, values, diverged, settings), models)


def shown_horizons(results: Results, brief: bool) -> list[int]:
    """The indices of the horizons for a table: all, or a few ending at the last."""
    count = len(results.steps)
    stride = math.ceil(count / 4) if brief and count > 6 else 1
    return list(range(count - 1, -1, -stride))[::-1]


def subject(settings: Settings) -> list[tuple[str, str]]:
    """The rows of a table that name the problem or the loop."""
    problem = settings["problem"]
    if "kind" in problem:
        return [(problem["kind"], problem["name"])]
    return [("problem", problem["name"]), ("dimension", f"{problem['dimension']:,}")]


def has_identical_runs(results: Results) -> bool:
    """Whether there are several runs, which the engine has proved to be the same."""
    return results.runs > 1 and "identical_runs" in results._content.settings


def divergence_causes(results: Results) -> str:
    """The leaves or metrics that marked runs as diverged, each with its first run."""
    causes = list(results._content.settings.get("diverged_by", {}).items())
    shown = [f"{cause} in run {run:,}" for cause, run in causes[:3]]
    more = f", and {len(causes) - 3} more" if len(causes) > 3 else ""
    return ", ".join(shown) + more


def heading(results: Results, *, alone: bool = True) -> _table.Table:
    """What was run. Unless `alone`, only what the jobs of one call share."""
    settings = results._content.settings
    first = settings["first_run"]
    platform = settings.get("platform", "cpu")
    point = settings.get("point", {}) if alone else {}
    runs = [("runs", f"{results.runs:,}")]
    if alone:
        runs.append(("diverged runs", f"{results.diverged.sum():,}"))
    if settings["problem"].get("kind") == "arrays":
        return _table.Table(columns=("", ""), rows=[*subject(settings), *runs])
    causes = divergence_causes(results)
    pooled_over = settings.get("averaged_over", [{}])[0]
    rows = [
        *subject(settings),
        ("oracle", settings["oracle"]),
        *([("platform", platform)] if platform != "cpu" else []),
        *((name, str(value)) for name, value in point.items()),
        *([("averaged over", ", ".join(pooled_over))] if pooled_over else []),
        ("dtype", settings["dtype"]),
        ("seed", str(settings["seed"])),
        ("steps per run", f"{results.steps[-1]:,}"),
        *([("first run", f"{first:,}")] if first else []),
        *runs,
        *([(DIVERGENCE_CAUSE, causes)] if causes else []),
        *([("note", _IDENTICAL)] if has_identical_runs(results) else []),
    ]
    return _table.Table(columns=("", ""), rows=rows)


def common_heading(several: Iterable[Results]) -> list[Sequence[str]]:
    """The rows of `heading` that all these results share."""
    first, *others = (heading(each, alone=False).rows for each in several)
    return [row for row in first if all(row in rows for rows in others)]
