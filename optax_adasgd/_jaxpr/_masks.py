"""A product with a boolean mask, as the selection that `jit` makes of it.

XLA compiles `x * mask` to `where(mask, x, 0)`, so under `jit` even `-inf * False` is 0,
and losses with masked logits rely on that. XLA sees the pattern only if the mask is
converted right before the product. Mapping over runs or cutting rows into chunks would
put other operations between the two, and the product would be NaN.
"""

from collections.abc import Sequence
from typing import Any

import jax
import numpy as np
from jax.extend import core

from optax_adasgd._jaxpr._graph import Equation, Var

# Not bfloat16, which a CPU multiplies in float32, where the pattern is lost too.
_FLOATS = ("float16", "float32", "float64")


def _selection(product: Equation, x: Any, mask: Var) -> list[Equation]:
    """Returns the equations of `where(mask, x, 0)`, with the product's output."""
    (out,) = product.outputs
    scalar = jax.core.ShapedArray((), out.aval.dtype, out.aval.weak_type)
    zero = core.Literal(np.zeros((), scalar.dtype)[()], scalar)
    zeros = Var(out.aval)
    shape = {"shape": out.aval.shape, "broadcast_dimensions": (), "sharding": None}
    spread = product._replace(primitive=jax.lax.broadcast_in_dim_p, params=shape)
    choice = product._replace(primitive=jax.lax.select_n_p, params={})
    return [
        spread._replace(inputs=(zero,), outputs=(zeros,)),
        choice._replace(inputs=(mask, zeros, x)),
    ]


def as_selections(equations: Sequence[Equation]) -> list[Equation]:
    """Replaces each product with a converted mask by a selection."""
    masks: dict[int, Var] = {}
    result = []
    for equation in equations:
        primitive = equation.primitive
        inputs = equation.inputs
        if primitive is jax.lax.convert_element_type_p and inputs[0].aval.dtype == bool:
            masks[id(equation.outputs[0])] = inputs[0]
        elif primitive is jax.lax.mul_p and any(id(x) in masks for x in inputs):
            x, factor = inputs if id(inputs[1]) in masks else reversed(inputs)
            out = equation.outputs[0].aval
            are_alike = all(
                (atom.aval.shape, atom.aval.dtype) == (out.shape, out.dtype)
                for atom in inputs
            )
            if are_alike and out.dtype.name in _FLOATS:
                result += _selection(equation, x, masks[id(factor)])
                continue
        result.append(equation)
    return result
