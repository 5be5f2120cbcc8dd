"""`jax.vmap`, with the run axis kept last in every intermediate array.

With runs last, a CPU's vector lanes hold different runs, and even a sum over sixteen
parameters vectorizes. `jax.vmap(in_axes=-1)` does not give that: it moves the axis to
the front at the first operation whose operands differ in shape. So the equations of one
run's graph are mapped one by one, in the way of JAX's guide to custom interpreters.

That is right only for primitives that do not care which of their operands are mapped.
A graph with any other goes to `jax.vmap` whole.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, TypeAlias, TypeVar

import jax
import jax.numpy as jnp

from optax_adasgd.graph import (
    BINARY,
    UNARY,
    Equation,
    Graph,
    bind,
    evaluate,
    is_all_known,
    needs_a_loop,
)

_T = TypeVar("_T")

# An equation's one result for all runs, or None if the rule does not cover it. The runs
# are the last axis of the result, and of any value with one more axis than in a run.
Rule: TypeAlias = Callable[[Equation, list[Any]], Any]

# `jax.vmap` is tested to map these rightly along the last axis. Not every rule does:
# that of a bitcast between widths takes the run axis for its own. Any other primitive
# gets its runs first, which is the form that JAX's users exercise.
_MAPPED_IN_PLACE = (
    UNARY
    | {"reduce_sum", "reduce_max", "reduce_min", "reduce_and", "reduce_or", "argmax"}
    | {"argmin", "dot_general", "transpose", "squeeze", "slice", "split", "rev", "pad"}
    | {"gather", "dynamic_slice", "random_wrap", "random_unwrap"}
)


class _Mapped(NamedTuple):
    """An array whose last axis is the runs. All runs share any other value."""

    array: Any


def _plain(value: Any) -> Any:
    """Returns the array of a value, mapped or not."""
    return value.array if isinstance(value, _Mapped) else value


def _spread(value: Any, shape: tuple[int, ...], runs: int) -> Any:
    """Broadcasts a scalar, or an array of the same rank, to (*shape, runs)."""
    if isinstance(value, _Mapped):
        axes = (*range(value.array.ndim - 1), len(shape))
    else:
        axes = tuple(range(jnp.ndim(value)))
    return jax.lax.broadcast_in_dim(_plain(value), (*shape, runs), axes)


def _vmap(equation: Equation, values: list[Any], axis: int) -> Sequence[Any]:
    """Evaluates one equation with `jax.vmap`, with the runs moved to `axis` for it."""
    axes = [axis if isinstance(value, _Mapped) else None for value in values]
    arrays = [
        jnp.moveaxis(value.array, -1, axis) if isinstance(value, _Mapped) else value
        for value in values
    ]
    apply = functools.partial(bind, equation)
    return [jnp.moveaxis(x, axis, -1) for x in jax.vmap(apply, (axes,), axis)(arrays)]


def _apply(
    runs: int, rule: Rule | None, equation: Equation, values: list[Any]
) -> Sequence[Any]:
    """Evaluates one equation for all runs, and keeps the run axis last."""
    if not any(isinstance(value, _Mapped) for value in values):
        return bind(equation, values)
    if rule and (result := rule(equation, list(map(_plain, values)))) is not None:
        return [_Mapped(result)]
    name, params, first = equation.primitive.name, equation.params, _plain(values[0])
    if name == "optimization_barrier":  # What all runs share stays shared.
        passed = bind(equation, list(map(_plain, values)))
        pairs = zip(values, passed, strict=True)
        return [_Mapped(new) if isinstance(old, _Mapped) else new for old, new in pairs]
    outputs: Sequence[Any]
    if name in BINARY:
        shape = equation.outputs[0].aval.shape
        outputs = bind(equation, [_spread(x, shape, runs) for x in values])
    elif name == "reshape" and params["dimensions"] is None:
        outputs = [first.reshape(*params["new_sizes"], runs)]
    elif name == "broadcast_in_dim":
        shape, axes = params["shape"], params["broadcast_dimensions"]
        outputs = [jax.lax.broadcast_in_dim(first, (*shape, runs), (*axes, len(shape)))]
    elif name == "dynamic_slice" and not any(
        isinstance(x, _Mapped) for x in values[1:]
    ):
        starts = [*values[1:], jnp.zeros_like(values[1])]
        sizes = {**params, "slice_sizes": (*params["slice_sizes"], runs)}
        outputs = bind(equation._replace(params=sizes), [first, *starts])
    elif name == "concatenate":
        parts = zip(values, equation.inputs, strict=True)
        spread = [_spread(value, atom.aval.shape, runs) for value, atom in parts]
        outputs = bind(equation, spread)
    else:
        outputs = _vmap(equation, values, -1 if name in _MAPPED_IN_PLACE else 0)
    return [_Mapped(output) for output in outputs]


def vmap_or_loop(graph: Graph, function: Callable[[Any], _T]) -> Callable[[Any], _T]:
    """Maps `function`, which evaluates `graph`; by a loop where `vmap` would differ."""
    if needs_a_loop(graph):
        return functools.partial(jax.lax.map, function)
    return jax.vmap(function)


def map_runs(
    graph: Graph,
    axis: int,
    shared: Sequence[Any],
    mapped: Sequence[Any],
    rule: Rule | None = None,
) -> list[Any]:
    """Evaluates a graph for each run. The runs are on `axis`, 0 or -1.

    Args:
        graph: What one run computes.
        axis: Where the runs are, in `mapped` and in the outputs.
        shared: The graph's first inputs, which all runs have in common.
        mapped: Its other inputs.
        rule: A faster way for some equations, if the runs are last.
    """
    if axis == 0 or not is_all_known(graph):
        first = [jnp.moveaxis(x, axis, 0) for x in mapped]
        outputs = vmap_or_loop(graph, lambda own: evaluate(graph, [*shared, *own]))(
            first
        )
        return [jnp.moveaxis(x, 0, axis) for x in outputs]
    runs = mapped[0].shape[-1]
    inputs = [*shared, *map(_Mapped, mapped)]
    outputs = evaluate(graph, inputs, functools.partial(_apply, runs, rule))
    pairs = zip(outputs, graph.outputs, strict=True)
    return [_spread(value, atom.aval.shape, runs) for value, atom in pairs]
