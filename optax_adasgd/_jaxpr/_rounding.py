"""Evaluates a graph with random rounding errors put in.

Two correct programs for one function differ by their rounding errors, and the function
may magnify those: Adam turns a gradient that is zero but for rounding into a full step.
Evaluating it several times with random errors shows how far that can go (Vignes, "A
stochastic arithmetic for reliable scientific computation", 1993).
"""

import math
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from optax_adasgd import _numerics
from optax_adasgd._jaxpr._graph import Equation, Graph, bind, evaluate, multiply_adds
from optax_adasgd._jaxpr._known import BINARY, UNARY

# The largest error that is put in, as a multiple of the dtype's machine epsilon.
_UNITS = 2
# These only move or compare entries. Errors there would break ties, as in x == max(x).
_EXACT = frozenset(
    {"reshape", "transpose", "broadcast_in_dim", "squeeze", "rev", "pad", "tile"}
    | {"slice", "dynamic_slice", "dynamic_update_slice", "gather", "scatter", "split"}
    | {"concatenate", "stack", "unstack", "select_n", "copy", "name", "stop_gradient"}
    | {"neg", "abs", "max", "min", "clamp", "reduce_max", "reduce_min", "cummax"}
    | {"reduce_window_max", "sort", "top_k", "optimization_barrier", "device_put"}
    | {"bitcast_convert_type", "nextafter"}
)


def _disturbed(x: Any, salt: jax.Array, units: float = _UNITS) -> Any:
    """Returns `x` with a relative error that is a hash of its value and of `salt`."""
    if isinstance(x, jax.Ref) or not hasattr(x, "dtype") or _numerics.is_key(x):
        return x
    if jnp.iscomplexobj(x):
        return jax.lax.complex(*(_disturbed(part, salt) for part in (x.real, x.imag)))
    if not _numerics.is_float(x):
        return x
    info = jnp.finfo(x.dtype)
    wide = _numerics.widen(x)
    bits = jax.lax.bitcast_convert_type(wide.astype(jnp.float32), jnp.uint32) ^ salt
    for factor in (0x85EBCA6B, 0xC2B2AE35):  # The finalizer of MurmurHash3.
        bits = (bits ^ bits >> 16) * np.uint32(factor)
    uniform = bits.astype(wide.dtype) / 2.0**31 - 1
    moved = (wide * (1 + units * float(info.eps) * uniform)).astype(x.dtype)
    # A number with few digits, such as a count or 0.25, is exact in any arithmetic.
    is_short = wide == jax.lax.reduce_precision(wide, info.nexp, info.nmant // 2)
    return jnp.where(is_short | ~jnp.isfinite(moved), x, moved)


def _terms(equation: Equation) -> float:
    """Estimates how many terms are summed in each entry of an equation's result."""
    size = max(1, sum(getattr(var.aval, "size", 0) for var in equation.outputs))
    if equation.primitive.name == "reduce_sum":
        return float(equation.inputs[0].aval.size / size)
    return 1.0 if equation.bodies else multiply_adds(Graph((), (equation,), ())) / size


def _summed_axes(equation: Equation) -> Sequence[int]:
    """Returns the axes of the first operand that a sum or a product adds up."""
    name = equation.primitive.name
    if name == "reduce_sum":
        return list(equation.params["axes"])
    if name == "dot_general":
        return list(equation.params["dimension_numbers"][0][0])
    if name == "conv_general_dilated":  # For a kernel's gradient, this is the batch.
        return [equation.params["dimension_numbers"].lhs_spec[1]]
    return []


def _partial_sum_error(
    equation: Equation, values: list[Any], salt: jax.Array, units: float
) -> Any:
    """Returns the error of a sum's first terms, up to a place that `salt` chooses.

    Over sorted rows, a sum grows and then cancels. Its errors are those of its largest
    partial sum, which may be far above the result.
    """
    operand, *others = values
    axis = max(_summed_axes(equation), key=lambda axis: operand.shape[axis])
    places = jax.lax.broadcasted_iota(jnp.uint32, operand.shape, axis)
    first_terms = jnp.where(places < salt % operand.shape[axis], operand, 0)
    (partial,) = bind(equation, [first_terms.astype(operand.dtype), *others])
    error = _disturbed(partial, ~salt, units) - partial
    return jnp.where(jnp.isfinite(error), error, 0)


def with_rounding_errors(
    graph: Graph, inputs: Sequence[Any], salt: jax.Array
) -> list[Any]:
    """Evaluates a graph with errors. Each `salt`, a random uint32, gives others."""

    def apply(equation: Equation, values: list[Any]) -> Sequence[Any]:
        name = equation.primitive.name
        is_cast = name == "convert_element_type"
        if name in _EXACT or (is_cast and _keeps_its_dtype(equation)):
            return bind(equation, values)
        # Not within a while loop, which errors could keep from ever ending.
        if equation.bodies and name != "while":
            return bind(equation, values, apply)
        if name not in UNARY and name not in BINARY:  # Its terms may cancel.
            values = [_disturbed(value, salt) for value in values]
        results = bind(equation, values)
        # Errors of a long sum grow like a random walk. Narrow floats are summed wide.
        growth = max(1, math.sqrt(_terms(equation)) / 8)
        if growth > 1 and _summed_axes(equation):
            (total,) = results
            if _numerics.is_float(total) and _is_wide(total):
                error = _partial_sum_error(equation, values, salt, _UNITS * growth)
                results = [total + error]
        return [
            _disturbed(x, ~salt, _UNITS * (growth if _is_wide(x) else 1))
            for x in results
        ]

    # A Python loop may hold a scalar as a Python float, with more digits.
    inputs = [
        _disturbed(x, salt) if jnp.ndim(x) == 0 and _is_wide(x) else x for x in inputs
    ]
    return evaluate(graph, inputs, apply)


def _keeps_its_dtype(equation: Equation) -> bool:
    """Whether a conversion changes only whether a value is weakly typed."""
    return bool(equation.inputs[0].aval.dtype == equation.outputs[0].aval.dtype)


def _is_wide(x: Any) -> bool:
    """Whether a value has at least 32 bits."""
    return hasattr(x, "dtype") and x.dtype.itemsize >= 4
