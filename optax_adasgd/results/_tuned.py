"""The outcome of `tune`."""

import math
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple, Self

import numpy as np

from optax_adasgd import _releases, _table
from optax_adasgd.results import (
    _points,
    _results,
    _statistics,
    _titles,
    files,
    intervals,
    means,
)
from optax_adasgd.results._labelled import Labelled, Part
from optax_adasgd.results._results import Results
from optax_adasgd.results._statistics import Sample, quantile_name
from optax_adasgd.results.intervals import Interval

if TYPE_CHECKING:
    import pandas


def standing(losses: np.ndarray, statistic: str, q: float) -> tuple[float, ...]:
    """Returns a point's sort key: its statistic, its share of inf, its finite mean."""
    if statistic == "mean":
        score = float(Sample(losses, False).mean().value)
    else:
        score = intervals.order_statistic(losses, q)
    finite = losses[np.isfinite(losses)].astype(float)
    return score, np.mean(losses == np.inf), (finite / max(1, finite.size)).sum()


class Trial(NamedTuple):
    """The runs by which one point of a grid was judged.

    Attributes:
        record: The point, as files and tables show it.
        losses: The metric in each run; negated if higher is better.
        diverged: For each run, whether it diverged.
        horizons: The point's last two. A file of release 0.4 does not have them.
    """

    record: Mapping[str, Any]
    losses: np.ndarray
    diverged: np.ndarray
    horizons: Sequence[int] | None


class Tuned(Labelled):
    """The outcome of `tune`, with the best grid point and the score of every point.

    A grid point is one combination of hyperparameter values. The best point is chosen
    on tuning runs, and then measured again on fresh runs, whose results are free of
    selection bias. Printing the object shows each point's score and number of tuning
    runs, and then the results of the fresh runs. `to_frame` and `summary` describe the
    tuning runs.

    Attributes:
        point: The best point, as a dict from names to values.
        results: The `Results` of the best point on the fresh runs, as `simulate` would
            return them. The first metric is the one that was tuned.
        points: All points, in the grid's order.
        runs: For each point, the number of its tuning runs.
        statistic: The statistic that ranked the points, "quantile" or "mean".
        scores: An `Interval` with that statistic for each point, from its tuning runs.
            The 95% confidence intervals are not corrected for the selection.
        q: The level of the quantile. If higher is better for the metric, it is 1 minus
            the `q` that was passed to `tune`.
    """

    _KIND = "tuned"

    def __init__(
        self,
        points: Sequence[dict[str, Any]],
        trials: Sequence[Trial],
        best: int,
        results: Results,
        *,
        statistic: str,
        q: float,
        arguments: Mapping[str, Any] | None = None,
    ) -> None:
        self.point = points[best]
        self.points = tuple(points)
        self.results = results
        # The winner's problem, oracle and optimizer, as far as it has one of each.
        self._arguments = arguments
        self.statistic = statistic
        self._trials = trials
        self._best = best
        self._q = q
        self._metric = results.metrics[0]
        self._is_higher_better = self._metric in results.higher_is_better
        self._records = [trial.record for trial in trials]
        losses = [trial.losses for trial in trials]
        self.runs = np.array([len(each) for each in losses])
        self.q = _results.bad_side(results, self._metric, q)
        if statistic == "mean":
            of_losses = [means.mean(each[:, None], 0.95) for each in losses]
        else:
            of_losses = [intervals.quantile(each[:, None], q, 0.95) for each in losses]
        self.scores = self._by_point(of_losses)

    def _argument(self, name: str) -> Any:
        """Returns the winner's problem, oracle or optimizer; None after `load`."""
        if self._arguments is None:
            return None
        if name not in self._arguments:
            names = ", ".join(self.results.settings["averaged_over"][0])
            raise ValueError(
                f"The {name} depends on what was averaged over ({names}), so the best "
                "point has several. Build the one that you want from .point."
            )
        return self._arguments[name]

    @property
    def problem(self) -> Any:
        """The problem or the loop at the best point; None after `load`."""
        return self._argument("problem")

    @property
    def oracle(self) -> Any:
        """The oracle at the best point; None after `load`."""
        return self._argument("oracle")

    @property
    def optimizer(self) -> Any:
        """The optimizer at the best point; None after `load`."""
        return self._argument("optimizer")

    def _by_point(self, of_losses: Sequence[Interval]) -> Interval:
        """Joins an interval for each point's losses into one for the metric."""
        value, lower, upper = np.concatenate(of_losses, axis=1)
        if self._is_higher_better:
            return Interval(-value, -upper, -lower)
        return Interval(value, lower, upper)

    def _steps_covered(self) -> list[dict[str, int]]:
        """Returns the steps that each point's score describes, if they are known."""
        settings = self.results._content.settings
        return [
            _titles.steps_covered(settings, self._metric, trial.horizons)
            for trial in self._trials
            if trial.horizons
        ]

    def _tied(self) -> list[int]:
        """Returns the indices of the points that equal the best on their runs."""
        best = self._trials[self._best].losses
        rule = self.statistic, self._q
        return [
            index
            for index, (_, losses, _, _) in enumerate(self._trials)
            if index != self._best
            and standing(losses, *rule) == standing(best[: len(losses)], *rule)
        ]

    @property
    def ties(self) -> tuple[dict[str, Any], ...]:
        """The other points that tie exactly with the best, in the grid's order."""
        return tuple(self.points[index] for index in self._tied())

    @property
    def edges(self) -> dict[str, str]:
        """The hyperparameters whose best value lies at an edge of the grid.

        The dict maps each such name to "lowest" or "highest". A better value may lie
        beyond that edge. A best value of 0 does not count as an edge, and neither does
        a value that ties with another.
        """
        edges = {}
        ties = self.ties
        for name, best in self.point.items():
            values = [point[name] for point in self.points if name in point]
            if not all(type(x) in (int, float) for x in values) or len(set(values)) < 2:
                continue
            is_decided = all(point.get(name) == best for point in ties)
            is_at_an_end = best in (min(values), max(values))
            if is_decided and is_at_an_end and 0 < abs(best) < math.inf:
                edges[name] = "lowest" if best == min(values) else "highest"
        return edges

    def _parts(self) -> list[Part]:
        parts: list[Part] = []
        settings = self.results._content.settings
        for record, losses, diverged, horizons in self._trials:
            horizons = horizons or [0]
            first_step = _titles.first_steps({}, horizons)[-1]
            own: files.Settings = {
                **settings,
                "first_steps": [(horizons[-1], first_step)],
            }
            values = -losses if self._is_higher_better else losses
            columns = {self._metric: values[:, None]}
            content = files.Content(np.array(horizons[-1:]), columns, diverged, own)
            parts.append((record, content))
        return parts

    def _with_known_steps(self, frame: "pandas.DataFrame") -> "pandas.DataFrame":
        """Drops a frame's steps if the file did not have them."""
        unknown = [] if self._steps_covered() else ["step", "first_step"]
        return frame.drop(columns=unknown, errors="ignore")

    def to_frame(self) -> "pandas.DataFrame":
        """As `Sweep.to_frame`, for the runs by which each point was judged."""
        return self._with_known_steps(super().to_frame())

    def summary(self) -> "pandas.DataFrame":
        """As `Sweep.summary`, for the runs by which each point was judged.

        A last column, `best`, marks the chosen point. That point's figures are
        optimistic here, because it was selected on these runs. Report those of
        `results.summary()` instead.
        """
        frame = self._with_known_steps(super().summary())
        frame["best"] = frame.index == self._best
        return frame

    def _packed(self) -> tuple[files.Header, files.Arrays]:
        results, arrays = files.pack(self.results._content)
        records, losses, diverged, horizons = zip(*self._trials, strict=True)
        header = {
            "points": records,
            "best": self._best,
            "statistic": self.statistic,
            "q": self._q,
            "runs": self.runs.tolist(),
            "diverged": [int(each.sum()) for each in diverged],
            "horizons": horizons,
            "results": results,
        }
        arrays["losses"] = np.concatenate(losses)
        arrays["diverged_in_tuning"] = np.concatenate(diverged)
        return header, arrays

    @classmethod
    def _unpacked(cls, header: files.Header, arrays: files.Arrays) -> Self:
        points = header["points"]
        if sum(header["runs"]) != len(arrays["losses"]):
            raise ValueError("its arrays and its header disagree")
        ends = np.cumsum(header["runs"])[:-1]
        losses = np.split(arrays["losses"], ends)
        diverged = np.split(_releases.diverged_in_tuning(header, arrays), ends)
        horizons = header.get("horizons") or [None] * len(points)
        fields = zip(points, losses, diverged, horizons, strict=True)
        return cls(
            list(map(dict, points)),
            [Trial(*each) for each in fields],
            header["best"],
            Results(files.unpack(header["results"], arrays)),
            statistic=header["statistic"],
            q=header["q"],
        )

    def _choice(self) -> _table.Table:
        """Returns the table of the points, with their scores."""
        names = _points.names_in(self._records)
        score = score_name(self)
        marks = dict.fromkeys(self._tied(), "tie") | {self._best: "best"}
        label = _titles.metric_label(self.results._content.settings, self._metric)
        title = f"{label} at the last horizon"
        covered = self._steps_covered()
        steps: dict[str, list[str]] = {}
        if any(each != covered[0] for each in covered):
            steps = _titles.step_columns(covered)
        elif covered:
            title = _results.last_horizon_title([self.results], self._metric)
        rows = []
        for index, record in enumerate(self._records):
            own = Interval(*(part[index] for part in self.scores))
            is_closed = np.isfinite(own[1:]).all()
            rows.append(
                [
                    *_points.point_cells(record, names),
                    *(column[index] for column in steps.values()),
                    f"{self.runs[index]:,}",
                    _table.number(float(own.value)),
                    *(_statistics.ends(own) if is_closed else ("", "")),
                    marks.get(index, ""),
                ]
            )
        legend = f"lower, upper: a 95% confidence interval for the {score}, if finite."
        if self.statistic != "mean" and intervals.shortfall(
            int(self.runs.max()), self._q, 0.95
        ):
            legend += ' With so few runs, statistic="mean" is more reliable.'
        notes = [
            legend,
            f"Tuning took {self.runs.sum():,} runs.",
            *([tie_message(self)] if len(marks) > 1 else []),
            *([edge_message(self)] if self.edges else []),
        ]
        columns = *names, *steps, "runs", score, *_statistics.ENDS, ""
        return _table.Table(f"{title}, on the tuning runs", columns, rows, notes)

    def _fresh(self) -> _table.Table:
        """Returns the table of the best point's metrics on its fresh runs."""
        results = self.results
        tail = _statistics.shown_tail(self.results.runs)
        samples = {metric: _results.sample_of(results, metric) for metric in results}
        rows = [[metric, *sample.cells(tail)] for metric, sample in samples.items()]
        columns = samples[self._metric].columns(tail)
        if tail and len({sample.worst for sample in samples.values()}) > 1:
            columns[-3] = f"quantile of the worst {1 - tail:.0%}"
        title = (
            f"The best point {_titles.after(results.steps[-1])}, on "
            f"{results.runs:,} fresh runs"
        )
        notes = [_statistics.legend(tail)]
        logs = results.settings.get("logs")
        if logs:
            names = (_results.last_horizon_title([results], name) for name in logs)
            notes.append(f"Logs: {'; '.join(names)}.")
        return _table.Table(title, ["metric", *columns], rows, notes)

    def _tables(self, *, brief: bool) -> list[_table.Table]:
        return [self._choice(), self._fresh(), _results.heading(self.results)]


def records_of(tuned: Tuned) -> Sequence[Mapping[str, Any]]:
    """Returns a tuning's points as tables and plots show them."""
    return tuned._records


def score_name(tuned: Tuned) -> str:
    """Returns what tables and plots call the statistic that chose the best point."""
    return "mean" if tuned.statistic == "mean" else quantile_name(tuned.q)


def tie_message(tuned: Tuned) -> str:
    """Returns the sentence that names the points that tie with the best."""
    best = _points.point_name(tuned._records[tuned._best])
    others = _points.some_points([tuned._records[index] for index in tuned._tied()])
    return (
        f"The best point, {best}, ties exactly with {others}. It was chosen because it "
        "comes first in the grid."
    )


def edge_message(tuned: Tuned) -> str:
    """Returns the sentence that says where the best point is at an edge."""
    edges = " and ".join(
        f"{name} = {tuned.point[name]:g} is its {side}"
        for name, side in tuned.edges.items()
    )
    return f"The best point is at an edge of the grid: {edges}. Extend the grid there."
