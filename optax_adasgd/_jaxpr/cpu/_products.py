"""A small matrix product for all runs of a tile, which are the last axis.

XLA's libraries take longer to start on a pair of small matrices than to multiply them.
So the runs' products become one wide product, or else a loop of multiply-adds.
"""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from optax_adasgd._jaxpr import Equation

# From so many multiply-adds on, the libraries are as fast.
_MOST_WORK = 2**17
# XLA splits a longer sum in two, and first writes out all its terms.
_MOST_TERMS = 32
# An operand's axes are labelled by the result's axis that they become, or by this.
_SUMMED = -1


class _Operand(NamedTuple):
    """An operand of a product, with a label for each of its axes."""

    array: jax.Array
    labels: list[int]

    def in_order(self, order: Sequence[int]) -> "_Operand":
        """Transposes the operand so that its labels come in this order."""
        labels = [label for label in order if label in self.labels]
        axes = [self.labels.index(label) for label in labels]
        return _Operand(jax.lax.transpose(self.array, axes), labels)

    def spread(self, order: Sequence[int], shape: Sequence[int]) -> jax.Array:
        """Broadcasts the operand to `shape`, whose axes have the labels `order`."""
        array, labels = self.in_order(order)
        return jax.lax.broadcast_in_dim(array, shape, list(map(order.index, labels)))


def _labels(equation: Equation) -> list[list[int]]:
    """Labels each operand's axes by the result's axis that they become, if any."""
    summed, batches = equation.params["dimension_numbers"]
    found = []
    free = len(batches[0])
    for atom, own_summed, batch in zip(equation.inputs, summed, batches, strict=True):
        labels = []
        for axis in range(atom.aval.ndim):
            if axis in own_summed:
                labels.append(_SUMMED)
            elif axis in batch:
                labels.append(batch.index(axis))
            else:
                labels.append(free)
                free += 1
        found.append(labels)
    return found


def is_small_product(equation: Equation) -> bool:
    """Whether this is a small product of float32 or float64 matrices, not vectors."""
    if equation.primitive.name != "dot_general":
        return False
    left, right, out = (atom.aval for atom in (*equation.inputs, *equation.outputs))
    (summed, _), (batch, _) = equation.params["dimension_numbers"]
    is_wide = left.dtype == right.dtype == out.dtype in (jnp.float32, jnp.float64)
    if not is_wide or len(summed) != 1:
        return False
    terms = left.shape[summed[0]]
    shared = terms * math.prod(left.shape[axis] for axis in batch)
    has_matrices = terms > 1 and min(left.size, right.size) > shared
    return bool(has_matrices and out.size * terms <= _MOST_WORK)


def _loop(
    operands: Sequence[_Operand], sizes: Sequence[int], axes: Sequence[int], true: Any
) -> jax.Array:
    """Computes a product as elementwise multiplications and short sums.

    `true` is a flag that XLA cannot foresee. In a branch of its own the loop is fused
    with nothing else, which would keep it from being vectorized.
    """
    first = operands[0]
    terms = first.array.shape[first.labels.index(_SUMMED)]
    order = [*axes[:-1], _SUMMED, axes[-1]]
    shape = [terms if label == _SUMMED else sizes[label] for label in order]
    # The vector lanes run along the last axis, so that must be last in memory too.
    operands = [x.in_order(order) if axes[-1] in x.labels else x for x in operands]
    starts = range(0, terms, _MOST_TERMS)

    def partial_sums() -> list[jax.Array]:
        left, right = (operand.spread(order, shape) for operand in operands)
        parts = ((..., slice(s, s + _MOST_TERMS), slice(None)) for s in starts)
        return [jnp.sum(left[part] * right[part], axis=-2) for part in parts]

    def zeros() -> list[jax.Array]:
        return [jnp.zeros([sizes[a] for a in axes], first.array.dtype)] * len(starts)

    sums: list[jax.Array] = jax.lax.cond(true, partial_sums, zeros)
    return sum(sums[1:], sums[0])


def product_with_runs_last(
    true: jax.Array, equation: Equation, values: list[Any]
) -> jax.Array | None:
    """Computes a small product for all runs, which are an operand's last axis.

    If the runs share a matrix, they are one wide product. With the tiles of one run
    that this serves, it gains 1.5 times on the sweep of the smallest dense network.
    """
    if not is_small_product(equation):
        return None
    shape = equation.outputs[0].aval.shape
    axes = range(len(shape) + 1)
    operands = [
        _Operand(x, [*labels, axes[-1]][: jnp.ndim(x)])
        for x, labels in zip(values, _labels(equation), strict=True)
    ]
    other, own = sorted(operands, key=lambda operand: axes[-1] in operand.labels)
    if set(own.labels) & set(other.labels) != {_SUMMED}:
        return _loop(operands, (*shape, own.array.shape[-1]), axes, true)
    other = other.in_order([*axes, _SUMMED])
    own = own.in_order([_SUMMED, *axes])
    # Without the barrier, XLA would fold the transpose in and take a slower library.
    left = jax.lax.optimization_barrier(jax.lax.collapse(other.array, 0, -1))
    wide = jax.lax.dot_general(
        left,
        jax.lax.collapse(own.array, 1),
        (((1,), (0,)), ((), ())),
        equation.params["precision"],
    ).reshape(*other.array.shape[:-1], *own.array.shape[1:])
    return _Operand(wide, other.labels[:-1] + own.labels[1:]).in_order(axes).array
