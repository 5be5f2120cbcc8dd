"""A traced trajectory with its arrays: what identifies a job, and what runs it."""

import dataclasses
import functools
import hashlib
import json
import math
import threading
from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from typing import Any, NamedTuple, TypeAlias, TypeVar

import jax
import numpy as np

from optax_adasgd import _numerics, _validate, _warn
from optax_adasgd.engine.host import _memory, _tiling
from optax_adasgd.engine.host._program import Program
from optax_adasgd.engine.traced import _dependence, _keys, _outline
from optax_adasgd.engine.traced._outline import Stages
from optax_adasgd.engine.traced._run import Carry, Run, Shared
from optax_adasgd.engine.traced._tile import Leaves, Tile, Tiling
from optax_adasgd.graph import (
    ConstantPool,
    Graph,
    Scalar,
    cached_program,
    local_devices,
    new_moment,
    own_settings,
    signature_of,
    trace_now,
    watching_global_generators,
)

_T = TypeVar("_T")

# A graph's place among the stages, and a constant's among those of the graph.
Place: TypeAlias = tuple[int, int]
# The values of an optimizer's numbers.
Numbers: TypeAlias = Mapping[Place, Any]


def shared_values(seed: int) -> Shared:
    """The `Shared` of a job."""
    return Shared(_keys.seed_words(seed))


def own_carry(trajectory: Run, outline: _outline.Outline) -> Carry:
    """`outline.carry`, but with the optimizer itself wherever a loop's state has it."""
    start = trace_now(trajectory.start, shared_values(0), outline.run)
    carry: Carry = start.structure.unflatten(jax.tree.leaves(outline.carry))
    return carry


def _check_width(aval: Any) -> None:
    if jax.dtypes.canonicalize_dtype(aval.dtype) != aval.dtype:
        raise ValueError(
            f"A function of this job reads or keeps a {aval.dtype} array of shape "
            f"{aval.shape} within jax.enable_x64(True), but the job runs without x64. "
            "Put the whole call within jax.enable_x64(True), or use 32-bit arrays."
        )


def _kept(graph: Graph, pool: ConstantPool) -> Graph:
    if any(map(_validate.is_traced, graph.constants)):
        raise ValueError(
            "A function of this job reads an array that is being traced, or was. Call "
            "no job under jit, and let init leave no array outside the state's leaves, "
            "as in a closure, a global or a static field."
        )
    for var in graph.inputs:
        if not _numerics.is_key(var.aval) and hasattr(var.aval, "dtype"):
            _check_width(var.aval)
    return dataclasses.replace(graph, constants=tuple(map(pool.keep, graph.constants)))


class _Trace:
    """Graphs whose constants have been kept, and what identifies them."""

    def __init__(self, graphs: Iterable[Graph], pool: ConstantPool) -> None:
        with own_settings():
            self.graphs = [_kept(graph, pool) for graph in graphs]
        self.signature = signature_of(self.graphs)
        constants = {
            (stage, index): constant
            for stage, graph in enumerate(self.graphs)
            for index, constant in enumerate(graph.constants)
        }
        self.numbers = {
            place: each for place, each in constants.items() if isinstance(each, Scalar)
        }
        self._arrays = {
            place: each
            for place, each in constants.items()
            if place not in self.numbers
        }

    @property
    def values(self) -> Numbers:
        return {place: number.value for place, number in self.numbers.items()}

    def digest(self, numbers: Numbers) -> str:
        hashes = [(place, each.hash) for place, each in self._arrays.items()]
        values = b"".join(numbers[place].tobytes() for place in self.numbers)
        text = json.dumps([self.signature.text, hashes, values.hex()])
        return hashlib.sha256(text.encode()).hexdigest()

    def is_like(self, other: "_Trace") -> bool:
        """Whether the two are proved to differ in their numbers alone."""
        ours, theirs = ((each.signature, each._arrays) for each in (self, other))
        return self.signature.complete and ours == theirs


def _digest_now(trajectory: Run, pool: ConstantPool) -> str:
    trace = _Trace(_outline.outline(trajectory, shared_values(0)).graphs, pool)
    return trace.digest(trace.values)


@functools.lru_cache(maxsize=4096)
def _scalar_on(device: Any, dtype: Any, content: bytes) -> jax.Array:
    """Most of an optimizer's numbers recur, and placing one takes its time."""
    placed: jax.Array = jax.device_put(np.frombuffer(content, dtype)[0], device)
    return placed


@functools.lru_cache(maxsize=1024)
def _seen(digest: str) -> threading.Event:
    """Set once two traces have had this digest."""
    return threading.Event()


def _fixed_like(graph: Graph, shared: int) -> Leaves:
    """The shapes and dtypes of its constants, and of so many leaves of `Shared`."""
    avals = (var.aval for var in graph.inputs[: len(graph.constants) + shared])
    return [jax.ShapeDtypeStruct(aval.shape, aval.dtype) for aval in avals]


class Worker(NamedTuple):
    """A program, and on its device the arguments that stay fixed during a job."""

    program: Program
    fixed: Stages[Leaves]
    device: Any


class Plan:
    """A trajectory as it was when this was made. Making one compiles nothing.

    Args:
        trajectory: What one run does.
        pool: The constants of the call that this plan belongs to.

    Attributes:
        outline: The trace. Its constants are `Constant`s and `Scalar`s.
        numbers: The values of the latter.
        signature: Its structure.
        description: What a results file records of it.
    """

    def __init__(self, trajectory: Run, pool: ConstantPool) -> None:
        with new_moment():
            with watching_global_generators() as drawing:
                outline = _outline.outline(trajectory, shared_values(0), repeat=True)
            self._trace = _Trace(outline.graphs, pool)
            self._warn_if_impure(trajectory, outline, drawing, pool)
        self.outline = dataclasses.replace(outline, graphs=Stages(*self._trace.graphs))
        self.signature, self.numbers = self._trace.signature, self._trace.values
        params = self.outline.params
        dtypes = {leaf.dtype.name for leaf in jax.tree.leaves(params)}
        self.description = {
            **trajectory.describe(params),
            "dtype": " and ".join(sorted(dtypes)),
            "stream": _keys.STREAM,
            "platform": local_devices()[0].platform,
        }
        columns = self.outline.columns.items()
        if higher := [name for name, kind in columns if kind.is_higher_better]:
            self.description["higher_is_better"] = higher
        if self.has_identical_runs:
            self.description["identical_runs"] = True
        self._kept: dict[Hashable, Any] = {}
        self._outlines: dict[Hashable, _outline.Outline] = {}

    def _warn_if_impure(
        self,
        trajectory: Run,
        outline: _outline.Outline,
        drawing: Sequence[str],
        pool: ConstantPool,
    ) -> None:
        """Warns of a draw outside JAX, or of a second trace that differs."""
        digest = self.digest(self._trace.values)
        if drawing:
            sign = f"{drawing[0]} moves the global generator of np.random or random"
        elif not outline.step_repeats:
            sign = "Two traces of the step differ, as when it counts in Python"
        # Tracing all of a run again is slow, so an earlier call's verdict stands.
        elif _seen(digest).is_set() or digest == _digest_now(trajectory, pool):
            _seen(digest).set()
            return
        else:
            sign = "Two traces of the job differ, as when init draws from np.random"
        _warn.warn(
            f"{sign}. What Python did in one trace will serve all runs and steps. Keep "
            "what changes in the state, and draw with jax.random from the key that you "
            "get. audit checks a job against a Python loop."
        )

    @functools.cached_property
    def has_identical_runs(self) -> bool:
        """Whether the graphs prove that no result depends on which run it is."""
        return not _dependence.results_depend_on_the_run(self.outline)

    def digest(self, numbers: Numbers) -> str:
        """A hash of all that a run's results depend on, but for its seed and number."""
        return self._trace.digest(numbers)

    def numbers_for(self, optimizer: Any) -> Numbers | None:
        """With which numbers this is the plan of another optimizer, if with any.

        It traces that optimizer alone, and not the model.
        """
        if (changes := self.outline.calls.changes(optimizer)) is None:
            return None
        numbers = self._trace.numbers.items()
        return {place: changes.get(each.path, each.value) for place, each in numbers}

    def is_like(self, other: "Plan") -> bool:
        """Whether the two are proved to differ in their numbers alone."""
        ours, theirs = ((x.outline.columns, x.outline.causes) for x in (self, other))
        return ours == theirs and self._trace.is_like(other._trace)

    def fixed(self, shared: Shared, numbers: Numbers, device: Any) -> Stages[Leaves]:
        """The first inputs of each graph, on `device`."""
        leaves = jax.device_put(jax.tree.leaves(shared), device)

        def placed(place: Place, constant: Any) -> jax.Array:
            if place not in numbers:
                array: jax.Array = constant.on(device)
                return array
            return _scalar_on(device, numbers[place].dtype, numbers[place].tobytes())

        return Stages(
            *(
                [
                    *(placed((stage, i), c) for i, c in enumerate(graph.constants)),
                    *leaves,
                ]
                for stage, graph in enumerate(self.outline.graphs)
            )
        )

    def outline_for(self, platform: str) -> _outline.Outline:
        """What a device of this kind runs."""
        is_rewritten = platform == "cpu" and not _tiling.is_plain()
        if (key := (platform, is_rewritten)) not in self._outlines:
            outline = self.outline.for_cpu() if is_rewritten else self.outline
            self._outlines[key] = outline.safe_to_map(platform)
        return self._outlines[key]

    def kept(self, variant: Hashable, make: Callable[[], _T]) -> _T:
        """`make()`, or what it gave for this variant of this job or an equal one."""
        key = variant, _tiling.is_plain()
        if key not in self._kept:
            self._kept[key] = cached_program(self.signature, key, make)
        made: _T = self._kept[key]
        return made

    def tiling(
        self, runs: int, target: _tiling.Target | None = None, *, jobs: int = 1
    ) -> Tiling:
        """The tiling to try first, for a process with `runs` runs of so many jobs."""
        target = target or _tiling.target()
        platform = target.devices[0].platform
        footprint = self.kept(platform, lambda: self.outline_for(platform).footprint)
        return _tiling.first_try(footprint, runs, jobs, target)

    @functools.cached_property
    def shared_bytes(self) -> int:
        """Those of its constants. Graphs that read the same one share it."""
        avals = {}
        for graph in self.outline.graphs:
            for constant, var in zip(graph.constants, graph.inputs, strict=False):
                avals[id(constant)] = var.aval
        return _numerics.nbytes(avals)

    def program(self, tiling: Tiling, varying: Sequence[Place], device: Any) -> Program:
        """It compiles unless an equal job has. Runs differ in `varying` numbers."""

        def make() -> Program:
            outline = self.outline_for(device.platform)
            if tiling.own_loops:
                outline = outline.for_own_loops(tiling.stepping_axis, tiling.axis)
            graphs, shared = self.outline.graphs, jax.tree.leaves(shared_values(0))
            like = Stages(*(_fixed_like(graph, len(shared)) for graph in graphs))
            for stage, index in varying:
                dtype = like[stage][index].dtype
                like[stage][index] = jax.ShapeDtypeStruct((tiling.runs,), dtype)
            return Program(Tile(outline, tiling), like, device, self.shared_bytes)

        return self.kept((tiling, device, tuple(varying)), make)

    def fitted(
        self,
        runs: int,
        varying: Sequence[Place] = (),
        *,
        target: _tiling.Target | None = None,
        block: int | None = None,
        jobs: int = 1,
    ) -> Tiling:
        """The tiling for `runs` runs that the compiler has found to fit.

        On an accelerator it also fills the memory, as far as there are runs.
        """
        target = target or _tiling.target()
        first = self.tiling(runs, target, jobs=jobs)
        first = first._replace(block=block or first.block)
        is_cpu = target.devices[0].platform == "cpu"
        most = first.runs if is_cpu else _tiling.largest(runs, target)

        def needs_of(tiling: Tiling) -> _memory.Needs:
            devices = target.devices[: math.ceil(runs / tiling.runs)]
            programs = [self.program(tiling, varying, device) for device in devices]
            return max(program.needs() for program in programs)

        return _memory.fitted(first, needs_of, target.memory, self.shared_bytes, most)

    def worker(
        self,
        tiling: Tiling,
        fixed: Stages[Leaves],
        varying: Sequence[Place],
        device: Any,
    ) -> Worker:
        """What `device` needs to make runs."""
        return Worker(self.program(tiling, varying, device), fixed, device)

    def workers(
        self,
        tiling: Tiling,
        seed: int,
        most: int,
        numbers: Numbers,
        varying: Sequence[Place] = (),
    ) -> list[Worker]:
        """One for each tile to keep in flight, as far as the memory allows.

        The numbers at the places `varying` are still to be given a value for each run.
        """

        @functools.cache
        def on(device: Any) -> Worker:
            fixed = self.fixed(shared_values(seed), numbers, device)
            return self.worker(tiling, fixed, varying, device)

        workers = list(map(on, _tiling.slots(local_devices())[:most]))
        size = max(max(worker.program.needs()) for worker in workers)
        if workers[0].device.platform != "cpu":
            return workers
        return workers[: self.tiles_on_a_cpu(size, len(workers), _tiling.target())]

    def tiles_on_a_cpu(self, size: float, most: int, target: _tiling.Target) -> int:
        """How many tiles of `size` bytes a CPU runs at once. They share constants."""
        room = (target.memory / 2) / max(1, size - self.shared_bytes)
        return max(1, int(min(room, most)))


def digest_of(trajectory: Run, pool: ConstantPool) -> str:
    """The digest that a new plan of this trajectory would have."""
    with new_moment():
        return _digest_now(trajectory, pool)
