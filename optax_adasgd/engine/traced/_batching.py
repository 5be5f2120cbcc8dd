"""`jax.vmap`, with the run axis kept last in every intermediate array.

With runs last, a CPU's vector lanes hold different runs, and even a sum over sixteen
parameters vectorizes. `jax.vmap(in_axes=-1)` does not give that: it moves the axis to
the front at the first operation whose operands differ in shape. So the function is
traced for one run, and its equations are mapped one by one, in the way of JAX's guide
to custom interpreters. Whatever is not elementwise goes to `jax.vmap`.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.extend import core

from optax_adasgd._numerics import PyTree

# Those with one operand need no place here: `jax.vmap` leaves their axis where it is.
_ELEMENTWISE = (
    {"add", "add_any", "sub", "mul", "mulhi", "div", "rem", "pow", "atan2", "complex"}
    | {"max", "min", "eq", "ne", "ge", "gt", "le", "lt", "and", "or", "xor", "select_n"}
    | {"shift_left", "shift_right_arithmetic", "shift_right_logical"}
)
# Calls that only wrap a body, and the parameter that holds it. Derivatives have been
# taken by now, so a custom rule has done its work.
_CALLS = {"jit": "jaxpr", "custom_jvp_call": "call_jaxpr"}


class _Value(NamedTuple):
    array: Any
    mapped: bool


def _live_equations(jaxpr: Any) -> list[Any]:
    """The equations that an output or a side effect depends on."""
    needed = {id(var) for var in jaxpr.outvars}
    live = []
    for equation in reversed(jaxpr.eqns):
        if equation.effects or any(id(var) in needed for var in equation.outvars):
            live.append(equation)
            needed.update(map(id, equation.invars))
    return live[::-1]


def _spread(value: _Value, shape: tuple[int, ...], runs: int) -> Any:
    """Broadcasts a scalar, or an array of the same rank, to (*shape, runs)."""
    axes = tuple(range(jnp.ndim(value.array) - value.mapped))
    axes += (len(shape),) * value.mapped
    return jax.lax.broadcast_in_dim(value.array, (*shape, runs), axes)


def _apply(equation: Any, inputs: list[_Value], runs: int) -> list[_Value]:
    primitive, params = equation.primitive, equation.params
    if primitive.name in _CALLS:
        return _evaluate(params[_CALLS[primitive.name]], inputs, runs)

    def bind(*arrays: Any) -> list[Any]:
        out = primitive.bind(*arrays, **primitive.get_bind_params(params))
        return list(out) if primitive.multiple_results else [out]

    arrays = [value.array for value in inputs]
    if not any(value.mapped for value in inputs):
        return [_Value(out, False) for out in bind(*arrays)]
    if primitive.name in _ELEMENTWISE:
        shape = equation.outvars[0].aval.shape
        outputs = bind(*(_spread(value, shape, runs) for value in inputs))
    elif primitive.name == "reshape" and params["dimensions"] is None:
        outputs = [arrays[0].reshape(*params["new_sizes"], runs)]
    elif primitive.name == "broadcast_in_dim":
        shape, axes = params["shape"], params["broadcast_dimensions"]
        outputs = [
            jax.lax.broadcast_in_dim(arrays[0], (*shape, runs), (*axes, len(shape)))
        ]
    elif primitive.name == "concatenate":
        shapes = [var.aval.shape for var in equation.invars]
        outputs = bind(
            *(_spread(v, s, runs) for v, s in zip(inputs, shapes, strict=True))
        )
    else:
        axes = tuple(-1 if value.mapped else None for value in inputs)
        outputs = jax.vmap(bind, in_axes=axes, out_axes=-1)(*arrays)
    return [_Value(out, True) for out in outputs]


def _evaluate(closed: Any, inputs: Sequence[_Value], runs: int) -> list[_Value]:
    jaxpr = closed.jaxpr
    values = dict(zip(jaxpr.invars, inputs, strict=True))
    for var, constant in zip(jaxpr.constvars, closed.consts, strict=True):
        values[var] = _Value(constant, False)

    def read(var: Any) -> _Value:
        return _Value(var.val, False) if isinstance(var, core.Literal) else values[var]

    for equation in _live_equations(jaxpr):
        outputs = _apply(equation, [read(var) for var in equation.invars], runs)
        values.update(zip(equation.outvars, outputs, strict=True))
    return [read(var) for var in jaxpr.outvars]


def map_runs(function: Callable[..., PyTree], axis: int, *args: PyTree) -> PyTree:
    """`jax.vmap(function, axis, axis)(*args)`, for an axis of 0 or -1."""
    if axis == 0:
        return jax.vmap(function)(*args)
    leaves = jax.tree.leaves(args)
    runs = leaves[0].shape[-1]
    one_run = jax.eval_shape(lambda: jax.tree.map(lambda x: x[..., 0], args))
    closed, shapes = jax.make_jaxpr(function, return_shape=True)(*one_run)
    outputs = _evaluate(closed, [_Value(leaf, True) for leaf in leaves], runs)
    out_leaves, structure = jax.tree.flatten(shapes)
    spread = (
        _spread(v, x.shape, runs) for v, x in zip(outputs, out_leaves, strict=True)
    )
    return jax.tree.unflatten(structure, spread)


def nbytes(tree: PyTree) -> int:
    """The size of a tree of arrays, or of shapes and dtypes."""
    return sum(math.prod(x.shape) * x.dtype.itemsize for x in jax.tree.leaves(tree))


def _array_sizes(jaxpr: Any, per_run: set[int] | None) -> Iterator[int]:
    for equation in _live_equations(jaxpr):
        if per_run is not None:
            if per_run.isdisjoint(map(id, equation.invars)):
                continue
            per_run.update(map(id, equation.outvars))
        yield nbytes([v.aval for v in equation.outvars if hasattr(v.aval, "dtype")])
        for inner in core.jaxprs_in_params(equation.params):
            yield from _array_sizes(inner, None)


def trace(function: Callable[..., PyTree], *args: PyTree) -> tuple[PyTree, int]:
    """The shapes of `function(*args)`, and the bytes of the largest array on the way.

    Arrays that do not depend on `args`, such as a problem's data, do not count.
    """
    closed, shapes = jax.make_jaxpr(function, return_shape=True)(*args)
    sizes = _array_sizes(closed.jaxpr, set(map(id, closed.jaxpr.invars)))
    return shapes, max(sizes, default=0)
