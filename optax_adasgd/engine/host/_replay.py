"""One run again, step by step, on the calling thread."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from optax_adasgd import _numerics
from optax_adasgd._numerics import PyTree
from optax_adasgd.engine.host import _machine, _memory, _plan
from optax_adasgd.engine.host._extent import Extent
from optax_adasgd.engine.traced._run import Carry, Run, Step
from optax_adasgd.graph import (
    ConstantPool,
    as_function,
    local_devices,
    one_moment,
    trace_now,
)

# A compiled call cannot be interrupted, so unrecorded steps go in calls of this many.
_STEPS_PER_CALL = 64


def _plain(leaf: jax.Array) -> Any:
    return np.asarray(jax.random.key_data(leaf) if _numerics.is_key(leaf) else leaf)


def _debuggable(
    function: Callable[..., PyTree], *like: PyTree
) -> Callable[..., PyTree]:
    """`function`, compiled. JAX's flags for debugging get the function itself."""
    if jax.config.values["jax_disable_jit"]:
        return function
    flags = {"jax_debug_nans": np.isnan, "jax_debug_infs": np.isinf}
    tests = [test for flag, test in flags.items() if jax.config.values[flag]]
    graph, is_cpu = (
        trace_now(function, *like),
        local_devices()[0].platform == "cpu",
    )
    compiled = as_function(graph, _memory.check_fits_here if is_cpu else None)

    def call(*args: PyTree) -> PyTree:
        with jax.debug_nans(False), jax.debug_infs(False):
            result = compiled(*args)
        floats = filter(_numerics.is_float, jax.tree.leaves(result) if tests else ())
        if any(test(_plain(leaf)).any() for leaf in floats for test in tests):
            with jax.disable_jit():  # So that JAX's error names the operation.
                function(*args)
        return result

    return call


@one_moment()
def replay(trajectory: Run, extent: Extent, *, every_step: bool) -> Step:
    """The run `extent.first_run` at the extent's horizons, or at every step."""
    shared, run = _plan.shared_values(extent.seed), np.uint32(extent.first_run)
    outline = _plan.Plan(trajectory, ConstantPool()).outline
    like, params, t = _plan.own_carry(trajectory, outline), outline.params, np.int32(1)

    def settled(carry: Carry) -> PyTree:
        leaves = outline.as_carry(jax.tree.leaves(carry))
        pairs = zip(leaves, jax.tree.leaves(like), strict=True)
        leaves = [_numerics.weakened(x) if own.weak_type else x for x, own in pairs]
        return jax.tree.unflatten(jax.tree.structure(like), leaves)

    def start(shared: Any, run: Any) -> PyTree:
        return settled(trajectory.start(shared, jnp.asarray(run)))

    def take(shared: Any, run: Any, t: Any, carry: Carry) -> tuple[Carry, Any]:
        run, t = jnp.asarray(run), jnp.asarray(t)
        draw = trajectory.draw(shared, run, t, params)
        carry, step = trajectory.transition(t, carry, draw, with_truth=True)
        return settled(carry), step

    def skip(shared: Any, run: Any, first: Any, stop: Any, carry: Carry) -> PyTree:
        def advance(t: Any, carry: Carry) -> PyTree:
            draw = trajectory.draw(shared, jnp.asarray(run), jnp.asarray(t), params)
            return settled(trajectory.step(shared, jnp.asarray(t), carry, draw)[0])

        return jax.lax.fori_loop(first, stop, advance, carry)

    shapes = trace_now(take, shared, run, t, like).shapes[1]
    horizons: Any = (
        range(1, extent.steps + 1) if every_step else extent.horizons.tolist()
    )
    _machine.check_room(
        f"The replay of {len(horizons):,} steps",
        len(horizons) * _numerics.nbytes(shapes),
        "Choose fewer with record_at.",
    )

    first_carry = _debuggable(start, shared, run)
    recorded = _debuggable(take, shared, run, t, like)
    unrecorded: Any = skip if every_step else _debuggable(skip, shared, run, t, t, like)
    carry, done = first_carry(shared, run), 0
    columns: list[Any] = []
    for index, horizon in enumerate(horizons):
        for first in range(done + 1, horizon, _STEPS_PER_CALL):
            span = np.array([first, min(first + _STEPS_PER_CALL, horizon)], np.int32)
            carry = jax.block_until_ready(unrecorded(shared, run, *span, carry))
        carry, step = recorded(shared, run, np.int32(horizon), carry)
        leaves, done = list(map(_plain, jax.tree.leaves(step))), horizon
        if not columns:
            columns = [np.empty((len(horizons), *x.shape), x.dtype) for x in leaves]
        for column, leaf in zip(columns, leaves, strict=True):
            column[index] = leaf

    outlines, structure = jax.tree.flatten(shapes)
    for index, leaf in enumerate(jax.tree.leaves(step)):
        if _numerics.is_key(outlines[index]):
            kind = jax.random.key_impl(leaf)
            columns[index] = jax.random.wrap_key_data(columns[index], impl=kind)
    steps: Step = jax.tree.unflatten(structure, columns)
    return steps
