"""Keeps an array's axes in the order that a rule left them in, for as long as it can.

A convolution is fastest with its batch last. Permuted back for each activation and pool
between two of them, LeNet spends most of its time on those transposes.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from optax_adasgd._jaxpr import BINARY, UNARY, Equation, bind


class Permuted(NamedTuple):
    """A value stored as `array`, whose axis i is the value's axis `order[i]`."""

    array: jax.Array
    order: tuple[int, ...]


def order_of(value: Any) -> tuple[int, ...]:
    """Returns the order in which a value's axes are stored."""
    return value.order if isinstance(value, Permuted) else tuple(range(jnp.ndim(value)))


def stored_as(value: Any, order: Sequence[int]) -> jax.Array:
    """Returns the value as an array with its axes in this order."""
    array = value.array if isinstance(value, Permuted) else value
    return jax.lax.transpose(array, [order_of(value).index(axis) for axis in order])


def plain(value: Any) -> Any:
    """Returns the value as an ordinary array."""
    return (
        stored_as(value, sorted(value.order)) if isinstance(value, Permuted) else value
    )


def in_stored_order(equation: Equation, values: list[Any]) -> Any:
    """Applies an elementwise operation or a reduction without transposing back."""
    order = next((value.order for value in values if isinstance(value, Permuted)), None)
    if order is None:
        return None
    name = equation.primitive.name
    if name in UNARY or name in BINARY:
        arrays = [stored_as(x, order) if order_of(x) else x for x in values]
        return Permuted(bind(equation, arrays)[0], order)
    if name in ("reduce_sum", "reduce_max"):
        axes = equation.params["axes"]
        kept = [axis for axis in order if axis not in axes]
        total = getattr(jax.lax, name)(values[0].array, sorted(map(order.index, axes)))
        if kept == sorted(kept):
            return total
        return Permuted(total, tuple(map(sorted(kept).index, kept)))
    return None
