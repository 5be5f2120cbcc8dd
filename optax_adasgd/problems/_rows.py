"""A loss that is a mean over rows of data."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np

from optax_adasgd import _numerics, tracing
from optax_adasgd._numerics import PyTree
from optax_adasgd.problems._trees import Arrays, as_arrays, count_rows

Train: TypeAlias = Callable[[PyTree, PyTree, jax.Array], tuple[jax.Array, PyTree]]

# A loss that makes a larger array than the first is taken in chunks of the second.
_LARGE_BYTES, _CHUNK_BYTES = 2**23, 2**20


class RowNoise(NamedTuple):
    """Pairs as in `oracles.Guarantee` and `oracles.Variance`, for one random row."""

    sigmas: tuple[float, float]
    limit: tuple[float, float]
    rms: tuple[float, float]


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Rows:
    """The mean loss over all rows, as a function of the model.

    It is a problem's `loss`, so a problem whose loss is replaced loses its rows too.

    Attributes:
        data: A pytree of arrays, rows first.
        count: The number of rows.
        loss: loss(model, batch), the mean over a batch of rows.
        noise: What is proved about the gradient of a single row, if anything.
        train: What a step minimizes in place of `loss`, if anything.
        present: Turns the model into what users' metrics get.
        chunk: The most rows to evaluate at once; None until that has been decided.
    """

    data: Arrays
    count: int
    loss: Callable[[PyTree, PyTree], jax.Array]
    noise: RowNoise | None = None
    train: Train | None = None
    present: Callable[[PyTree], Any] = _numerics.copy
    chunk: int | None = None

    @classmethod
    def of(
        cls, loss: Callable[[PyTree, PyTree], jax.Array], data: PyTree, **more: Any
    ) -> "Rows":
        """Checks and copies a user's data."""
        arrays = as_arrays("data", data, _numerics.aligned_copy)
        return cls(Arrays(arrays), count_rows(arrays), loss, **more)

    def __call__(self, model: PyTree) -> jax.Array:
        """The mean loss over all rows."""
        data, size = self.data.get(), self.chunk or self.count
        if size >= self.count:
            return self.loss(model, data)

        def of_rows(start: Any, length: int) -> jax.Array:
            batch = jax.tree.map(
                lambda x: jax.lax.dynamic_slice_in_dim(x, start, length), data
            )
            return tracing.mended(self.loss)(_numerics.copy(model), batch)

        whole, rest = divmod(self.count, size)
        # Without the checkpoint, a gradient would keep every chunk's arrays.
        of_chunk = jax.checkpoint(lambda start: of_rows(start, size), prevent_cse=False)
        means = jax.lax.map(of_chunk, size * jnp.arange(whole))
        total = size / self.count * jnp.sum(_numerics.widen(means))
        if rest:
            total += rest / self.count * _numerics.widen(of_rows(whole * size, rest))
        return total.astype(means.dtype)

    def batch(self, indices: jax.Array | None) -> PyTree:
        """The rows at `indices`, or all of them."""
        data = self.data.get()
        return data if indices is None else jax.tree.map(lambda x: x[indices], data)

    def batch_loss(self, model: PyTree, indices: jax.Array) -> jax.Array:
        """The mean loss over the rows at `indices`."""
        return tracing.mended(self.loss)(model, self.batch(indices))


def _chunk_up_to(most: int, count: int) -> int:
    """A divisor of `count` if there is one near `most`, since a rest compiles apart."""
    return next((n for n in range(most, most // 2, -1) if count % n == 0), most)


def in_chunks(rows: Rows, start: PyTree, largest_array: int) -> Rows:
    """`rows` with its chunk decided, given the bytes of the largest array of its loss.

    Chunks give the loss only if it is a plain mean, and not a weighted one or a sum. So
    two sizes of chunk must agree, at a point that is not as special as a start of
    zeros.
    """
    whole = dataclasses.replace(rows, chunk=rows.count)
    if largest_array <= _LARGE_BYTES or rows.count < 8:
        return whole
    most = max(4, rows.count * _CHUNK_BYTES // largest_array)
    chunked = dataclasses.replace(rows, chunk=_chunk_up_to(most, rows.count))
    assert chunked.chunk is not None
    finer = dataclasses.replace(
        rows, chunk=_chunk_up_to(chunked.chunk // 2, rows.count)
    )

    def shifted(leaf: Any) -> Any:
        if not _numerics.is_float(leaf):
            return leaf
        ripple = np.cos(np.arange(leaf.size)).reshape(leaf.shape) / 64
        return np.asarray(np.asarray(leaf) + ripple, leaf.dtype)

    point = jax.tree.map(shifted, start)
    try:
        first, second = (tracing.jit(each, point)(point) for each in (chunked, finer))
    except (TypeError, ValueError):  # As from a loss that needs all rows by its shapes.
        return whole
    tolerance = max(1e-5, float(jnp.finfo(first.dtype).eps)) * abs(float(first))
    return chunked if abs(float(first) - float(second)) <= tolerance else whole
