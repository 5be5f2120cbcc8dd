"""The one way from a verb's arguments to its runs: trace, fit and run."""

import functools
import itertools
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import NamedTuple

from optax_adasgd import _engine, _validate
from optax_adasgd._engine import checkpoints
from optax_adasgd._jaxpr import own_settings
from optax_adasgd.montecarlo import _arguments
from optax_adasgd.results.files import Settings


class Points(NamedTuple):
    """The settings that one call of a verb runs: one for `simulate`, many for `sweep`.

    Attributes:
        trace: Returns the points after tracing, the same ones at each call.
        labels: For each point, the settings that name it in its results.
        gets_keys: Whether the user's functions get keys, so that runs should differ.
    """

    trace: Callable[[], list[_engine.TracedPoint]]
    labels: Sequence[Settings]
    gets_keys: bool

    @classmethod
    def of(
        cls,
        points: Sequence[_engine.Point],
        labels: Sequence[Settings] = (),
        *,
        gets_keys: bool = False,
    ) -> "Points":
        """Returns these points, which are traced on first use."""
        labels = labels or [{}] * len(points)
        trace = functools.partial(_engine.trace_all, points)
        return cls(functools.cache(trace), labels, gets_keys)


def drive(
    points: Points,
    request: _engine.Request | Sequence[_engine.Request],
    *,
    chosen: Sequence[int] | None = None,
    mean_runs: float | None = None,
    checkpoint: Sequence[Path] | checkpoints.Folder | None = None,
    trust_checkpoint: bool = False,
    progress: _engine.Progress = None,
    keep_models: bool = False,
    sized_by: str = "runs, record_at or metrics",
) -> list[_engine.Job]:
    """Makes the requested runs of each point, and returns the finished jobs.

    `simulate`, `compare`, `sweep`, `tune`, `ensemble` and the checks are calls of this.
    The other verbs make no table of runs, and stop or turn off on the way: `replay`
    after phase 1, `dry_run` after phase 2, and `rare_tail` and `audit` give the
    executables of phase 2 work of their own.

    Args:
        points: What to run.
        request: Which runs to make: one request for all points, or one for each.
        chosen: The indices of the points to run; by default all.
        mean_runs: If the points are driven several times, the mean number of runs in
            a call. All those calls then use the same compiled tiles.
        checkpoint: A file for each point, or a folder for all.
        trust_checkpoint: As for `simulate`.
        progress: As for `simulate`.
        keep_models: As for `simulate`.
        sized_by: The arguments to name in the error if the results exceed the memory.
    """
    _validate.flag("trust_checkpoint", trust_checkpoint)
    keep = _engine.Keep.NOTHING
    if _validate.flag("keep_models", keep_models):
        is_saved = checkpoint is not None
        keep = _engine.Keep.STATES if is_saved else _engine.Keep.MODELS
    # 1. Trace each point to graphs. All that needs no compiler is checked here.
    traces = points.trace()
    labels = points.labels
    if chosen is not None:
        traces = [traces[i] for i in chosen]
        labels = [labels[i] for i in chosen]
    requests = (
        [request] * len(traces) if isinstance(request, _engine.Request) else request
    )
    jobs = _engine.make_jobs(traces, labels, requests, keep, sized_by)
    if points.gets_keys:
        _arguments.warn_of_identical_runs(jobs)

    with (
        checkpoints.opened(checkpoint, jobs) as files,
        _engine.reporting(progress) as report,
        own_settings(),
    ):
        if mean_runs is None:
            groups = _engine.schedule(jobs)
        else:
            groups = _engine.schedule_one_of_several(jobs, points.trace(), mean_runs)
        done = 0
        # The jobs of a group share their tiles. Groups with one trace are neighbours.
        for group, after in itertools.zip_longest(groups, groups[1:]):
            traced = group.jobs[0].traced
            saving = files.resume(group.jobs, trust_checkpoint) if files else None
            part = _engine.part_of(report, done, len(group.jobs), len(jobs))
            queue = _engine.queue_of(group)
            if queue:
                # 2. Fit a tile to the devices, and compile it.
                runs = _engine.runs_to_fit(
                    group, queue, saving.saved if saving else None
                )
                executables = _engine.fit(
                    traced, runs, varying=group.varying, points=group.points
                )
                # 3. Run the tiles, and save the runs on the way.
                _engine.run_all(
                    group.jobs,
                    queue,
                    executables,
                    sized_for=runs,
                    saving=saving,
                    report=part,
                )
            part(1.0)
            done += len(group.jobs)
            if mean_runs is None and after and after.jobs[0].traced is not traced:
                traced.forget_derived()  # Or a sweep would keep a program per problem.
    return jobs
