"""A loss that is a mean over rows of data."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp

from optax_adasgd import _numerics, tracing
from optax_adasgd._numerics import PyTree
from optax_adasgd.problems._trees import Arrays, as_arrays, count_rows

Train: TypeAlias = Callable[[PyTree, PyTree, jax.Array], tuple[jax.Array, PyTree]]


class RowNoise(NamedTuple):
    """Pairs as in `oracles.Guarantee` and `oracles.Variance`, for one random row."""

    sigmas: tuple[float, float]
    limit: tuple[float, float]
    rms: tuple[float, float]


class Chunks(NamedTuple):
    """How to evaluate a loss on all rows.

    Attributes:
        size: The most rows to evaluate at once.
        like: The shapes of the model for which the loss was tested, if it was.
        digest: That of its graph then. A loss that has changed since may be no mean.
    """

    size: int
    like: PyTree = None
    digest: str | None = None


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
        chunks: None until they have been decided.
    """

    data: Arrays
    count: int
    loss: Callable[[PyTree, PyTree], jax.Array]
    noise: RowNoise | None = None
    train: Train | None = None
    present: Callable[[PyTree], Any] = _numerics.copy
    chunks: Chunks | None = None

    @classmethod
    def of(
        cls, loss: Callable[[PyTree, PyTree], jax.Array], data: PyTree, **more: Any
    ) -> "Rows":
        """Checks and copies a user's data."""
        arrays = as_arrays("data", data, _numerics.aligned_copy)
        return cls(Arrays(arrays), count_rows(arrays), loss, **more)

    def graph(self, like: PyTree) -> tracing.Graph:
        """What the loss computes now, for a model of these shapes and any data."""
        batch = jax.eval_shape(lambda data: data, self.data.get())
        return tracing.trace(tracing.mended(self.loss), like, batch)

    def __call__(self, model: PyTree) -> jax.Array:
        """The mean loss over all rows."""
        size, like, digest = self.chunks or Chunks(self.count)
        if size < self.count and digest == tracing.digest(self.graph(like)):
            return self.in_chunks(size, model)
        return self.loss(model, self.data.get())

    def in_chunks(self, size: int, model: PyTree) -> jax.Array:
        """The mean of the losses on chunks of rows, weighted by their lengths."""
        data = self.data.get()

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
