"""Rewrites a long sum as two stages.

XLA writes out all terms of a sum of more than 32 before it adds them. A short first
stage it fuses with what computes the terms, such as the squares of a norm.
"""

import math
from typing import Any

import jax
import jax.numpy as jnp

from optax_adasgd._jaxpr import Equation

_LEAST_TERMS = 64
_MOST_IN_FIRST_STAGE = 8


def _first_stage(size: int) -> int:
    """Returns how many terms the first stage adds: a small divisor of `size`."""
    return max(n for n in range(1, _MOST_IN_FIRST_STAGE + 1) if size % n == 0)


def is_long_sum(equation: Equation) -> bool:
    """Whether this is a long float32 or float64 sum that can be split in two."""
    if equation.primitive.name != "reduce_sum":
        return False
    aval = equation.inputs[0].aval
    sizes = [aval.shape[axis] for axis in sorted(equation.params["axes"])]
    return (
        aval.dtype in (jnp.float32, jnp.float64)
        and math.prod(sizes) >= _LEAST_TERMS
        and 1 < _first_stage(sizes[0]) < sizes[0]
    )


def in_two_stages(equation: Equation, values: list[Any]) -> jax.Array:
    """Computes a long sum as a short one, and then the sum of its results."""
    aval = equation.inputs[0].aval
    axes = equation.params["axes"]
    axis = min(axes)
    first = _first_stage(aval.shape[axis])
    split = (
        *aval.shape[:axis],
        first,
        aval.shape[axis] // first,
        *aval.shape[axis + 1 :],
    )
    partial = jax.lax.reduce_sum(values[0].reshape(split), [axis])
    # This changes no value. Without it, XLA would join the two stages again.
    partial = jnp.where(jnp.isnan(partial), jnp.nan, partial)
    total: jax.Array = jax.lax.reduce_sum(partial, axes)
    return total
