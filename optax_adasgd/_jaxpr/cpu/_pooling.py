"""The gradient of max pooling, for which XLA takes one element at a time on a CPU."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from optax_adasgd._jaxpr import Equation
from optax_adasgd._jaxpr.cpu._layout import Permuted, order_of, stored_as

# In a larger window, XLA's own kernel is as fast or faster.
_MOST_PLACES = 9


def gradient_as_comparison(equation: Equation, values: list[Any]) -> Permuted | None:
    """Rewrites a max pool's gradient, if windows lie side by side with no padding."""
    p = equation.params
    maxima = equation.inputs[0].aval
    order = order_of(values[1])
    window = [p["window_dimensions"][axis] for axis in order]
    # Of equal entries the first gets the gradient, so the windows' axes must not swap.
    pooled = [axis for axis in order if p["window_dimensions"][axis] > 1]
    if not (
        maxima.size
        and maxima.dtype in (jnp.float32, jnp.float64)
        and math.prod(window) <= _MOST_PLACES
        and p["select_prim"].name == "ge"
        and tuple(p["window_strides"]) == tuple(p["window_dimensions"])
        and not any(low or high for low, high in p["padding"])
        and pooled == sorted(pooled)
    ):
        return None
    source, x = (stored_as(value, order) for value in values)
    covered = [count * width for count, width in zip(source.shape, window, strict=True)]
    # For each place in a window, its entries in all the windows.
    best, *others = (
        jax.lax.slice(x, place, covered, window) for place in np.ndindex(*window)
    )
    winner = jnp.zeros(source.shape, jnp.int32)
    for number, other in enumerate(others, start=1):
        stays = best >= other
        best = jnp.where(stays, best, other)
        winner = jnp.where(stays, winner, number)

    # Each axis becomes two: the windows, and the places in one.
    across = [size for count in source.shape for size in (count, 1)]
    within = [size for width in window for size in (1, width)]
    numbers = jnp.arange(math.prod(window), dtype=jnp.int32).reshape(within)
    spread = jnp.where(winner.reshape(across) == numbers, source.reshape(across), 0)
    rest = [(0, size - part, 0) for size, part in zip(x.shape, covered, strict=True)]
    return Permuted(
        jax.lax.pad(spread.reshape(covered), jnp.zeros((), x.dtype), rest), order
    )
