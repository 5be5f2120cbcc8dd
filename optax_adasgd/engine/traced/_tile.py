"""A tile of runs, as three pure functions. This holds the one loop over steps."""

import dataclasses
import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp

from optax_adasgd._numerics import PyTree, same_shapes
from optax_adasgd.engine.traced import _batching
from optax_adasgd.engine.traced._trajectory import Carry, Reading, Shared, Trajectory


class Footprint(NamedTuple):
    """The bytes that one run needs.

    Attributes:
        params: Its parameters.
        carry: All that it remembers between steps.
        draw: One step's randomness.
        step: The largest array that a step computes.
        other: The largest array that its start or a measurement computes.
        has_matrices: Whether a parameter has more than one axis.
    """

    params: int
    carry: int
    draw: int
    step: int
    other: int
    has_matrices: bool


class Tiling(NamedTuple):
    """The shape of the work. It changes the speed, and the numbers only by rounding.

    Attributes:
        runs: The runs that one device takes at once.
        block: The steps whose randomness is drawn at once.
        axis: Where the run axis stands, 0 or -1.
    """

    runs: int
    block: int
    axis: int


@dataclasses.dataclass(frozen=True)
class Outline:
    """What tracing one run reveals, before anything is compiled.

    Attributes:
        carry: The shapes and dtypes that the carry settles on.
        columns: The names of the results.
        footprint: The bytes per run.
    """

    carry: Carry
    columns: tuple[str, ...]
    footprint: Footprint


def _cast(tree: PyTree, like: PyTree) -> PyTree:
    """Gives every leaf the dtype of its counterpart, and no weak type."""

    def cast(leaf: jax.Array, shape: jax.ShapeDtypeStruct) -> jax.Array:
        if jnp.issubdtype(shape.dtype, jax.dtypes.prng_key):
            return leaf
        return jnp.asarray(leaf, shape.dtype)

    return jax.tree.map(cast, tree, like)


def _settle(
    trajectory: Trajectory, shared: Shared, t: PyTree, carry: Carry, draw: PyTree
) -> tuple[Carry, int]:
    """Traces steps until the carry's dtypes stop changing, as from 0 to a float."""

    def dtypes(tree: PyTree) -> PyTree:
        return [leaf.dtype for leaf in jax.tree.leaves(tree)]

    for _ in range(len(jax.tree.leaves(carry)) + 1):
        before = carry
        carry, step_bytes = _batching.trace(trajectory.step, shared, t, before, draw)
        if not same_shapes(carry, before):
            break
        if dtypes(carry) == dtypes(before):
            return carry, step_bytes
    raise ValueError(
        "The state of the optimizer and of each metric must keep its structure, shapes "
        f"and dtypes, but a step turned {before[1:]} into {carry[1:]}."
    )


def outline(trajectory: Trajectory, shared: Shared) -> Outline:
    """Traces one run. Mistakes in a user's functions surface here."""
    run, t = jax.ShapeDtypeStruct((), jnp.uint32), jax.ShapeDtypeStruct((), jnp.int32)
    columns: list[str] = []

    def measure(t: jax.Array, carry: Carry) -> Reading:
        reading = trajectory.measure(t, carry)
        columns.extend(reading.values)  # JAX would hand the dict back sorted.
        return reading

    first, start_bytes = _batching.trace(trajectory.start, shared, run)
    draw, _ = _batching.trace(trajectory.draw, shared, run, t)
    carry, step_bytes = _settle(trajectory, shared, t, first, draw)
    _, measure_bytes = _batching.trace(measure, t, carry)
    params, whole, drawn = map(_batching.nbytes, (carry.params, carry, draw))
    has_matrices = any(leaf.ndim > 1 for leaf in jax.tree.leaves(carry.params))
    other = max(start_bytes, measure_bytes)
    footprint = Footprint(params, whole, drawn, step_bytes, other, has_matrices)
    return Outline(carry, tuple(columns), footprint)


@dataclasses.dataclass(frozen=True)
class Tile:
    """Many runs of a trajectory, side by side."""

    trajectory: Trajectory
    outline: Outline
    tiling: Tiling

    def start(self, shared: Shared, runs: jax.Array) -> Carry:
        """The carries at w_1 of the runs with these numbers."""

        def one(run: jax.Array) -> Carry:
            carry: Carry = _cast(self.trajectory.start(shared, run), self.outline.carry)
            return carry

        carry: Carry = _batching.map_runs(one, self.tiling.axis, runs)
        return carry

    def advance(
        self, shared: Shared, runs: jax.Array, span: jax.Array, carry: Carry
    ) -> Carry:
        """Takes the steps span[0] + 1 to span[1]."""
        trajectory, (_, block, axis) = self.trajectory, self.tiling
        done, stop = span[0], span[1]

        def take_block(index: jax.Array, carry: Carry) -> Carry:
            first = done + 1 + index * block

            def draw(run: jax.Array) -> PyTree:
                ts = first + jnp.arange(block, dtype=jnp.int32)
                return jax.vmap(lambda t: trajectory.draw(shared, run, t))(ts)

            draws = _batching.map_runs(draw, axis, runs)
            if axis == 0:
                draws = jax.tree.map(lambda x: x.swapaxes(0, 1), draws)

            def take_step(i: jax.Array, carry: Carry) -> Carry:
                pick = functools.partial(
                    jax.lax.dynamic_index_in_dim,
                    index=i,
                    keepdims=False,
                    allow_negative_indices=False,
                )

                def one(carry: Carry, draw: PyTree) -> PyTree:
                    stepped = trajectory.step(shared, first + i, carry, draw)
                    return _cast(stepped, self.outline.carry)

                now = jax.tree.map(pick, draws)
                stepped: Carry = _batching.map_runs(one, axis, carry, now)
                return stepped

            length = jnp.minimum(block, stop + 1 - first)
            carry = jax.lax.fori_loop(jnp.int32(0), length, take_step, carry)
            return carry

        blocks = (stop - done + block - 1) // block
        carry = jax.lax.fori_loop(jnp.int32(0), blocks, take_block, carry)
        return carry

    def measure(self, t: jax.Array, carry: Carry) -> jax.Array:
        """A row per run: its columns at the horizon t, then 1 if it is finite or 0."""

        def one(carry: Carry) -> jax.Array:
            values, finite = self.trajectory.measure(t, carry)
            return jnp.stack([*values.values(), finite.astype(jnp.result_type(float))])

        rows: jax.Array = _batching.map_runs(one, self.tiling.axis, carry)
        return rows if self.tiling.axis == 0 else rows.T
