"""A job: one point's trace, the runs that are asked of it, and their results so far."""

import dataclasses
import enum
import functools
import hashlib
import json
import math
import platform
import statistics
import sys
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import ArrayLike, NDArray

from optax_adasgd import _numerics, _validate
from optax_adasgd._engine import _devices, _memory, distributed
from optax_adasgd._engine._packing import is_repeated
from optax_adasgd._engine._sharing import varying_leaves
from optax_adasgd._engine._store import UNKNOWN_CAUSE, Store
from optax_adasgd._engine._tile import Window
from optax_adasgd._engine._traced import Traced, TracedPoint
from optax_adasgd._jaxpr import own_settings
from optax_adasgd._version import __version__
from optax_adasgd.results import Results, first_steps
from optax_adasgd.results.files import Content, Settings

# Steps are counted in 32 bits with a sign, and runs in 32 bits without.
MOST_STEPS = 2_000_000_000
MOST_RUNS = 2**32
# A leaf that all runs share is returned as a view if its copies would take more bytes.
_MOST_BYTES_TO_COPY = 2**24


def listed_steps(record_at: ArrayLike, steps: int) -> NDArray[np.int64]:
    """Returns the distinct entries of `record_at` in increasing order, once checked."""
    if isinstance(record_at, range | set | frozenset):
        # As Python's integers, each takes so many bytes before the first run.
        size = 128 * len(record_at)
        advice = "Record at fewer steps."
        _devices.check_room(
            f"The {len(record_at):,} horizons of record_at", size, advice
        )
        record_at = list(record_at)
    listed = np.unique(_validate.horizons("record_at", record_at))
    if listed[-1] > steps:
        raise ValueError(
            f"record_at must not go past steps={steps}, got {listed[-1]:.0f}."
        )
    return listed.astype(np.int64)


@dataclasses.dataclass(frozen=True)
class Request:
    """The arguments of `simulate` that say which runs to make, once checked.

    Attributes:
        runs: How many runs to make.
        steps: The steps of each run, which are the last horizon.
        seed: The seed of all runs.
        first_run: The number of the first run.
        horizons: The steps after which runs are measured, in increasing order.
        windows: Horizons at which a log's mean does not start after the horizon before,
            each with its first step. Only a job that has taken more steps has any.
    """

    runs: int
    steps: int
    seed: int
    first_run: int
    horizons: NDArray[np.int64]
    windows: Sequence[tuple[int, int]] = ()

    @property
    def first_steps(self) -> dict[int, int]:
        """For each horizon, the first step that a log's mean covers."""
        horizons = self.horizons.tolist()
        firsts = first_steps({"first_steps": list(self.windows)}, horizons)
        return dict(zip(horizons, firsts, strict=True))

    @classmethod
    def checked(
        cls,
        runs: int,
        steps: int,
        seed: int,
        first_run: int,
        record_at: ArrayLike | None,
    ) -> "Request":
        """Checks these arguments of `simulate`."""
        steps = _validate.whole("steps", steps, most=MOST_STEPS)
        if record_at is None:
            ladder = (k * 10**power for power in range(10) for k in (1, 2, 5))
            record_at = [horizon for horizon in ladder if horizon <= steps]
        return cls(
            _validate.whole("runs", runs),
            steps,
            _validate.whole("seed", seed, least=0),
            _validate.whole("first_run", first_run, least=0),
            np.union1d(listed_steps(record_at, steps), steps),
        )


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


class Keep(enum.Enum):
    """What a job keeps of each run, beside its metrics."""

    NOTHING = enum.auto()
    MODELS = enum.auto()
    STATES = enum.auto()  # The whole carry, from which the run can go on.


class _KeptLeaf(NamedTuple):
    """The shape and dtype of a leaf on the host, and whether it differs by run."""

    like: jax.ShapeDtypeStruct
    varies: bool


def _kept_leaves(traced: Traced, keep: Keep) -> list[_KeptLeaf]:
    """Describes the first leaves of a tile's carry, as far as they are to be kept."""
    if keep is Keep.NOTHING:
        return []
    leaves = []
    pairs = zip(
        jax.tree.leaves(traced.carry), varying_leaves(traced).carry, strict=True
    )
    for like, varies in pairs:
        if _numerics.is_key(like):
            like = jax.eval_shape(jax.random.key_data, like)
        leaves.append(_KeptLeaf(like, varies))
    if keep is Keep.MODELS:
        return leaves[: len(jax.tree.leaves(traced.carry.model))]
    window = jax.eval_shape(lambda: Window.empty(len(traced.logs), 1))
    for array in window:
        leaves.append(
            _KeptLeaf(jax.ShapeDtypeStruct(array.shape[:1], array.dtype), True)
        )
    return leaves


def _room_for(leaf: _KeptLeaf, runs: int) -> np.ndarray:
    """Returns zeros for a leaf of so many runs. One that they share is stored once."""
    shape = runs, *leaf.like.shape
    if leaf.varies:
        return np.zeros(shape, leaf.like.dtype)
    one = np.zeros(leaf.like.shape, leaf.like.dtype)
    return np.lib.stride_tricks.as_strided(one, shape, (0, *one.strides))


def _for_users(array: np.ndarray, like: jax.ShapeDtypeStruct) -> Any:
    """Returns a kept leaf as an array of its own, unless it is large and shared."""
    if is_repeated(array):
        is_small = array.nbytes <= _MOST_BYTES_TO_COPY
        array = array.copy() if is_small else np.broadcast_to(array[0], array.shape)
    return _numerics.with_keys(array, like)


class Origin(NamedTuple):
    """The first runs of a job as they were after fewer steps, with their states."""

    step: int
    store: Store


class Job:
    """The runs of one point, and the results of those that are finished.

    Args:
        point: What one run does.
        request: Which runs to make.
        label: More settings for the results, such as a sweep's point.
        keep: What else to keep of each run.

    Attributes:
        request: The runs that it makes. A checkpoint may add horizons to those asked.
        settings: What its results will record, but for the number of runs.
        store: Room for the results of all its runs.
        finished: How many runs the store holds. They are the first ones.
        origin: The states from which its first runs go on, if any do.
        first_request: The runs that its checkpoint was first asked for.
    """

    def __init__(
        self,
        point: TracedPoint,
        request: Request,
        label: Settings,
        keep: Keep = Keep.NOTHING,
    ) -> None:
        self.point = point
        self.traced = point.traced
        self.scalars = point.scalars
        self.label = label
        self.settings: Settings = {
            **point.settings,
            "steps": request.steps,
            "seed": request.seed,
            "first_run": request.first_run,
            **label,
        }
        self.finished = 0
        self.origin: Origin | None = None
        self.first_request = request.runs
        self._asked_horizons = request.horizons
        self._returns_models = keep is not Keep.NOTHING
        # The setting "diverged_by" of the runs that come from a results file.
        self._stored_causes: dict[str, int] = {}
        self.prepare(request, keep)

    def prepare(self, request: Request, keep: Keep) -> None:
        """Sets what it is to make and to keep, before any run is finished."""
        self.request = request
        self.keep = keep
        self._leaves = _kept_leaves(self.traced, keep)
        self.store = self.empty_store(request.runs)

    def empty_store(self, runs: int, *, may_share: bool = True) -> Store:
        """Returns room for so many of its runs, which takes memory only as it fills."""
        shape = len(self.traced.columns), runs, len(self.request.horizons)
        leaves = [x if may_share else x._replace(varies=True) for x in self._leaves]
        return Store(
            np.zeros(shape, jnp.result_type(float)),
            np.zeros(shape[1:], np.int32),
            [_room_for(leaf, runs) for leaf in leaves],
        )

    @property
    def remaining(self) -> range:
        """The numbers of the runs that the job still needs."""
        first = self.request.first_run
        return range(first + self.finished, first + self.request.runs)

    def _diverged_by(self, store: Store) -> dict[str, int]:
        """For each cause of divergence, returns the number of its first run."""
        rows, horizons = store.first_divergences()
        causes, firsts = np.unique(store.causes[rows, horizons], return_index=True)
        found = dict(self._stored_causes)
        for row, cause in sorted(zip(rows[firsts].tolist(), causes, strict=True)):
            if cause != UNKNOWN_CAUSE:
                name = self.traced.causes[cause - 1]
                found.setdefault(name, self.request.first_run + row)
        return found

    def content(self, horizons: NDArray[np.int64] | None = None) -> Content:
        """Returns the finished runs as a file holds them, at these horizons or all."""
        store = self.store[: self.finished]
        settings: Settings = {
            **self.settings,
            "runs": self.finished,
            "first_request": self.first_request,
            "versions": versions(),
        }
        if horizons is None or len(horizons) == len(self.request.horizons):
            horizons = self.request.horizons
            if self.request.windows:
                settings["first_steps"] = list(self.request.windows)
        else:
            store = store.at_horizons(np.isin(self.request.horizons, horizons))
        diverged_by = self._diverged_by(store)
        if diverged_by:
            settings["diverged_by"] = diverged_by
        by_column = store.values_frozen_at_divergence()
        values = dict(zip(self.traced.columns, by_column, strict=True))
        return Content(horizons, values, store.diverged, settings)

    def _models(self) -> Any:
        """Returns the finished runs' models, stacked along each leaf's first axis."""
        likes = jax.tree.leaves(self.traced.carry.model)
        with own_settings():
            leaves = list(map(_for_users, self.store[: self.finished].leaves, likes))
        return self.point.model_from(leaves)

    def results(self) -> Results:
        """Returns the finished runs, at the horizons that were asked for."""
        content = self.content(self._asked_horizons)
        return Results(content, self._models() if self._returns_models else None)

    def resume_from(self, stored: Content) -> None:
        """Takes over a checkpoint's runs, as many as it has room for."""
        self.finished = min(len(stored.diverged), len(self.store))
        taken = self.store[: self.finished]
        last_causes = taken.causes[:, -1]
        last_causes[stored.diverged[: self.finished]] = UNKNOWN_CAUSE
        for target, source in zip(taken.values, stored.values.values(), strict=True):
            target[:] = source[: self.finished]
        causes = stored.settings.get("diverged_by", {}).items()
        self._stored_causes = {k: x for k, x in causes if x < self.remaining.start}

    def receive(self, store: Store) -> None:
        """Stores the job's next runs."""
        self.store[self.finished :].fill(store)
        self.finished += len(store)


def check_models_fit(points: Sequence[TracedPoint], runs: int, keep: Keep) -> None:
    """Refuses to keep more of so many runs of each point than the memory holds."""
    size = 0
    for point in points:
        for like, varies in _kept_leaves(point.traced, keep):
            size += _numerics.nbytes(like) * (runs if varies else 1)
    advice = "Take them in parts, with runs and first_run."
    _devices.check_room(f"The {len(points) * runs:,} models", size, advice)


def make_jobs(
    traces: Sequence[TracedPoint],
    labels: Sequence[Settings],
    requests: Sequence[Request],
    keep: Keep,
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
        columns=max(len(each.traced.columns) for each in traces),
        arguments=sized_by,
    )
    if keep is not Keep.NOTHING:
        check_models_fit(traces, first.runs, keep)
    _validate.whole("first_run + runs", first.first_run + first.runs, most=MOST_RUNS)
    try:
        jobs = [
            Job(trace, request, label, keep)
            for trace, request, label in zip(traces, requests, labels, strict=True)
        ]
    except MemoryError:  # Under a limit on its address space, which JAX takes much of.
        raise ValueError(
            f"The results would take more memory than is left. Reduce {sized_by}."
        ) from None
    call: dict[str, Any] = {
        "runs": first.runs,
        "seed": first.seed,
        "keep": keep.name,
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
