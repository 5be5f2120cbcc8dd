"""Compiles a tile for one device."""

import math
from concurrent import futures
from typing import Any

import jax
import numpy as np

from optax_adasgd import _numerics
from optax_adasgd.engine.host import _memory
from optax_adasgd.engine.traced._outline import Stages
from optax_adasgd.engine.traced._tile import Leaves, Tile
from optax_adasgd.graph import cpu_options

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
    return cpu_options(platform, {**_ON_CPU, **more})


class Program:
    """A tile's three functions, compiled for one device.

    Making one starts the compiler, and does not wait for it.

    Runs never exchange anything, so each device has a program of its own. One program
    for all of them would have to wait for the slowest at every call, and JAX 0.10
    cannot partition `lax.mulhi`, which Philox keys need.

    Args:
        tile: What to compile.
        fixed: The shapes and dtypes of its first inputs.
        device: Where it will run.
        shared: The bytes of the constants that lie there.

    Attributes:
        chunk: The steps in one call of `advance`. The runner adapts it.
    """

    def __init__(
        self, tile: Tile, fixed: Stages[Leaves], device: Any, shared: int
    ) -> None:
        self.chunk = 1
        options = compiler_options(device.platform, own_loops=tile.tiling.own_loops)
        runs = jax.tree.map(
            lambda x: jax.ShapeDtypeStruct(tile.tiling.spread(x.shape), x.dtype),
            tile.outline.run,
        )
        span = jax.ShapeDtypeStruct((2,), np.int32)
        t = jax.ShapeDtypeStruct((), np.int32)
        pool = futures.ThreadPoolExecutor(3, "optax_adasgd")
        # Lowering stays in this thread, under the caller's JAX settings. Keys were
        # checked when the run was traced; moving their axes would count as a use.
        with jax.default_device(device), jax.debug_key_reuse(False):
            start = jax.jit(lambda *a: tile.start(*a)).lower(fixed, runs)
            self._start = pool.submit(start.compile, options)
            carry = [jax.ShapeDtypeStruct(x.shape, x.dtype) for x in start.out_info]
            advance = jax.jit(lambda *a: tile.advance(*a), donate_argnums=3)
            lowered = advance.lower(fixed, runs, span, carry)
            self._advance = pool.submit(lowered.compile, options)
            measure = jax.jit(lambda *a: tile.measure(*a)).lower(fixed, t, carry)
            self._measure = pool.submit(measure.compile, options)
        pool.shutdown(wait=False)
        self._before = shared + _numerics.nbytes(runs)
        self._during = self._before + _numerics.nbytes(carry)
        self._needs: _memory.Needs | None = None

    @property
    def start(self) -> Any:
        """`Tile.start`."""
        return self._start.result()

    @property
    def advance(self) -> Any:
        """`Tile.advance`. It uses up the carry."""
        return self._advance.result()

    @property
    def measure(self) -> Any:
        """`Tile.measure`."""
        return self._measure.result()

    def needs(self) -> _memory.Needs:
        """Waits for the compiler, and returns its count."""

        def size(compiling: futures.Future[Any], held: int) -> float:
            if (error := compiling.exception()) and _memory.ran_out(error):
                return math.inf
            return _memory.of_program(compiling.result(), held)

        if self._needs is None:
            futures.wait([self._start, self._advance, self._measure])
            steps = size(self._start, self._before), size(self._advance, self._during)
            self._needs = _memory.Needs(max(steps), size(self._measure, self._during))
        return self._needs
