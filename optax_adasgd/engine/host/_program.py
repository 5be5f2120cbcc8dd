"""Compiles a tile for one device."""

from concurrent import futures
from typing import Any

import jax
import numpy as np

from optax_adasgd import tracing
from optax_adasgd.engine.host import _tiling
from optax_adasgd.engine.traced._outline import Stages
from optax_adasgd.engine.traced._tile import Leaves, Tile

_ON_CPU = {"xla_cpu_prefer_vector_width": 512}
_FOR_OWN_LOOPS = {
    # XLA's own sums can fuse with their inputs, which its library's cannot.
    "xla_cpu_experimental_ynn_fusion_type": "LIBRARY_FUSION_TYPE_INDIVIDUAL_DOT",
    # Every core has a tile already; splitting kernels over cores only adds waits.
    "xla_disable_hlo_passes": "cpu-parallel-task-assigner",
}


def compiler_options(platform: str, *, own_loops: bool) -> dict[str, Any]:
    """Options for the engine's programs alone."""
    more = _FOR_OWN_LOOPS if own_loops else {}
    return tracing.cpu_options(platform, {**_ON_CPU, **more})


class Program:
    """A tile's three functions, compiled for one device.

    Runs never exchange anything, so each device has a program of its own. One program
    for all of them would have to wait for the slowest at every call, and JAX 0.10
    cannot partition `lax.mulhi`, which Philox keys need.

    Args:
        tile: What to compile.
        fixed: The shapes and dtypes of its first inputs.
        device: Where it will run.

    Attributes:
        chunk: The steps in one call of `advance`. The runner adapts it.
    """

    def __init__(self, tile: Tile, fixed: Stages[Leaves], device: Any) -> None:
        self.chunk = 1
        options = compiler_options(device.platform, own_loops=tile.tiling.own_loops)
        runs = jax.tree.map(
            lambda x: jax.ShapeDtypeStruct(tile.tiling.spread(x.shape), x.dtype),
            tile.outline.run,
        )
        span = jax.ShapeDtypeStruct((2,), np.int32)
        t = jax.ShapeDtypeStruct((), np.int32)
        # Lowering stays in this thread, under the caller's JAX settings. Keys were
        # checked when the run was traced; moving their axes would count as a use.
        with (
            futures.ThreadPoolExecutor(3) as pool,
            jax.default_device(device),
            jax.debug_key_reuse(False),
        ):
            start = jax.jit(lambda *a: tile.start(*a)).lower(fixed, runs)
            pending = [pool.submit(start.compile, options)]
            carry = [jax.ShapeDtypeStruct(x.shape, x.dtype) for x in start.out_info]
            advance = jax.jit(lambda *a: tile.advance(*a), donate_argnums=3)
            lowered = advance.lower(fixed, runs, span, carry)
            pending.append(pool.submit(lowered.compile, options))
            measure = jax.jit(lambda *a: tile.measure(*a)).lower(fixed, t, carry)
            pending.append(pool.submit(measure.compile, options))
        self.start, self.advance, self.measure = (job.result() for job in pending)

    def tiles_that_fit(self) -> float:
        """How many tiles a CPU has room for at once. It refuses if not even one."""
        programs = self.start, self.advance, self.measure
        largest = min(programs, key=_tiling.runs_that_fit)
        _tiling.check_run_fits(largest)
        return _tiling.runs_that_fit(largest)
