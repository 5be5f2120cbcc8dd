"""The `Executable` record: a tile's three functions, compiled for one device."""

import dataclasses
import functools
import math
import time
from collections.abc import Iterator, Sequence
from concurrent import futures
from typing import Any

import jax
import numpy as np

from optax_adasgd import _numerics
from optax_adasgd._engine import _memory
from optax_adasgd._engine._devices import Traits
from optax_adasgd._engine._for_device import for_tile, is_plain
from optax_adasgd._engine._sharing import varying_leaves
from optax_adasgd._engine._tile import Tile, Tiling, split
from optax_adasgd._engine._traced import Inputs, Leaves, Place, Stages, Traced
from optax_adasgd._jaxpr import cpu_options

# A compiled call cannot be interrupted, so this bounds the wait after Ctrl-C.
CALL_SECONDS = 0.1

_ON_CPU = {"xla_cpu_prefer_vector_width": 512}
_WITHOUT_LIBRARY_KERNELS = {
    # XLA's own sums can fuse with their inputs, which its library's cannot.
    "xla_cpu_experimental_ynn_fusion_type": "LIBRARY_FUSION_TYPE_INDIVIDUAL_DOT",
    # Every core has a tile already; splitting kernels over cores only adds waits.
    "xla_disable_hlo_passes": "cpu-parallel-task-assigner",
}


def compiler_options(platform: str, *, avoid_library_kernels: bool) -> dict[str, Any]:
    """Returns XLA's options for the engine's programs. No global setting changes."""
    more = _WITHOUT_LIBRARY_KERNELS if avoid_library_kernels else {}
    return cpu_options(platform, {**_ON_CPU, **more})


@dataclasses.dataclass(eq=False)
class Executable:
    """The programs that start, advance and measure a tile of runs on one device.

    It holds no arrays. The data, the seed and the optimizer's scalars come in as
    `inputs`, so one `Executable` serves every later job with the same signature, and
    several threads at once. XLA compiles in the background; a method waits for it.

    Runs never exchange anything, so each device has programs of its own. One program
    for all of them would have to wait for the slowest at every call, and JAX 0.10
    cannot partition `lax.mulhi`, which Philox keys need.

    Attributes:
        tiling: The shape of the tile.
        device: Where it runs.
        traits: Those of the device.
        varying: The places of the scalars that are vectors, with a value for each run.
        programs: The compilations of the `Tile`'s `start`, `advance` and `measure`.
        held_bytes: For each of them, the bytes that lie on the device during a call.
        carry: The shapes and dtypes of the leaves of a tile's carry.
        run_axes: For each of those leaves, its axis of the runs; None if it has none.
        steps_per_call: How many steps take about `CALL_SECONDS`, as far as is known.

    Examples:
        >>> import optax, optax_adasgd as oa
        >>> from optax_adasgd import _engine
        >>> from optax_adasgd._engine import runs
        >>> problem = oa.problems.quadratic([1.0], [8.0])
        >>> metrics = runs.resolve_metrics("final_loss", problem)
        >>> make_run = runs.maker(problem, oa.oracles.exact(), metrics)
        >>> traced = _engine.trace_run(make_run, optax.sgd(0.5))
        >>> (executable,) = _engine.fit(traced, runs=1)
        >>> inputs = traced.inputs_on(executable.device, 0, traced.scalars)
        >>> run_ids = np.zeros(executable.tiling.runs, np.uint32)
        >>> carry = executable.start(inputs, run_ids)
        >>> for done, carry in executable.advance(inputs, run_ids, carry, 0, 2):
        ...     pass
        >>> executable.measure(inputs, 2, carry).tolist()  # The loss, and no cause.
        [[2.0, 0.0]]
    """

    tiling: Tiling
    device: jax.Device
    traits: Traits
    varying: tuple[Place, ...]
    programs: dict[str, futures.Future[Any]]
    held_bytes: dict[str, int]
    carry: Leaves
    run_axes: list[int | None]
    steps_per_call: int = 1

    def _call(self, name: str, *args: Any) -> Any:
        """Calls one of the programs, and waits for its result."""
        return jax.block_until_ready(self.programs[name].result()(*args))

    def start(self, inputs: Inputs, run_ids: Any) -> Leaves:
        """Returns the first carry of these runs."""
        return list(self._call("start", inputs, run_ids))

    def advance(
        self, inputs: Inputs, run_ids: Any, carry: Leaves, done: int, stop: int
    ) -> Iterator[tuple[int, Leaves]]:
        """Takes the steps after `done` up to `stop`, in short calls.

        Yields the step and the carry after each call. Each uses up the carry before.
        """
        # With whole blocks, the clock has no say in which loop takes a step.
        unit = self.tiling.block if self.traits.loops_wait else 1
        while done < stop:
            length = min(unit * math.ceil(self.steps_per_call / unit), stop - done)
            span = np.array([done, done + length], np.int32)
            began = time.perf_counter()
            carry = self._call("advance", inputs, run_ids, span, carry)
            seconds = time.perf_counter() - began
            if seconds > 2 * CALL_SECONDS:
                self.steps_per_call = max(1, length // 2)
            elif seconds < CALL_SECONDS / 2:
                self.steps_per_call = max(self.steps_per_call, 2 * length)
            done += length
            yield done, carry

    def measure(self, inputs: Inputs, t: int, carry: Leaves) -> np.ndarray:
        """Returns a row for each run: its columns, and then its cause of divergence."""
        return np.asarray(self._call("measure", inputs, np.int32(t), carry))

    def with_empty_window(self, carry: Leaves) -> Leaves:
        """Returns the carry after a horizon, where the mean of each log starts anew."""
        own, window = split(carry)
        zeros = [np.zeros(leaf.shape, leaf.dtype) for leaf in window]
        return [*own, *jax.device_put(zeros, self.device, may_alias=False)]

    def to_runs(self, carry: Leaves) -> list[np.ndarray]:
        """Returns a tile's carry on the host, with the runs first and keys as words.

        A leaf that the runs share is a view of one array. `carry` may lack its last
        leaves.
        """
        arrays = []
        for leaf, axis in zip(carry, self.run_axes, strict=False):
            array = _numerics.on_host(leaf)
            if axis is None:
                arrays.append(np.broadcast_to(array, (self.tiling.runs, *array.shape)))
            else:
                arrays.append(np.moveaxis(array, axis, 0))
        return arrays

    def from_runs(self, arrays: Sequence[np.ndarray]) -> Leaves:
        """Reverses `to_runs`. Fewer runs than a tile has are repeated to fill it."""
        leaves = []
        for array, axis in zip(arrays, self.run_axes, strict=True):
            if axis is None:
                leaves.append(array[0])
                continue
            if len(array) < self.tiling.runs:
                array = np.resize(array, (self.tiling.runs, *array.shape[1:]))
            leaves.append(np.moveaxis(array, 0, axis))
        placed = jax.device_put(leaves, self.device, may_alias=False)
        return list(map(_numerics.with_keys, placed, self.carry))

    @functools.cached_property
    def needs(self) -> _memory.Needs:
        """The memory that it takes, by the compiler's count. Waits for the compiler."""

        def size(name: str) -> float:
            error = self.programs[name].exception()
            if error and _memory.ran_out(error):
                return math.inf
            return _memory.of_program(
                self.programs[name].result(), self.held_bytes[name]
            )

        futures.wait(self.programs.values())
        return _memory.Needs(max(size("start"), size("advance")), size("measure"))


def _input_shapes(traced: Traced, runs: int, varying: tuple[Place, ...]) -> Inputs:
    """Returns the shapes and dtypes of the `Inputs` for a tile of so many runs."""

    def shapes(stage: int, seeds: int) -> Leaves:
        graph = traced.graphs[stage]
        avals = [var.aval for var in graph.inputs[: len(graph.constants) + seeds]]
        return [
            jax.ShapeDtypeStruct((runs,) if (stage, i) in varying else x.shape, x.dtype)
            for i, x in enumerate(avals)
        ]

    return Stages(shapes(0, 1), shapes(1, 1), shapes(2, 0), shapes(3, 0))


def _compile(
    traced: Traced,
    tiling: Tiling,
    varying: tuple[Place, ...],
    device: jax.Device,
    traits: Traits,
) -> Executable:
    """Lowers a tile's functions, and starts the compiler on each."""
    leaves = varying_leaves(traced, varying)
    tile = Tile(for_tile(traced, traits, tiling), tiling, leaves, traits.loops_wait)
    options = compiler_options(
        device.platform, avoid_library_kernels=tiling.avoid_library_kernels
    )
    inputs = _input_shapes(traced, tiling.runs, varying)
    run_ids = jax.tree.map(
        lambda x: jax.ShapeDtypeStruct(tiling.spread(x.shape), x.dtype), traced.run_id
    )
    span, t = (jax.ShapeDtypeStruct(shape, np.int32) for shape in ((2,), ()))
    pool = futures.ThreadPoolExecutor(3, "optax_adasgd")
    programs = {}
    # Lowering stays in this thread, under the caller's JAX settings. Keys were
    # checked when the run was traced; moving their axes would count as a use.
    with jax.default_device(device), jax.debug_key_reuse(False):
        start = jax.jit(lambda *a: tile.start(*a)).lower(inputs, run_ids)
        programs["start"] = pool.submit(start.compile, options)
        carry = [jax.ShapeDtypeStruct(x.shape, x.dtype) for x in start.out_info]
        advance = jax.jit(lambda *a: tile.advance(*a), donate_argnums=3)
        lowered = advance.lower(inputs, run_ids, span, carry)
        programs["advance"] = pool.submit(lowered.compile, options)
        measure = jax.jit(lambda *a: tile.measure(*a)).lower(inputs, t, carry)
        programs["measure"] = pool.submit(measure.compile, options)
    pool.shutdown(wait=False)
    before = traced.shared_bytes + _numerics.nbytes(run_ids)
    during = before + _numerics.nbytes(carry)
    own, window = split(carry)
    run_axes = [
        tiling.axis % leaf.ndim if varies else None
        for leaf, varies in zip(own, leaves.carry, strict=True)
    ]
    run_axes += [1] * len(window)
    held = {"start": before, "advance": during, "measure": during}
    return Executable(tiling, device, traits, varying, programs, held, carry, run_axes)


def executable_for(
    traced: Traced,
    tiling: Tiling,
    varying: tuple[Place, ...],
    device: jax.Device,
    traits: Traits,
) -> Executable:
    """Returns a tile's programs. It starts the compiler, unless an equal job has."""
    variant = tiling, varying, device, traits, is_plain()
    return traced.compiled(
        variant, lambda: _compile(traced, tiling, varying, device, traits)
    )
