"""A loss over rows of data."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias

import jax

from optax_adasgd import _numerics, _validate
from optax_adasgd._numerics import PyTree
from optax_adasgd.problems import _chunks, _data
from optax_adasgd.problems._trees import Arrays, as_arrays, named_arrays

Train: TypeAlias = Callable[[PyTree, PyTree, jax.Array], tuple[jax.Array, PyTree]]


class RowNoise(NamedTuple):
    """Pairs as in `oracles.Guarantee` and `oracles.Variance`, for one random row."""

    sigmas: tuple[float, float]
    limit: tuple[float, float]
    rms: tuple[float, float]


class Library(NamedTuple):
    """The habits of the library that a model is written in.

    Attributes:
        present: Turns the model into what users' metrics get.
        adapt: Lets an optimizer see the tree that the library would show it.
        start_name: What messages call the function that makes the model.
        new_keys: Tells how a step gets new random numbers.
        changes_params: Whether a step's loss may change trained leaves.
    """

    present: Callable[[PyTree], Any] = _numerics.copy
    adapt: Callable[[Any], Any] = lambda optimizer: optimizer
    start_name: str = "init"
    new_keys: str = "Draw them from the key that is passed to train."
    changes_params: bool = False


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Rows:
    """The loss on all rows, as a function of the model.

    It is a problem's `loss`, so a problem whose loss is replaced loses its rows too.

    Attributes:
        data: A pytree of arrays, rows first.
        count: The number of rows.
        loss: loss(model, batch).
        noise: What is proved about the gradient of a single row, if anything.
        train: What a step minimizes in place of `loss`, if anything.
        library: That of the model.
        is_plain_mean: Whether the user has promised that `loss` is one.
        order: The containers of the data, with their dicts in the user's order.
    """

    data: Arrays
    count: int
    loss: Callable[[PyTree, PyTree], jax.Array]
    noise: RowNoise | None = None
    train: Train | None = None
    library: Library = Library()  # noqa: RUF009
    is_plain_mean: bool = False
    order: PyTree = None

    @classmethod
    def of(
        cls,
        loss: Callable[[PyTree, PyTree], jax.Array],
        data: PyTree,
        *,
        allow_nonfinite: bool,
        **more: Any,
    ) -> "Rows":
        """Checks and copies a user's data."""
        _validate.check_same_index(named_arrays("data", data))
        arrays = as_arrays("data", data, allow_nonfinite, _numerics.aligned_copy)
        _data.check_no_list_of_examples(arrays)
        count = _data.count_rows(arrays)
        order = _numerics.in_order_of(data, jax.tree.map(lambda _: None, arrays))
        kept = Arrays(arrays, _data.check_all_fit_float32)
        return cls(kept, count, loss, order=order, **more)

    def __call__(self, model: PyTree) -> jax.Array:
        """The loss on all rows."""
        return _chunks.on_all_rows(
            self.loss, model, self.data.get(), is_plain_mean=self.is_plain_mean
        )

    def batch(self, indices: jax.Array | None) -> PyTree:
        """The rows at `indices`, or all of them."""
        data = self.data.get()
        return data if indices is None else jax.tree.map(lambda x: x[indices], data)

    def batch_loss(self, model: PyTree, indices: jax.Array | None) -> jax.Array:
        """The loss on the rows at `indices`, or on all of them at once."""
        return self.loss(model, self.batch(indices))
