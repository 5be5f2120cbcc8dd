"""Max pooling as slices. XLA's CPU kernels for it take one element at a time."""

import functools
import math
from typing import Any

import jax
import jax.numpy as jnp

from optax_adasgd._jaxpr import Equation
from optax_adasgd._jaxpr.cpu import _layout
from optax_adasgd._jaxpr.cpu._layout import Permuted, order_of, stored_as

# In a larger window, XLA's own kernels are as fast or faster.
_MOST_PLACES = 9


def _is_covered(equation: Equation) -> bool:
    """Whether a pool is of float32 or float64, and has a small window."""
    avals = [atom.aval for atom in (*equation.inputs, *equation.outputs)]
    is_small = math.prod(equation.params["window_dimensions"]) <= _MOST_PLACES
    return is_small and all(
        a.size and a.dtype in (jnp.float32, jnp.float64) for a in avals
    )


def as_slices(equation: Equation, values: list[Any]) -> Permuted | None:
    """Rewrites a max pool as the maximum of shifted slices."""
    if not _is_covered(equation):
        return None
    order = order_of(values[0])
    x = stored_as(values[0], order)

    def param(name: str) -> list[Any]:
        return [equation.params[name][axis] for axis in order]

    pairs = zip(param("padding"), param("base_dilation"), strict=True)
    padding = [(low, high, gap - 1) for (low, high), gap in pairs]
    slices = _layout.slices(
        jax.lax.pad(x, jnp.full((), -jnp.inf, x.dtype), padding),
        param("window_dimensions"),
        param("window_dilation"),
        [equation.outputs[0].aval.shape[axis] for axis in order],
        param("window_strides"),
    )
    return Permuted(functools.reduce(jnp.maximum, slices), order)


def gradient_as_comparison(equation: Equation, values: list[Any]) -> Permuted | None:
    """Rewrites a max pool's gradient, if windows lie side by side with no padding."""
    p = equation.params
    order = order_of(values[1])
    window = [p["window_dimensions"][axis] for axis in order]
    # Of equal entries the first gets the gradient, so the windows' axes must not swap.
    pooled = [axis for axis in order if p["window_dimensions"][axis] > 1]
    if not (
        _is_covered(equation)
        and p["select_prim"].name == "ge"
        and tuple(p["window_strides"]) == tuple(p["window_dimensions"])
        and not any(low or high for low, high in p["padding"])
        and pooled == sorted(pooled)
    ):
        return None
    source, x = (stored_as(value, order) for value in values)
    best, *others = _layout.slices(x, window, [1] * x.ndim, source.shape, window)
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
    covered = [count * width for count, width in zip(source.shape, window, strict=True)]
    rest = [(0, size - part, 0) for size, part in zip(x.shape, covered, strict=True)]
    return Permuted(
        jax.lax.pad(spread.reshape(covered), jnp.zeros((), x.dtype), rest), order
    )
