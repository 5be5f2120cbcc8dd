"""One job, from its plan to its results."""

import functools
import json
import math
import platform
import sys
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp

from optax_adasgd import _validate, tracing
from optax_adasgd._version import __version__
from optax_adasgd.engine.host import _hosts, _plan, _tiling
from optax_adasgd.engine.host._checkpoint import Checkpoint
from optax_adasgd.engine.host._extent import MOST_RUNS, Extent
from optax_adasgd.engine.host._progress import Progress, Report, part_of, reporting
from optax_adasgd.engine.host._runner import Runner, RunsFailedError, Store
from optax_adasgd.results import Results
from optax_adasgd.results.files import Content


@functools.cache
def _version(library: str) -> str:
    from importlib import metadata

    return metadata.version(library)


def versions() -> dict[str, str]:
    """The versions of the libraries that shape a trace."""
    in_use = [name for name in ("flax", "equinox") if name in sys.modules]
    return {
        "optax_adasgd": __version__,
        "python": platform.python_version(),
        **{
            name: _version(name)
            for name in ("jax", "jaxlib", "optax", "numpy", *in_use)
        },
    }


class Job:
    """A plan and an extent. Making one compiles nothing.

    Args:
        plan: What one run does.
        extent: Which runs to make.
        traced: The numbers that a sweep passes to its optimizer at run time.
        record: More settings for the results, such as a sweep's point.
        jobs: How many such jobs' results must fit in memory together.
        sized_by: The caller's arguments that can make them smaller.

    Attributes:
        settings: What its results will record, but for the number of runs.
    """

    def __init__(
        self,
        plan: _plan.Plan,
        extent: Extent,
        traced: Mapping[str, float] | None = None,
        record: Mapping[str, Any] | None = None,
        jobs: int = 1,
        sized_by: str = "runs, record_at or metrics",
    ) -> None:
        self._plan, self._extent = plan, extent
        self._shared = _plan.shared_values(extent.seed, traced or {})
        columns, horizons = len(plan.outline.columns), len(extent.horizons)
        dtype = jnp.result_type(float)
        _tiling.check_results_fit(
            jobs=jobs,
            runs=extent.runs,
            horizons=horizons,
            columns=columns,
            itemsize=dtype.itemsize,
            arguments=sized_by,
        )
        last = extent.first_run + extent.runs
        _validate.whole("first_run + runs", last, most=MOST_RUNS)
        self._store = Store.empty(columns, extent.runs, horizons, dtype)
        self.settings: dict[str, Any] = {
            **plan.description,
            "steps": extent.steps,
            "seed": extent.seed,
            "first_run": extent.first_run,
            "digest": plan.digest(traced or {}),
            **(record or {}),
        }
        self._first_request = extent.runs
        self._checkpoint: Checkpoint | None = None

    def _content(self, store: Store) -> Content:
        settings = {
            **self.settings,
            "runs": len(store),
            "first_request": self._first_request,
            "versions": versions(),
        }
        values = dict(zip(self._plan.outline.columns, store.values, strict=True))
        return Content(self._extent.horizons, values, store.diverged, settings)

    def _runner(self, request: int, todo: int, disturbance: int = 0) -> Runner:
        """A runner for `todo` runs, with the tile of a request for `request` runs."""
        tiling = self._plan.tiling(math.ceil(request / jax.process_count()))
        workers = self._plan.workers(
            tiling, self._shared, math.ceil(todo / tiling.runs)
        )
        return Runner(workers, tiling.runs, self._extent.horizons, disturbance)

    def prepare(self, checkpoint: Path | None) -> None:
        """Makes every check that needs no compilation."""
        call = {
            **vars(self._extent),
            "horizons": self._extent.horizons.tolist(),
            "metrics": self._plan.outline.columns,
            "digest": self.settings["digest"],
        }
        _hosts.check_agreement(json.dumps(call))
        if checkpoint is not None:
            complete = self._plan.signature.complete
            job = self._content(self._store)
            self._checkpoint = Checkpoint(checkpoint, job, trust_digest=complete)

    def _make_again(
        self, indices: Sequence[int], request: int, disturbance: int
    ) -> Content:
        again = self._store.like(len(indices))
        numbers = [self._extent.first_run + index for index in indices]
        runner = self._runner(request, len(again), disturbance)
        runner.run_here(numbers, again, lambda *_: None)
        return self._content(again)

    def _resume(self) -> int:
        """Takes over the checkpoint's runs, and returns how many that is."""
        checkpoint = self._checkpoint
        stored = None if checkpoint is None else checkpoint.take(self._make_again)
        if stored is None:
            return 0
        self._first_request = stored.settings["first_request"]
        taken = self._store[: len(stored.diverged)]
        taken.diverged[:] = stored.diverged[: len(taken)]
        for target, source in zip(taken.values, stored.values.values(), strict=True):
            target[:] = source[: len(taken)]
        return len(taken)

    def run(self, report: Report) -> Results:
        """Makes the runs that the checkpoint does not hold yet."""
        with tracing.own_settings():
            return self._run(report)

    def _run(self, report: Report) -> Results:
        extent, store = self._extent, self._store
        resumed = finished = self._resume()

        def save(*, now: bool) -> None:
            if self._checkpoint is not None:
                self._checkpoint.save(
                    finished, lambda n: self._content(store[:n]), now=now
                )

        def tick(stored: int, progress: float) -> None:
            nonlocal finished
            finished = resumed + stored
            save(now=False)
            report((resumed + progress) / extent.runs)

        todo = range(extent.first_run + resumed, extent.first_run + extent.runs)
        try:
            if todo:
                self._runner(extent.runs, len(todo)).run(todo, store[resumed:], tick)
        except RunsFailedError as error:
            error.results = (
                Results(self._content(store[:finished])) if finished else None
            )
            raise
        finally:
            save(now=True)
        report(1.0)
        return Results(self._content(store))


def run_all(
    jobs: Sequence[Job], checkpoints: Sequence[Path | None], progress: Progress
) -> list[Results]:
    """Checks every job, and then runs one after the other."""
    for job, checkpoint in zip(jobs, checkpoints, strict=True):
        job.prepare(checkpoint)
    with reporting(progress) as report:
        return [job.run(part_of(report, i, len(jobs))) for i, job in enumerate(jobs)]
