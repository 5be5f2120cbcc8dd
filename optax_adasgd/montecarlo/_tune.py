"""`tune`: the best point of a grid, by successive halving over runs."""

import dataclasses
import functools
import math
import re
import zlib
from collections.abc import Callable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any, Literal, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from optax_adasgd import _engine, _validate, _warn
from optax_adasgd._engine import checkpoints
from optax_adasgd._engine.runs import Metrics, named_metrics, undirected
from optax_adasgd.montecarlo import _arguments, _grid
from optax_adasgd.montecarlo._arguments import Optimizer
from optax_adasgd.montecarlo._grid_points import Arguments, GridPoints, TracedGrid
from optax_adasgd.oracles import Oracle
from optax_adasgd.problems import Loop, Problem
from optax_adasgd.results import (
    Trial,
    Tuned,
    as_losses,
    edge_message,
    files,
    is_same_value,
    point_name,
    pooled,
    standing,
    tie_message,
)

# The first round has this share of the runs, but enough of them to judge by: so many
# beyond the quantile, or so many for a mean.
_FIRST_SHARE = 1 / 16
_LEAST_BEYOND = 2
_LEAST_FOR_A_MEAN = 5


class Round(NamedTuple):
    """A round of halving: so many points get the runs from `first` up to `stop`."""

    points: int
    first: int
    stop: int

    @property
    def work(self) -> int:
        """The number of runs that the round makes."""
        return self.points * (self.stop - self.first)


def plan(points: int, runs: int, statistic: str, q: float) -> list[Round]:
    """Plans the rounds. Each has half the points, and doubles their runs so far."""
    least = round(_LEAST_BEYOND / min(q, 1 - q))
    least = _LEAST_FOR_A_MEAN if statistic == "mean" else least
    rounds = [Round(points, 0, min(runs, max(math.ceil(runs * _FIRST_SHARE), least)))]
    while (last := rounds[-1]).points > 2 and last.stop < runs:
        half = math.ceil(last.points / 2)
        rounds.append(Round(half, last.stop, min(runs, 2 * last.stop)))
    return rounds


def folder_name(runs: range) -> str:
    """Returns the name of the folder that keeps these runs of each point."""
    return f"runs-{runs.start}-{runs.stop}"


def stored_ranges(checkpoint: Path | None) -> list[range]:
    """Returns the ranges of runs for which a checkpoint has a folder."""
    if checkpoint is None:
        return []

    def read() -> list[list[int]]:
        names = (path.name for path in checkpoint.glob("runs-*"))
        matches = (re.fullmatch(r"runs-([0-9]+)-([0-9]+)", name) for name in names)
        return sorted([int(x[1]), int(x[2])] for x in matches if x)

    return [range(*ends) for ends in _engine.distributed.from_leader(read)]


def pieces(wanted: range, stored: Sequence[range]) -> Iterator[tuple[range, range]]:
    """Cuts a round's runs into pieces that each lie in one folder, stored or new.

    An earlier call with another number of runs had other rounds. Its folders serve
    all the same. This yields each piece with the range of its folder.
    """
    while wanted:
        holding = [each for each in stored if wanted.start in each]
        if wanted in stored:
            folder = wanted
        elif holding:
            folder = max(holding, key=lambda each: each.stop)
        else:
            later = (each.start for each in stored if each.start in wanted)
            folder = range(wanted.start, min(later, default=wanted.stop))
        piece = range(wanted.start, min(folder.stop, wanted.stop))
        yield piece, folder
        wanted = wanted[len(piece) :]


# Added to the seed for the runs that choose. No seed in use is that large.
_OTHER_NOISE = 2**96
# The folds' seeds lie multiples of this apart, so that nearby seeds share none.
_SEED_SPACING = 2**20


def _with_own_seed(
    request: _engine.Request, label: Mapping[str, Any]
) -> _engine.Request:
    """Returns the request with the seed of one fold, which `label` names.

    With one seed, similar folds would repeat each other's runs, and an interval from
    the pooled runs would be too narrow. The seed follows from the label and not from
    its place, so a checkpoint stays valid when folds are added.
    """
    text = point_name(dict(sorted(label.items())))  # It is the same for 1 and 1.0.
    offset = zlib.crc32(text.encode()) * _SEED_SPACING
    return dataclasses.replace(request, seed=request.seed + offset)


def _with_reported(metric: Metrics, metrics: Metrics) -> dict[str, Any]:
    """Returns the metric that chooses, and then the others to report, by name."""
    entries = dict(named_metrics(metric))
    for name, entry in named_metrics(metrics):
        first = undirected(entries.setdefault(name, entry))
        second = undirected(entry)
        if type(first) is not type(second) or first != second:
            raise ValueError(
                f"metric and metrics name two things {name!r}. A dict gives each "
                "metric the name you choose."
            )
    return entries


class _Choice:
    """The runs that the points are judged by, which grow round by round.

    Attributes:
        losses: For each point, its metric in each run so far; negated if need be.
        diverged: For each point, whether each of those runs diverged.
        are_alike: Whether all points have given the same runs so far.
    """

    def __init__(
        self,
        traced: TracedGrid,
        requests: Sequence[_engine.Request],
        checkpoint: Path | None,
        trust_checkpoint: bool,
        mean_runs: float,
    ) -> None:
        self._traced = traced
        self._requests = requests
        self._checkpoint = checkpoint
        self._mean_runs = mean_runs
        self._column = _arguments.one_column(traced.first)
        self._trust_checkpoint = trust_checkpoint
        self._stored = stored_ranges(checkpoint)
        self.losses = [np.empty(0)] * len(requests)
        self.diverged = [np.empty(0, bool)] * len(requests)
        self.are_alike = True

    def _request(self, index: int, runs: range) -> _engine.Request:
        """Returns the request for these runs of a point, on noise of their own."""
        request = self._requests[index]
        # A log is judged by its mean over the same steps as in the results.
        count = 2 if self._traced.first.logs else 1
        return dataclasses.replace(
            request,
            runs=len(runs),
            first_run=runs.start,
            seed=request.seed + _OTHER_NOISE,
            horizons=request.horizons[-count:],
        )

    def trial(self, indices: Sequence[int], record: Mapping[str, Any]) -> Trial:
        """Returns the runs of these points together, in the order of their numbers."""
        losses = np.stack([self.losses[index] for index in indices], 1).ravel()
        diverged = np.stack([self.diverged[index] for index in indices], 1).ravel()
        horizons = self._requests[indices[0]].horizons[-2:].tolist()
        return Trial(record, losses, diverged, horizons)

    def add(self, points: Sequence[int], wanted: range, report: _engine.Report) -> None:
        """Makes these runs of the points with these indices."""
        for piece, folder in pieces(wanted, self._stored):
            # A file holds the first runs of its folder's range, and then grows.
            runs = range(folder.start, piece.stop)
            path = self._checkpoint
            found = self._traced.run(
                {index: self._request(index, runs) for index in points},
                path and path / folder_name(folder),
                self._trust_checkpoint,
                _engine.part_of(
                    report, piece.start - wanted.start, len(piece), len(wanted)
                ),
                self._mean_runs,
            )
            self.are_alike &= _arguments.are_all_alike(found)
            for index, results in zip(points, found, strict=True):
                more = as_losses(results, self._column)[-len(piece) :, -1]
                self.losses[index] = np.concatenate([self.losses[index], more])
                flags = results.diverged[-len(piece) :]
                self.diverged[index] = np.concatenate([self.diverged[index], flags])


def _warn_of_the_choice(
    tuned: Tuned, is_infinite: bool, are_alike: bool, idle: Sequence[str]
) -> None:
    """Gives one warning if the choice is doubtful. The `idle` names have had theirs."""

    def differs(point: Mapping[str, Any]) -> bool:
        names = {*point, *tuned.point}.difference(idle)
        return not all(is_same_value(point.get(x), tuned.point.get(x)) for x in names)

    if is_infinite:
        _warn.warn(
            f"Even the best point, {tuned.point}, has an infinite {tuned.statistic}: "
            "too many of its runs diverge or never reach the target. Change the grid."
        )
    elif are_alike:
        _arguments.warn_of_alike("points")
    elif any(map(differs, tuned.ties)):
        _warn.warn(tie_message(tuned))
    elif tuned.edges:
        _warn.warn(edge_message(tuned))


@_engine.distributed.failing_together
@_engine.keeping_interrupts()
def tune(
    problem: Problem | Loop | Callable[..., Problem | Loop],
    make_optimizer: Optimizer | Callable[..., Optimizer],
    oracle: Oracle | Callable[..., Oracle],
    grid: _grid.Grid,
    metric: Metrics,
    *,
    runs: int,
    steps: int | Callable[..., int],
    statistic: Literal["quantile", "mean"] = "quantile",
    q: float = 0.9,
    average_over: str | Sequence[str] | None = None,
    metrics: Metrics = None,
    seed: int = 0,
    record_at: ArrayLike | Callable[..., ArrayLike] | None = None,
    checkpoint: files.PathLike | None = None,
    trust_checkpoint: bool = False,
    keep_models: bool = False,
    progress: _engine.Progress = None,
) -> Tuned:
    """Finds the hyperparameters in a grid with the best quantile or mean of a metric.

    The search uses successive halving, and scores each grid point by the metric after
    the last step. In the first round, each point gets a sixteenth of `runs`, but at
    least 5 runs for the mean, or enough for 2 runs to lie beyond the quantile (20 for
    the 90% quantile), and never more than `runs`. Each further round keeps the better
    half of the points and doubles their runs, until two points are left or each has
    `runs` runs. No run is stopped early, so a point that starts slowly is not at a
    disadvantage.

    The search uses different noise from the runs of `seed`. So the returned results,
    and a `compare` with the same seed, are free of selection bias.

    Each argument that may be a function is called with the hyperparameters that its
    signature names, as in `sweep`.

    Args:
        problem: A `Problem` or a `Loop`, or a function that returns one.
        make_optimizer: An Optax transformation, or a function that returns one, such as
            `adasgd` itself.
        oracle: The source of randomness in the gradients, or a function that returns
            one, such as `oracles.minibatch`.
        grid: A dict from hyperparameter names to lists of values, for all their
            combinations, or a list of dicts, one for each grid point.
        metric: The one metric to choose by: a built-in name such as "final_loss", a
            function of the parameters, or any other form that `simulate` takes.
        runs: The largest number of runs by which a point is scored, and the number of
            runs in the winner's results.
        steps: The number of steps in each run, or a function that returns it.
        statistic: The score of a point, "quantile" or "mean". With only a few runs, use
            the mean.
        q: The level of the quantile. For a metric marked `higher_is_better`, the level
            1 - q is used.
        average_over: One or more names of the grid that are not to be chosen, such as
            a fold or a task. Each setting of the other names gets `runs` runs at each
            of their values, and is scored by all those runs together. Each value has
            noise of its own, which all settings share.
        metrics: Further metrics for the winner's results, such as a loss on test data.
            They do not affect the choice.
        seed: The random seed of the whole call, an integer >= 0.
        record_at: The horizons of the winner's results (the numbers of steps after
            which each run is measured), or a function that returns them. The default is
            that of `sweep`. If `metric` is a log of a `Loop`, points are scored by its
            mean over the steps since the last horizon before `steps`.
        checkpoint: The path of a folder that keeps the runs. A later call reuses them,
            even if the grid has grown or `runs` has changed.
        trust_checkpoint: True to vouch that the checkpoint is this job's, if it cannot
            be proved or tested, as for chaotic training after an upgrade.
        keep_models: True to keep the final models of the winner's runs, as
            `results.models`.
        progress: True for a progress bar on standard error, or a function that is
            called with the fraction of the work done, from 0 to 1. It covers all
            rounds.

    Returns:
        A `Tuned`, with the best `point`, its `optimizer`, its `results`, and the scores
        of all points.

    Raises:
        ValueError: If an argument is invalid, or the grid's names do not match the
            arguments of the functions.

    Warns:
        UserWarning: If the best point is at an edge of the grid or ties with another,
            no point has a finite score, all points give identical runs, or one of the
            hyperparameters has no effect.

    Examples:
        >>> import optax, optax_adasgd as oa
        >>> tuned = oa.tune(
        ...     oa.problems.quadratic([1.0], [1.0]), optax.sgd, oa.oracles.signs(0.1),
        ...     {"learning_rate": [0.01, 0.1, 1.0, 10.0]}, "final_loss",
        ...     runs=100, steps=50,
        ... )
        >>> tuned.point
        {'learning_rate': 0.1}

    References:
        Karnin, Koren and Somekh, "Almost optimal exploration in multi-armed bandits",
        2013.
    """
    runs = _validate.whole("runs", runs)
    q = _validate.probability("q", q)
    if statistic not in ("quantile", "mean"):
        raise ValueError(f"statistic must be 'quantile' or 'mean', got {statistic!r}.")
    _engine.check_progress(progress)
    _validate.flag("keep_models", keep_models)
    path = None if checkpoint is None else files.as_path("checkpoint", checkpoint)
    points = _grid.points_of(grid, plan(1, runs, statistic, q)[0].stop)
    on_grid = GridPoints(
        Arguments(problem, make_optimizer, oracle, steps, record_at),
        points,
        lambda steps, at: _engine.Request.checked(runs, steps, seed, 0, at),
    )
    averaged = _grid.averaged_names(average_over, points)
    labels = [{x: record[x] for x in averaged} for record in on_grid.records]
    requests = on_grid.requests
    if averaged:
        requests = list(map(_with_own_seed, requests, labels))
    # A setting is what gets chosen. Its points differ in the averaged names alone.
    settings = _grid.settings_of(on_grid.records, averaged)
    records = [_grid.without(on_grid.records[own[0]], averaged) for own in settings]
    for own in settings:
        if len({requests[i].horizons.tobytes() for i in own}) > 1:
            raise ValueError("steps and record_at must not depend on average_over.")
    longest = max(len(request.horizons) for request in requests)
    _engine.check_results_fit(jobs=1, runs=runs, horizons=longest, columns=1)
    choosing = functools.partial(_arguments.one_metric, metric=metric)
    reported = None if metrics is None else _with_reported(metric, metrics)
    measuring = functools.partial(_arguments.checked_metrics, metrics=reported)
    traced = on_grid.trace(choosing)
    # A fault in the winner's runs must not wait until the choice is made.
    first = on_grid.trace(measuring, settings[0]) if reported else traced
    if keep_models:
        keep = _engine.Keep.MODELS if path is None else _engine.Keep.STATES
        _engine.check_models_fit([first.traces[i] for i in settings[0]], runs, keep)
    idle = _arguments.warn_of_idle_names(on_grid.records, traced.identities())

    rounds = plan(len(settings), runs, statistic, q)
    total = sum(each.work for each in rounds) + runs
    mean_runs = len(settings[0]) * total / (len(rounds) + 1)
    ranked = list(range(len(settings)))
    done = 0
    with (
        checkpoints.locked(path, is_folder=True),
        _engine.reporting(progress) as report,
    ):
        choice = _Choice(traced, requests, path, trust_checkpoint, mean_runs)
        for each in rounds:
            left = sorted(ranked[: each.points])
            indices = sorted(index for setting in left for index in settings[setting])
            part = _engine.part_of(report, done, each.work, total)
            choice.add(indices, range(each.first, each.stop), part)
            trials = list(map(choice.trial, settings, records))
            ranked = sorted(
                left, key=lambda i: standing(trials[i].losses, statistic, q)
            )
            done += each.work
        best = ranked[0]
        winners = settings[best]
        fresh = {index: requests[index] for index in winners}
        part = _engine.part_of(report, done, runs, total)
        final = fresh, path and path / "chosen", trust_checkpoint, part
        if reported or keep_models:
            resolve = measuring if reported else choosing
            found = on_grid.trace(resolve, winners, keep_models=keep_models).run(*final)
        else:
            found = traced.run(*final, mean_runs)

    results = found[0]
    if averaged:
        own_labels = [labels[index] for index in winners]
        results = pooled(found, records[best], own_labels, on_grid.requests[0].seed)
    tuned = Tuned(
        [_grid.without(points[own[0]], averaged) for own in settings],
        trials,
        best,
        results,
        statistic=statistic,
        q=q,
        # Any fold serves, and the last one's problem may need no further call.
        arguments=on_grid.arguments_at(winners[-1], but_for=averaged),
    )
    is_infinite = standing(trials[best].losses, statistic, q)[0] == np.inf
    _warn_of_the_choice(tuned, is_infinite, choice.are_alike, idle)
    return tuned
