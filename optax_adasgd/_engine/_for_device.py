"""Chooses the forms of a trace's graphs that a device is to run."""

import dataclasses
import os

from optax_adasgd._engine._devices import Traits
from optax_adasgd._engine._tile import Tiling
from optax_adasgd._engine._traced import Stages, Traced
from optax_adasgd._jaxpr import cpu, guard_idle_runs, keep_precision


def is_plain() -> bool:
    """Whether the user has asked for `jax.vmap` alone, with no tricks for speed."""
    return os.environ.get("OPTAX_ADASGD_PLAIN", "") not in ("", "0")


def for_device(traced: Traced, traits: Traits) -> Traced:
    """Returns the trace as a device runs it fast, and rightly under `vmap`."""

    def make() -> Traced:
        start, draw, step, measure = traced.graphs
        if traits.tile_per_core and not is_plain():
            step, measure = map(cpu.rewrite_slow_kernels, (step, measure))
        graphs = map(guard_idle_runs, (start, draw, step, measure))
        if traits.rounds_products:
            graphs = map(keep_precision, graphs)
        if traits.calls_lapack:
            graphs = map(cpu.one_matrix_at_a_time, graphs)
        return dataclasses.replace(traced, graphs=Stages(*graphs))

    return traced.derived(("graphs", traits, is_plain()), make)


def for_tile(traced: Traced, traits: Traits, tiling: Tiling) -> Traced:
    """As `for_device`, with the further rewrites that pay in a tile of this shape."""
    traced = for_device(traced, traits)
    if not tiling.avoid_library_kernels:
        return traced
    runs_first = tiling.stepping_axis == 0
    step = cpu.rewrite_small_step(traced.graphs.step, runs_first=runs_first)
    return dataclasses.replace(traced, graphs=traced.graphs._replace(step=step))
