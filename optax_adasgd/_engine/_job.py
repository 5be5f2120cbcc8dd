"""A job: one point's trace, the runs that are asked of it, and their results so far."""

import functools
import hashlib
import json
import math
import platform
import statistics
import sys
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from optax_adasgd import _validate
from optax_adasgd._engine import _memory, distributed
from optax_adasgd._engine._request import MOST_RUNS, Request
from optax_adasgd._engine._store import Hooks, Store
from optax_adasgd._engine._traced import Scalars, Traced
from optax_adasgd._version import __version__
from optax_adasgd.results import Results
from optax_adasgd.results.files import Content


@functools.cache
def _version(library: str) -> str:
    """Returns the installed version of a library."""
    from importlib import metadata

    return metadata.version(library)


def _source_hash() -> str:
    """Returns a hash of this package's code, which changes between its versions too."""
    digest = hashlib.sha256()
    for path in sorted(Path(__file__).parents[1].rglob("*.py")):
        digest.update(path.read_text("utf-8").encode())
    return digest.hexdigest()[:12]


# Taken on import, since an upgrade may replace the files under a running program.
_SOURCE_HASH = _source_hash()


def versions() -> dict[str, str]:
    """Returns the versions of the libraries that shape a trace."""
    in_use = [name for name in ("flax", "equinox") if name in sys.modules]
    return {
        "optax_adasgd": __version__,
        "source": _SOURCE_HASH,
        "python": platform.python_version(),
        **{
            name: _version(name)
            for name in ("jax", "jaxlib", "optax", "numpy", *in_use)
        },
    }


class Job:
    """The runs of one point, and the results of those that are finished.

    Args:
        traced: What one run does.
        scalars: The scalars of the point's optimizer.
        request: Which runs to make.
        label: More settings for the results, such as a sweep's point.
        hooks: What else to keep of each run.

    Attributes:
        settings: What its results will record, but for the number of runs.
        store: Room for the results of all its runs.
        finished: How many runs the store holds. They are the first ones.
    """

    def __init__(
        self,
        traced: Traced,
        scalars: Scalars,
        request: Request,
        label: Mapping[str, Any],
        hooks: Hooks = Hooks(),  # noqa: B008
    ) -> None:
        self.traced = traced
        self.scalars = scalars
        self.request = request
        self.label = label
        self.hooks = hooks
        self.store = self.empty_store(request.runs)
        self.finished = 0
        self.settings: dict[str, Any] = {
            **traced.metadata,
            "steps": request.steps,
            "seed": request.seed,
            "first_run": request.first_run,
            "digest": traced.digest(scalars),
            **label,
        }
        self._first_request = request.runs
        # For each cause of divergence, the number of the first run that met it.
        self._diverged_by: dict[str, int] = {}

    def empty_store(self, runs: int) -> Store:
        """Returns room for so many of its runs."""
        shape = len(self.traced.columns), runs, len(self.request.horizons)
        return Store.empty(*shape, self.hooks.extra_shapes)

    @property
    def remaining(self) -> range:
        """The numbers of the runs that the job still needs."""
        first = self.request.first_run
        return range(first + self.finished, first + self.request.runs)

    def content(self) -> Content:
        """Returns the finished runs, in the form that a results file holds."""
        store = self.store[: self.finished]
        settings = {
            **self.settings,
            "runs": self.finished,
            "first_request": self._first_request,
            "versions": versions(),
        }
        if self._diverged_by:
            settings["diverged_by"] = dict(self._diverged_by)
        values = dict(zip(self.traced.columns, store.values, strict=True))
        return Content(self.request.horizons, values, store.diverged, settings)

    def results(self) -> Results:
        """Returns the finished runs."""
        return Results(self.content())

    def resume_from(self, stored: Content) -> None:
        """Takes over a checkpoint's runs, as many as it has room for."""
        self._first_request = stored.settings["first_request"]
        self.finished = min(len(stored.diverged), len(self.store))
        taken = self.store[: self.finished]
        taken.causes[stored.diverged[: self.finished]] = -1
        for target, source in zip(taken.values, stored.values.values(), strict=True):
            target[:] = source[: self.finished]
        causes = stored.settings.get("diverged_by", {}).items()
        self._diverged_by = {k: run for k, run in causes if run < self.remaining.start}

    def keep(self, store: Store) -> None:
        """Stores the job's next runs, and notes why any of them diverged."""
        if store.causes.any():
            diverged = np.flatnonzero(store.causes)
            _, firsts = np.unique(store.causes[diverged], return_index=True)
            for index in np.sort(diverged[firsts]).tolist():
                cause = self.traced.causes[store.causes[index] - 1]
                self._diverged_by.setdefault(cause, self.remaining[index])
        self.store[self.finished :].fill(store)
        self.finished += len(store)


def make_jobs(
    traces: Sequence[tuple[Traced, Scalars]],
    labels: Sequence[Mapping[str, Any]],
    requests: Sequence[Request],
    hooks: Hooks,
    sized_by: str,
) -> list[Job]:
    """Returns a job for each point, if the results fit and all processes agree.

    The requests differ only in their steps and horizons. `sized_by` names the caller's
    arguments that can make the results smaller.
    """
    first = requests[0]
    _memory.check_results_fit(
        jobs=len(traces),
        runs=first.runs,
        horizons=math.ceil(statistics.fmean(len(x.horizons) for x in requests)),
        columns=max(len(traced.columns) for traced, _ in traces),
        arguments=sized_by,
    )
    _validate.whole("first_run + runs", first.first_run + first.runs, most=MOST_RUNS)
    try:
        jobs = [
            Job(*trace, request, label, hooks)
            for trace, request, label in zip(traces, requests, labels, strict=True)
        ]
    except MemoryError:  # Under a limit on its address space, which JAX takes much of.
        raise ValueError(
            f"The results would take more memory than is left. Reduce {sized_by}."
        ) from None
    call: dict[str, Any] = {
        "runs": first.runs,
        "seed": first.seed,
        "first_run": first.first_run,
    }
    call["horizons"] = list(dict.fromkeys(tuple(x.horizons.tolist()) for x in requests))
    call["jobs"] = [
        (list(job.traced.columns.items()), job.request.steps, job.settings["digest"])
        for job in jobs
    ]
    call["device_kind"] = jobs[0].settings["device_kind"]
    distributed.check_agreement(json.dumps(call))
    return jobs
