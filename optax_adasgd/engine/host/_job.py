"""One job, from its checked arguments to its results."""

import dataclasses
import functools
import json
import math
import platform
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import ArrayLike, NDArray

from optax_adasgd import _validate, problems
from optax_adasgd._version import __version__
from optax_adasgd.engine.host import _hosts, _program, _tiling
from optax_adasgd.engine.host._checkpoint import Checkpoint
from optax_adasgd.engine.host._progress import Report
from optax_adasgd.engine.host._runner import Runner, Store
from optax_adasgd.engine.traced import _trajectory
from optax_adasgd.engine.traced._trajectory import Shared, Trajectory
from optax_adasgd.results import Results
from optax_adasgd.results.files import Content

# Steps are counted in 32 bits with a sign, and runs in 32 bits without.
_MOST_STEPS, _MOST_RUNS = 2_000_000_000, 2**32


@dataclasses.dataclass(frozen=True)
class Extent:
    """Which runs to make, and where to measure them."""

    runs: int
    steps: int
    seed: int
    first_run: int
    horizons: NDArray[np.int64]

    @classmethod
    def checked(
        cls,
        runs: int,
        steps: int,
        seed: int,
        first_run: int,
        record_at: ArrayLike | None,
    ) -> "Extent":
        """Checks these arguments of `simulate`."""
        steps = _validate.whole("steps", steps, most=_MOST_STEPS)
        if record_at is None:
            ladder = (k * 10**power for power in range(10) for k in (1, 2, 5))
            record_at = [*(horizon for horizon in ladder if horizon < steps), steps]
        elif isinstance(record_at, range | set | frozenset):
            record_at = list(record_at)
        horizons = np.unique(_validate.horizons("record_at", record_at))
        if horizons[-1] > steps:
            raise ValueError(
                f"record_at must not go past steps={steps}, got {horizons[-1]:.0f}."
            )
        return cls(
            _validate.whole("runs", runs),
            steps,
            _validate.whole("seed", seed, least=0),
            _validate.whole("first_run", first_run, least=0),
            horizons.astype(np.int64),
        )


@functools.cache
def _versions() -> dict[str, str]:
    from importlib import metadata

    names = ("jax", "jaxlib", "optax", "numpy")
    return {
        "optax_adasgd": __version__,
        "python": platform.python_version(),
        **{name: metadata.version(name) for name in names},
    }


def _label(oracle: object) -> str:
    """The oracle's repr, unless that holds an address and so differs on every day."""
    text = repr(oracle)
    return type(oracle).__name__ if " at 0x" in text else text


class Job:
    """A trajectory and an extent. Making one traces it, but compiles nothing.

    Args:
        trajectory: What one run does.
        extent: Which runs to make.
        traced: The numbers that a sweep passes to its optimizer at run time.
        point: A sweep's point, for the record.
        points: How many such jobs' results must fit in memory together.
    """

    def __init__(
        self,
        trajectory: Trajectory,
        extent: Extent,
        traced: Mapping[str, float] | None = None,
        point: Mapping[str, Any] | None = None,
        points: int = 1,
    ) -> None:
        self._extent = extent
        self._shared = Shared(_trajectory.seed_words(extent.seed), dict(traced or {}))
        # The engine has a mesh of its own, whatever mesh the caller has set.
        with jax.set_mesh(None):
            self._compiler = _program.compiler(trajectory, self._shared.point)
        self._columns = self._compiler.outline.columns
        dtype, horizons = jnp.result_type(float), len(extent.horizons)
        _tiling.check_results_fit(
            points=points,
            runs=extent.runs,
            horizons=horizons,
            columns=len(self._columns),
            itemsize=dtype.itemsize,
        )
        _validate.whole(
            "first_run + runs", extent.first_run + extent.runs, most=_MOST_RUNS
        )
        self._store = Store.empty(len(self._columns), extent.runs, horizons, dtype)
        dtypes = {
            x.dtype.name for x in jax.tree.leaves(self._compiler.outline.carry.params)
        }
        self._settings: dict[str, Any] = {
            "problem": problems.describe(trajectory.problem),
            "oracle": _label(trajectory.oracle),
            "steps": extent.steps,
            "seed": extent.seed,
            "first_run": extent.first_run,
            "dtype": " and ".join(sorted(dtypes)),
            "stream": _trajectory.STREAM,
            **({} if point is None else {"point": dict(point)}),
        }
        self._first_request = extent.runs
        self._checkpoint: Checkpoint | None = None
        self._stored: Content | None = None

    def _content(self, store: Store) -> Content:
        settings = {
            **self._settings,
            "runs": len(store),
            "first_request": self._first_request,
            "versions": _versions(),
        }
        values = dict(zip(self._columns, store.values, strict=True))
        return Content(self._extent.horizons, values, store.diverged, settings)

    def _runner(self, runs: int) -> tuple[Runner, int]:
        """The runner that a request for `runs` runs gets, and its runs per call."""
        program = self._compiler.program(math.ceil(runs / jax.process_count()))
        return Runner(program, self._shared, self._extent.horizons), program.runs

    def prepare(self, checkpoint: Path | None) -> None:
        """Makes every check that needs no compilation."""
        shape = [self._extent.runs, self._extent.horizons.tolist(), self._columns]
        problem = self._settings["problem"]["name"]
        _hosts.check_agreement(
            json.dumps([{**self._settings, "problem": problem}, shape])
        )
        if checkpoint is not None:
            self._checkpoint = Checkpoint(checkpoint)
            self._stored = self._checkpoint.open(self._content(self._store))

    def _resume(self) -> int:
        """Takes over the checkpoint's runs, and returns how many that is."""
        stored, self._stored = self._stored, None
        if stored is None or self._checkpoint is None:
            return 0
        # The tile that made the first runs makes them again, so that even a chaotic
        # run, which would magnify another tile's rounding, comes out the same.
        self._first_request = stored.settings["first_request"]
        runner, tile = self._runner(self._first_request)
        again = self._store.like(min(tile, len(stored.diverged)))
        runner.run_here(self._extent.first_run, again, lambda *_: None)
        self._checkpoint.compare(stored, self._content(again))

        taken = self._store[: len(stored.diverged)]
        taken.diverged[:] = stored.diverged[: len(taken)]
        for target, source in zip(taken.values, stored.values.values(), strict=True):
            target[:] = source[: len(taken)]
        return len(taken)

    def run(self, report: Report) -> Results:
        """Makes the runs that the checkpoint does not hold yet."""
        with jax.set_mesh(None):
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

        try:
            if resumed < extent.runs:
                runner, _ = self._runner(extent.runs)
                runner.run(extent.first_run + resumed, store[resumed:], tick)
        finally:
            save(now=True)
        report(1.0)
        return Results(self._content(store))
