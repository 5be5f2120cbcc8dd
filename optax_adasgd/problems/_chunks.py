"""Decides whether a loss on all rows is taken in chunks."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from optax_adasgd import _numerics, tracing
from optax_adasgd._numerics import PyTree
from optax_adasgd.problems._rows import Chunks, Rows

# A loss that makes a larger array than the first is taken in chunks of the second.
_LARGE_BYTES, _CHUNK_BYTES = 2**23, 2**20


def _size_up_to(most: int, count: int) -> int:
    """A divisor of `count` if there is one near `most`, since a rest compiles apart."""
    return next((n for n in range(most, most // 2, -1) if count % n == 0), most)


def _shifted(leaf: Any) -> Any:
    if not _numerics.is_float(leaf):
        return leaf
    ripple = np.cos(np.arange(leaf.size)).reshape(leaf.shape) / 64
    return np.asarray(np.asarray(leaf) + ripple, leaf.dtype)


def _is_a_mean(rows: Rows, size: int, start: PyTree) -> bool:
    """Whether two sizes of chunk agree, as for a plain mean but not a weighted one."""
    # A start of zeros would give every row the same loss.
    point = jax.tree.map(_shifted, start)
    try:
        first, second = (
            tracing.jit(functools.partial(rows.in_chunks, each), point)(point)
            for each in (size, _size_up_to(size // 2, rows.count))
        )
    except (TypeError, ValueError):  # As from a loss that needs all rows by its shapes.
        return False
    tolerance = max(1e-5, float(jnp.finfo(first.dtype).eps)) * abs(float(first))
    return abs(float(first) - float(second)) <= tolerance


def _digest(rows: Rows, like: PyTree) -> str:
    (graph,) = tracing.fresh(lambda: [rows.graph(like)])
    return tracing.digest(graph)


def decide(rows: Rows, start: PyTree, largest_array: int) -> Chunks:
    """The chunks of a loss whose largest array on all rows has so many bytes."""
    if largest_array <= _LARGE_BYTES or rows.count < 8:
        return Chunks(rows.count)
    size = _size_up_to(max(4, rows.count * _CHUNK_BYTES // largest_array), rows.count)
    like = jax.eval_shape(lambda model: model, start)
    is_a_mean = _is_a_mean(rows, size, start)
    return Chunks(size if is_a_mean else rows.count, like, _digest(rows, like))


def is_outdated(rows: Rows) -> bool:
    """Whether the loss has changed since it was tested."""
    _, like, digest = rows.chunks or Chunks(rows.count)
    return digest is not None and digest != _digest(rows, like)
