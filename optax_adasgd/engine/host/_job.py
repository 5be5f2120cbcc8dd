"""One job, from its plan to its results."""

import functools
import json
import platform
import sys
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import jax.numpy as jnp
import numpy as np

from optax_adasgd import _validate
from optax_adasgd._version import __version__
from optax_adasgd.engine.host import _hosts, _memory, _plan
from optax_adasgd.engine.host._checkpoint import Checkpoint
from optax_adasgd.engine.host._extent import MOST_RUNS, Extent
from optax_adasgd.engine.host._lanes import Lanes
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
        numbers: Those of its optimizer; by default the plan's own.
        record: More settings for the results, such as a sweep's point.
        jobs: How many such jobs' results must fit in memory together.
        sized_by: The caller's arguments that can make them smaller.

    Attributes:
        settings: What its results will record, but for the number of runs.
        finished: How many of its runs it holds.
    """

    def __init__(
        self,
        plan: _plan.Plan,
        extent: Extent,
        numbers: _plan.Numbers | None = None,
        record: Mapping[str, Any] | None = None,
        jobs: int = 1,
        sized_by: str = "runs, record_at or metrics",
    ) -> None:
        self.plan, self.extent, self.finished = plan, extent, 0
        self.numbers = plan.numbers if numbers is None else numbers
        self._record = record or {}
        columns, horizons = len(plan.outline.columns), len(extent.horizons)
        dtype = jnp.result_type(float)
        _memory.check_results_fit(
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
            "digest": plan.digest(self.numbers),
            **self._record,
        }
        self._first_request = extent.runs
        self._checkpoint: Checkpoint | None = None
        # For each cause of divergence, the number of the first run that met it.
        self._diverged_by: dict[str, int] = {}

    def _content(self, store: Store) -> Content:
        settings = {
            **self.settings,
            "runs": len(store),
            "first_request": self._first_request,
            "versions": versions(),
        }
        if self._diverged_by:
            settings["diverged_by"] = dict(self._diverged_by)
        values = dict(zip(self.plan.outline.columns, store.values, strict=True))
        return Content(self.extent.horizons, values, store.diverged, settings)

    def prepare(self, checkpoint: Path | None) -> None:
        """Makes every check that needs no compilation."""
        call = {
            **vars(self.extent),
            "horizons": self.extent.horizons.tolist(),
            "metrics": list(self.plan.outline.columns.items()),
            "digest": self.settings["digest"],
            "platform": self.settings["platform"],
        }
        _hosts.check_agreement(json.dumps(call))
        if checkpoint is not None:
            complete = self.plan.signature.complete
            job = self._content(self._store)
            self._checkpoint = Checkpoint(checkpoint, job, trust_digest=complete)

    def _make_again(
        self, indices: Sequence[int], request: int, disturbance: int
    ) -> Content:
        runs = [self.extent.first_run + index for index in indices]
        lanes = Lanes([self.numbers], [runs])
        runner = Runner(self.plan, request, self.extent, lanes, disturbance)
        return self._content(runner.collect(range(len(runs)), len(runs)))

    def resume(self) -> None:
        """Takes over the checkpoint's runs."""
        checkpoint = self._checkpoint
        stored = None if checkpoint is None else checkpoint.take(self._make_again)
        if stored is not None:
            self._first_request = stored.settings["first_request"]
            self.finished = min(len(stored.diverged), len(self._store))
            taken = self._store[: self.finished]
            taken.causes[stored.diverged[: self.finished]] = -1
            self._diverged_by = {
                cause: run
                for cause, run in stored.settings.get("diverged_by", {}).items()
                if run < self.extent.first_run + self.finished
            }
            for target, source in zip(
                taken.values, stored.values.values(), strict=True
            ):
                target[:] = source[: self.finished]

    def keep(self, store: Store) -> None:
        """Takes its next runs."""
        self._store[self.finished :].fill(store)
        diverged = np.flatnonzero(store.causes)
        _, firsts = np.unique(store.causes[diverged], return_index=True)
        for index in np.sort(diverged[firsts]).tolist():
            cause = self.plan.outline.causes[store.causes[index] - 1]
            run = self.extent.first_run + self.finished + index
            self._diverged_by.setdefault(cause, run)
        self.finished += len(store)

    def save(self, *, now: bool) -> None:
        """Writes the checkpoint, if there is news and a save is due."""
        if self._checkpoint is not None:
            self._checkpoint.save(
                self.finished, lambda runs: self._content(self._store[:runs]), now=now
            )

    def results(self) -> Results:
        """Those of the runs that it holds."""
        return Results(self._content(self._store[: self.finished]))

    def explain(self, error: RunsFailedError) -> None:
        """Adds to the error of its runs which job this is, and what it holds."""
        error.where = "".join(f" for the {k} {v!r}" for k, v in self._record.items())
        error.results = self.results() if self.finished else None
