"""A tile of runs, as three pure functions. This holds the one loop over steps."""

import dataclasses
import functools
import math
from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp

from optax_adasgd import cpu
from optax_adasgd._numerics import PyTree
from optax_adasgd.engine.traced import _logs
from optax_adasgd.engine.traced._outline import Outline, Stages
from optax_adasgd.graph import Graph, evaluate, trace

Leaves: TypeAlias = list[Any]

# From this length on, holding a matrix flat costs more in copies than it gains.
_LONG_ROW = 32


class Tiling(NamedTuple):
    """The shape of the work. It changes the speed, and the numbers only by rounding.

    Attributes:
        runs: The runs that one device takes at once.
        block: The steps whose randomness is drawn at once.
        axis: Where the run axis stands, 0 or -1.
        own_loops: Whether a CPU leaves only large products to XLA's libraries.
        part: The most runs that are measured at once; None for all.
        one_run: Whether it holds the same run of several jobs. They share their draws,
            such as a batch, and take their steps with the run axis last.
    """

    runs: int
    block: int
    axis: int
    own_loops: bool = False
    part: int | None = None
    one_run: bool = False

    @property
    def stepping_axis(self) -> int:
        """Where the run axis stands during a step."""
        return -1 if self.one_run else self.axis

    @property
    def measured(self) -> int:
        """The runs that are measured at once."""
        return min(self.runs, self.part or self.runs)

    def halved(self) -> "Tiling":
        """One that takes about half the memory."""
        return self._replace(runs=self.runs // 2, part=max(1, self.measured // 2))

    def spread(self, shape: tuple[int, ...]) -> tuple[int, ...]:
        """The shape in a tile of what has this shape in one run."""
        return (self.runs, *shape) if self.axis == 0 else (*shape, self.runs)

    def between_steps(self, leaf: jax.Array) -> jax.Array:
        """A leaf of the carry as the loop holds it: flat, if its rows are short.

        LLVM unrolls a loop over a short row, and then does not vectorize it. With
        Adam, the smallest dense network gains 1.3 times.
        """
        is_short = leaf.ndim > 2 and leaf.shape[-1] < _LONG_ROW
        if is_short and self.own_loops and self.stepping_axis == 0:
            return jax.lax.collapse(leaf, 1)
        return leaf


def _map_runs(
    graph: Graph,
    axis: int,
    inputs: Leaves,
    rule: cpu.Rule | None = None,
) -> Leaves:
    """As `cpu.map_runs`. It maps the inputs that have more axes than in a run."""
    given = list(zip(graph.inputs, inputs, strict=True))
    shared = [(var, x) for var, x in given if jnp.ndim(x) == var.aval.ndim]
    own = [(var, x) for var, x in given if jnp.ndim(x) > var.aval.ndim]
    graph = dataclasses.replace(graph, inputs=tuple(var for var, _ in shared + own))
    return cpu.map_runs(graph, axis, [x for _, x in shared], [x for _, x in own], rule)


@dataclasses.dataclass(frozen=True)
class Tile:
    """Many runs side by side.

    Each method takes `fixed`: for each graph, its constants and the leaves of `Shared`.
    An optimizer's number among them may be a vector, with a value for each run. A carry
    is the list of its leaves, followed by those of a window for each log.
    """

    outline: Outline
    tiling: Tiling

    def _split(self, carry: Leaves) -> tuple[Leaves, list[_logs.Window]]:
        count = len(jax.tree.leaves(self.outline.carry))
        return carry[:count], _logs.windows_in(carry[count:])

    def start(self, fixed: Stages[Leaves], runs: PyTree) -> Leaves:
        """The carries at w_1 of these runs."""
        graph, axis = self.outline.graphs.start, self.tiling.axis
        carry = _map_runs(graph, axis, [*fixed.start, *jax.tree.leaves(runs)])
        windows = [_logs.Window.empty(self.tiling.runs) for _ in self.outline.logs]
        return [*self.outline.as_carry(carry), *jax.tree.leaves(windows)]

    def _draw(self, fixed: Leaves, runs: PyTree, first: jax.Array) -> Leaves:
        """The randomness of a block of steps, with the step as the first axis."""
        graph = self.outline.graphs.draw
        block, axis = self.tiling.block, self.tiling.axis

        def of_run(fixed: Leaves, first: jax.Array, run: Leaves) -> Leaves:
            def at(t: jax.Array) -> Leaves:
                return evaluate(graph, [*fixed, *run, t])

            if block == 1:  # Under vmap, a slice at t would become a gather.
                return [jnp.asarray(leaf)[None] for leaf in at(first)]
            return cpu.vmap_or_loop(graph, at)(
                first + jnp.arange(block, dtype=jnp.int32)
            )

        if self.tiling.one_run:
            return of_run(fixed, first, [x[0] for x in jax.tree.leaves(runs)])
        many = trace(of_run, fixed, first, jax.tree.leaves(self.outline.run))
        shared = [*many.constants, *fixed, first]
        draws = cpu.map_runs(many, axis, shared, jax.tree.leaves(runs))
        return [x.swapaxes(0, 1) for x in draws] if axis == 0 else draws

    def step(self, fixed: Leaves, t: jax.Array, carry: Leaves, draw: Leaves) -> Leaves:
        """Step t of every run."""
        graph, axis = self.outline.graphs.step, self.tiling.stepping_axis
        rule = None
        if self.tiling.one_run:
            rule = functools.partial(cpu.product_with_runs_last, t > 0)
        carry, windows = self._split(carry)
        outputs = _map_runs(graph, axis, [*fixed, t, *carry, *draw], rule)
        carry, logs = outputs[: len(carry)], outputs[len(carry) :]
        windows = [window.add(log) for window, log in zip(windows, logs, strict=True)]
        return [*self.outline.as_carry(carry), *jax.tree.leaves(windows)]

    def advance(
        self, fixed: Stages[Leaves], runs: PyTree, span: jax.Array, carry: Leaves
    ) -> Leaves:
        """Takes the steps span[0] + 1 to span[1]."""
        block, done, stop = self.tiling.block, span[0], span[1]
        outside, inside = self.tiling.axis, self.tiling.stepping_axis
        carry = [jnp.moveaxis(x, outside, inside) for x in carry]
        shapes = [x.shape for x in carry]

        def flat(carry: Leaves) -> Leaves:
            return list(map(self.tiling.between_steps, carry))

        def shaped(carry: Leaves) -> Leaves:
            return list(map(jnp.reshape, carry, shapes))

        def take_block(index: jax.Array, carry: Leaves) -> Leaves:
            first = done + 1 + index * block
            draws = self._draw(fixed.draw, runs, first)

            def take_step(i: jax.Array, carry: Leaves) -> Leaves:
                pick = functools.partial(
                    jax.lax.dynamic_index_in_dim,
                    index=i,
                    keepdims=False,
                    allow_negative_indices=False,
                )
                draw = list(map(pick, draws))
                return flat(self.step(fixed.step, first + i, shaped(carry), draw))

            length = jnp.minimum(block, stop + 1 - first)
            carry = jax.lax.fori_loop(jnp.int32(0), length, take_step, carry)
            return carry

        blocks = (stop - done + block - 1) // block
        carry = jax.lax.fori_loop(jnp.int32(0), blocks, take_block, flat(carry))
        return [jnp.moveaxis(x, inside, outside) for x in shaped(carry)]

    def measure(self, fixed: Stages[Leaves], t: jax.Array, carry: Leaves) -> jax.Array:
        """A row per run: its columns at the horizon t, then its cause of divergence.

        A cause is an index into `outline.causes` that counts from 1, or 0 for none.
        """
        graph, axis = self.outline.graphs.measure, self.tiling.axis
        runs, size = self.tiling.runs, self.tiling.measured
        carry, windows = self._split(carry)
        inputs = [*fixed.measure, t, *carry, *(window.mean() for window in windows)]

        def rows_of(part: Leaves) -> jax.Array:
            rows: jax.Array = _map_runs(graph, axis, part)[0]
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
