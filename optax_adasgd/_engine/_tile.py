"""A tile of runs, as three pure functions. This holds the one loop over steps."""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from optax_adasgd._engine._packing import packable
from optax_adasgd._engine._sharing import Varying
from optax_adasgd._engine._traced import Inputs, Leaves, Traced
from optax_adasgd._jaxpr import cpu, evaluate, trace
from optax_adasgd._numerics import PyTree, Sum


class Window(NamedTuple):
    """The sums of the logs since the horizon before, by log and run.

    All logs are in one array, so that a step updates them at once. All is zero in an
    empty window.

    Attributes:
        total: The sum.
        error: What rounding has taken from it, as in `Sum`.
        steps: The steps that counted.
    """

    total: jax.Array
    error: jax.Array
    steps: jax.Array

    @classmethod
    def empty(cls, logs: int, runs: int) -> "Window":
        """Returns a window with no step yet."""
        zeros = jnp.zeros((logs, runs))
        return cls(zeros, zeros, zeros.astype(jnp.int32))

    def add(self, logs: Leaves) -> "Window":
        """Returns the window after one more step. A NaN is left out."""
        if not logs:
            return self
        values = jnp.stack([log.astype(self.total.dtype) for log in logs])
        counts = ~jnp.isnan(values)
        total, error = Sum(self.total, self.error).add(jnp.where(counts, values, 0))
        # The compensation of an infinite sum is NaN, and would spoil the next term.
        error = jnp.where(jnp.isfinite(total), error, 0)
        return Window(total, error, self.steps + counts.astype(jnp.int32))

    def means(self) -> Leaves:
        """Returns each log's mean over the window; NaN if no step counted."""
        return list(self.total / self.steps.astype(self.total.dtype))


def split(carry: Leaves) -> tuple[Leaves, Window]:
    """Splits a tile's carry into the runs' own leaves and the logs' window."""
    count = len(carry) - len(Window._fields)
    return carry[:count], Window(*carry[count:])


@packable
class Tiling(NamedTuple):
    """The shape of a tile. It changes the speed, and the numbers only by rounding.

    Attributes:
        runs: The runs that one thread or device takes at once.
        block: The steps whose randomness is drawn at once.
        axis: Where the run axis stands in each array, 0 or -1.
        avoid_library_kernels: Whether a CPU leaves only large products to its kernel
            libraries, and does all else in loops that XLA generates.
        part: The most runs that are measured at once; None for all.
        shares_batch: Whether the tile holds the same run of several points. They then
            share their draws, such as a batch, and step with the run axis last.
    """

    runs: int
    block: int
    axis: int
    avoid_library_kernels: bool = False
    part: int | None = None
    shares_batch: bool = False

    @property
    def stepping_axis(self) -> int:
        """Where the run axis stands during a step."""
        return -1 if self.shares_batch else self.axis

    @property
    def measured(self) -> int:
        """The runs that are measured at once."""
        return min(self.runs, self.part or self.runs)

    def halved(self) -> "Tiling":
        """Returns a tiling that takes about half the memory."""
        return self._replace(runs=self.runs // 2, part=max(1, self.measured // 2))

    def spread(self, shape: tuple[int, ...]) -> tuple[int, ...]:
        """Returns the shape in a tile of an array that has `shape` in one run."""
        return (self.runs, *shape) if self.axis == 0 else (*shape, self.runs)


@dataclasses.dataclass(frozen=True)
class Tile:
    """The functions of many runs side by side, which an `Executable` compiles.

    They take `fixed`, the first inputs of each graph. A scalar among
    those may be a vector, with a value for each run. A tile's carry is a flat list: the
    leaves of the run's carry, and then those of its `Window`. Only the leaves
    that are `varying` have a run axis.

    A GPU tests a loop of unknown length on the host, and waits for that at each turn.
    With `loops_wait`, whole blocks of steps therefore get a loop of known length.
    """

    traced: Traced
    tiling: Tiling
    varying: Varying
    loops_wait: bool

    def _each_varying(self, function: Callable[[Any], Any], carry: Leaves) -> Leaves:
        """Applies a function to those of the runs' own leaves that have a run axis."""
        own, window = split(carry)
        pairs = zip(own, self.varying.carry, strict=True)
        own = [function(leaf) if varies else leaf for leaf, varies in pairs]
        return [*own, *window]

    def start(self, fixed: Inputs, run_ids: PyTree) -> Leaves:
        """Returns the first carry of these runs."""
        graph = self.traced.graphs.start
        axis = self.tiling.axis
        runs = self.tiling.runs
        inputs = [*fixed.start, *jax.tree.leaves(run_ids)]
        carry = cpu.map_runs(graph, axis, runs, inputs, self.varying.carry)
        window = Window.empty(len(self.traced.logs), runs)
        return [*self.traced.as_carry(carry), *window]

    def _draw(self, fixed: Leaves, run_ids: PyTree, first: jax.Array) -> Leaves:
        """Draws for a block of steps. The step is the first axis of each leaf."""
        graph = self.traced.graphs.draw
        block = self.tiling.block
        axis = self.tiling.axis

        def of_run(fixed: Leaves, first: jax.Array, run: Leaves) -> Leaves:
            def at(t: jax.Array) -> Leaves:
                return evaluate(graph, [*fixed, *run, t])

            if block == 1:  # Under vmap, a slice at t would become a gather.
                return [jnp.asarray(leaf)[None] for leaf in at(first)]
            steps = first + jnp.arange(block, dtype=jnp.int32)
            return cpu.vmap_or_loop(graph, at)(steps)

        if self.tiling.shares_batch:
            return of_run(fixed, first, [x[0] for x in jax.tree.leaves(run_ids)])
        like = [var.aval for var in graph.inputs[: len(fixed)]]
        many = trace(of_run, like, first, jax.tree.leaves(self.traced.run_id))
        inputs = [*many.constants, *fixed, first, *jax.tree.leaves(run_ids)]
        draws = cpu.map_runs(many, axis, self.tiling.runs, inputs, self.varying.draw)
        pairs = zip(draws, self.varying.draw, strict=True)
        return [x.swapaxes(0, 1) if varies and axis == 0 else x for x, varies in pairs]

    def step(self, fixed: Leaves, t: jax.Array, carry: Leaves, draw: Leaves) -> Leaves:
        """Takes step t of every run, and adds its logs to the window."""
        graph = self.traced.graphs.step
        axis = self.tiling.stepping_axis
        rule = None
        if self.tiling.shares_batch:
            rule = functools.partial(cpu.product_with_runs_last, t > 0)
        carry, window = split(carry)
        inputs = [*fixed, t, *carry, *draw]
        runs = self.tiling.runs
        outputs = cpu.map_runs(graph, axis, runs, inputs, self.varying.carry, rule)
        carry, logs = outputs[: len(carry)], outputs[len(carry) :]
        window = window.add(logs)
        return [*self.traced.as_carry(carry), *window]

    def advance(
        self, fixed: Inputs, run_ids: PyTree, span: jax.Array, carry: Leaves
    ) -> Leaves:
        """Takes the steps span[0] + 1 to span[1]."""
        block = self.tiling.block
        done = span[0]
        stop = span[1]
        outside = self.tiling.axis
        inside = self.tiling.stepping_axis
        carry = self._each_varying(lambda x: jnp.moveaxis(x, outside, inside), carry)

        def take_steps(first: jax.Array, length: Any, carry: Leaves) -> Leaves:
            draws = self._draw(fixed.draw, run_ids, first)

            def take_step(i: jax.Array, carry: Leaves) -> Leaves:
                pick = functools.partial(
                    jax.lax.dynamic_index_in_dim,
                    index=i,
                    keepdims=False,
                    allow_negative_indices=False,
                )
                draw = list(map(pick, draws))
                return self.step(fixed.step, first + i, carry, draw)

            carry = jax.lax.fori_loop(np.int32(0), length, take_step, carry)
            return carry

        def take_whole_block(index: jax.Array, carry: Leaves) -> Leaves:
            with jax.named_scope("whole_block"):
                return take_steps(done + 1 + index * block, np.int32(block), carry)

        def take_any_block(index: jax.Array, carry: Leaves) -> Leaves:
            first = done + 1 + index * block
            return take_steps(first, jnp.minimum(block, stop + 1 - first), carry)

        whole_blocks = jnp.int32(0)
        if self.loops_wait:
            whole_blocks = (stop - done) // block
            carry = jax.lax.fori_loop(
                np.int32(0), whole_blocks, take_whole_block, carry
            )
        blocks = (stop - done + block - 1) // block
        carry = jax.lax.fori_loop(whole_blocks, blocks, take_any_block, carry)
        return self._each_varying(lambda x: jnp.moveaxis(x, inside, outside), carry)

    def measure(self, fixed: Inputs, t: jax.Array, carry: Leaves) -> jax.Array:
        """Returns a row per run: its columns at the horizon t, then its cause.

        A cause is an index into `Traced.causes` that counts from 1, or 0 for none.
        """
        graph = self.traced.graphs.measure
        axis = self.tiling.axis
        runs = self.tiling.runs
        size = self.tiling.measured
        carry, window = split(carry)
        inputs = [*fixed.measure, t, *carry, *window.means()]

        def rows_of(part: Leaves) -> jax.Array:
            rows: jax.Array = cpu.map_runs(graph, axis, size, part)[0]
            return rows if axis == 0 else rows.T

        def take_part(index: jax.Array, rows: jax.Array) -> jax.Array:
            first = jnp.minimum(index * size, runs - size)  # The last may overlap.
            part = [
                jax.lax.dynamic_slice_in_dim(x, first, size, axis % x.ndim)
                if jnp.ndim(x) > var.aval.ndim
                else x
                for var, x in zip(graph.inputs, inputs, strict=True)
            ]
            return jax.lax.dynamic_update_slice_in_dim(rows, rows_of(part), first, 0)

        if size == runs:
            return rows_of(inputs)
        rows: jax.Array = jnp.zeros((runs, *graph.shapes.shape), graph.shapes.dtype)
        rows = jax.lax.fori_loop(0, math.ceil(runs / size), take_part, rows)
        return rows
