"""Compiles a tile for this process's devices."""

import functools
import math
from collections.abc import Mapping, Sequence
from concurrent import futures
from typing import Any

import jax
import numpy as np
from jax.sharding import PartitionSpec

from optax_adasgd import _cache
from optax_adasgd._numerics import PyTree
from optax_adasgd.engine.host import _tiling
from optax_adasgd.engine.traced import _tile
from optax_adasgd.engine.traced._trajectory import Shared, Trajectory, seed_words


@functools.cache
def _cpu_options(axis: int) -> dict[str, Any]:
    """Options for these programs alone, if this version of XLA knows them."""
    wanted: dict[str, Any] = {"xla_cpu_prefer_vector_width": 512}
    if axis == -1:
        # With runs last, XLA's own sums beat the library kernels that it would call,
        # which cannot fuse with their inputs. Matrix products stay with the library.
        dots_only = "LIBRARY_FUSION_TYPE_INDIVIDUAL_DOT"
        wanted["xla_cpu_experimental_ynn_fusion_type"] = dots_only
        # Every core has a tile already; splitting kernels over cores only adds waits.
        wanted["xla_disable_hlo_passes"] = "cpu-parallel-task-assigner"
    try:
        jax.jit(lambda: None).lower().compile(wanted)
    except jax.errors.JaxRuntimeError:
        return {}
    return wanted


class Program:
    """A tile's three functions, compiled to run on every local device at once.

    Attributes:
        runs: The runs in one call, over all devices.
        threads: How many calls to keep in flight.
        chunk: The steps in one call of `advance`. The runner adapts it.
    """

    def __init__(
        self, tile: _tile.Tile, shared: Shared, devices: Sequence[Any]
    ) -> None:
        self.runs = tile.tiling.runs * len(devices)
        self.threads = _tiling.threads(devices)
        self.chunk = 1

        mesh = jax.sharding.Mesh(np.array(devices), ("runs",))
        whole, split = PartitionSpec(), PartitionSpec("runs")
        carry = jax.tree.map(
            lambda x: PartitionSpec(*[None] * (x.ndim * -tile.tiling.axis), "runs"),
            tile.outline.carry,
        )
        self._whole, self._split = (jax.NamedSharding(mesh, s) for s in (whole, split))

        def lower(
            function: Any, specs: Any, out: Any, *args: Any, **options: Any
        ) -> Any:
            if len(devices) > 1:
                function = jax.shard_map(
                    function, mesh=mesh, in_specs=specs, out_specs=out, check_vma=False
                )
            ins, outs = jax.tree.map(lambda s: jax.NamedSharding(mesh, s), (specs, out))
            jitted = jax.jit(function, in_shardings=ins, out_shardings=outs, **options)
            return jitted.lower(*args)

        is_cpu = devices[0].platform == "cpu"
        options = _cpu_options(tile.tiling.axis) if is_cpu else {}
        runs = jax.ShapeDtypeStruct((self.runs,), np.uint32)
        span, t = (
            jax.ShapeDtypeStruct((2,), np.int32),
            jax.ShapeDtypeStruct((), np.int32),
        )
        # Tracing stays in this thread, under the caller's JAX settings.
        with futures.ThreadPoolExecutor(3) as pool:
            start = lower(tile.start, (whole, split), carry, shared, runs)
            pending = [pool.submit(start.compile, options)]
            state = start.out_info
            specs = (whole, split, whole, carry)
            advance = lower(
                tile.advance, specs, carry, shared, runs, span, state, donate_argnums=3
            )
            pending.append(pool.submit(advance.compile, options))
            measure = lower(tile.measure, (whole, carry), split, t, state)
            pending.append(pool.submit(measure.compile, options))
        self.start, self.advance, self.measure = (job.result() for job in pending)

    def place(self, tree: PyTree, *, split: bool = False) -> PyTree:
        """Copies `tree` to every device, or splits its first axis among them."""
        return jax.device_put(tree, self._split if split else self._whole)


class Compiler:
    """A traced trajectory, and its programs so far."""

    def __init__(self, trajectory: Trajectory, shared: Shared) -> None:
        self._trajectory, self._shared = trajectory, shared
        self._programs: dict[_tile.Tiling, Program] = {}
        self.outline = _tile.outline(trajectory, shared)

    def program(self, runs: int) -> Program:
        """The program for a process that has `runs` runs to do."""
        devices = jax.local_devices()
        share = math.ceil(runs / len(devices) / _tiling.threads(devices))
        memory = (devices[0].memory_stats() or {}).get("bytes_limit")
        tiling = _tiling.choose(
            self.outline.footprint, share, devices[0].platform, memory
        )
        if tiling not in self._programs:
            tile = _tile.Tile(self._trajectory, self.outline, tiling)
            self._programs[tiling] = Program(tile, self._shared, devices)
        return self._programs[tiling]


def compiler(trajectory: Trajectory, point: Mapping[str, Any]) -> Compiler:
    """The compiler for these objects, under the current JAX settings."""
    parts = (trajectory.optimizer, trajectory.oracle, trajectory.metrics)
    key = (
        _cache.Same(trajectory.problem),
        *map(_cache.fingerprint, parts),
        tuple(point),
        jax.config.values["jax_default_matmul_precision"],
    )
    shared = Shared(seed_words(0), point)
    return _cache.remember(key, lambda: Compiler(trajectory, shared))
