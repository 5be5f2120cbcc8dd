"""Evaluates a small network on many rows of data, with the rows as the last axis.

All runs share the rows, so the first layer is one wide product. With the rows last no
later layer has to turn its input, and vector lanes hold rows, not a few classes.
"""

from typing import Any

import jax
import jax.numpy as jnp

from optax_adasgd.cpu._layout import Permuted, order_of, stored_as
from optax_adasgd.graph import Equation

_LEAST_ROWS, _MOST_CLASSES = 256, 64
_ONE_PER_ROW = jax.lax.GatherDimensionNumbers((), (1,), (1,), (0,), (0,))


def is_tall_product(equation: Equation) -> bool:
    """Whether this is a product of two matrices whose result has many rows."""
    if equation.primitive.name != "dot_general":
        return False
    avals = [atom.aval for atom in (*equation.inputs, *equation.outputs)]
    (summed, _), (batch, _) = equation.params["dimension_numbers"]
    are_matrices = all(aval.ndim == 2 for aval in avals) and len(summed) == 1
    return are_matrices and not batch and max(avals[2].shape) >= _LEAST_ROWS


def product(equation: Equation, values: list[Any]) -> Permuted | None:
    """Rewrites a tall product so that the longer axis of its result is stored last."""
    if not is_tall_product(equation):
        return None
    shape, p = equation.outputs[0].aval.shape, equation.params
    short, long = order = (1, 0) if shape[0] > shape[1] else (0, 1)
    summed = [axes[0] for axes in p["dimension_numbers"][0]]
    array = jax.lax.dot(
        stored_as(values[short], (1 - summed[short], summed[short])),
        stored_as(values[long], (summed[long], 1 - summed[long])),
        precision=p["precision"],
        preferred_element_type=equation.outputs[0].aval.dtype,
    )
    return Permuted(array, order)


def transposed(equation: Equation, values: list[Any]) -> Permuted | None:
    """Rewrites a transpose as a relabelling, which moves no entry."""
    if not isinstance(values[0], Permuted):
        return None
    axes = equation.params["permutation"]
    return Permuted(values[0].array, tuple(map(axes.index, values[0].order)))


def one_per_row(equation: Equation, values: list[Any]) -> jax.Array | None:
    """Rewrites picking each row's label as a sum. XLA gathers one entry at a time."""
    p, (table, labels) = equation.params, (atom.aval for atom in equation.inputs)
    if not (
        order_of(values[0]) == (1, 0)
        and p["dimension_numbers"] == _ONE_PER_ROW
        and labels.shape[1:] == (1, 1)
        and jnp.issubdtype(table.dtype, jnp.floating)
        and (classes := table.shape[1]) <= _MOST_CLASSES
    ):
        return None
    label = stored_as(values[1], (2, 1, 0))[0]
    inside = jnp.clip(label, 0, classes - 1)
    is_it = jnp.arange(classes, dtype=label.dtype)[:, None] == inside
    picked = jnp.where(is_it, values[0].array, 0).sum(0, keepdims=True)
    if p["mode"] == jax.lax.GatherScatterMode.FILL_OR_DROP:
        picked = jnp.where(label == inside, picked, p["fill_value"])
    return picked.T
