"""A loss over rows of data, and the data that it refuses."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias

import jax
import numpy as np
from numpy.typing import NDArray

from optax_adasgd import _numerics, _validate
from optax_adasgd._numerics import PyTree, same_shapes
from optax_adasgd.problems import _chunks
from optax_adasgd.problems._trees import Arrays, as_arrays, named_arrays

# So many items of one shape are still taken as the parts of an example, as in (x, y).
_MOST_PARTS: dict[type, int] = {list: 4, tuple: 16}
# The share of a column's range by which float32 may round one of its entries.
_MOST_ROUNDING = 1e-3


def _may_be_examples(node: Any) -> bool:
    is_long = type(node) in _MOST_PARTS and len(node) > _MOST_PARTS[type(node)]
    return is_long and all(same_shapes(item, node[0]) for item in node)


def check_no_list_of_examples(arrays: PyTree) -> None:
    """Refuses a list of examples, which as a pytree has an array for each."""
    for path, node in jax.tree.leaves_with_path(arrays, is_leaf=_may_be_examples):
        if _may_be_examples(node):
            where = f"data{jax.tree_util.keystr(path)}"
            raise ValueError(
                f"{where} is a {type(node).__name__} of {len(node):,} items of equal "
                "shape. If each item is an array with a row for every example, put the "
                "items in a dict. If each item is one example, they must be stacked. "
                + _validate.AS_COLUMNS.replace("data", where)
            )


def count_rows(data: PyTree) -> int:
    """The length of the first axis, which all leaves of `data` must share."""
    rows = {
        f"data{jax.tree_util.keystr(path)}": len(leaf) if leaf.ndim else 0
        for path, leaf in jax.tree.leaves_with_path(data)
    }
    if len(set(rows.values())) != 1 or 0 in rows.values():
        counts = ", ".join(f"{name} has {count}" for name, count in rows.items())
        raise ValueError(
            "data must be arrays with the same number of rows, at least one: "
            f"{counts or 'it holds no array'}."
        )
    return max(rows.values())


@np.errstate(over="ignore", invalid="ignore")
def check_fits_float32(name: str, array: NDArray[np.float64]) -> None:
    """Refuses a column whose differences float32 would round away, such as times."""
    columns = array.reshape(len(array), -1)
    is_finite = np.isfinite(columns)
    low = columns.min(axis=0, where=is_finite, initial=np.inf)
    high = columns.max(axis=0, where=is_finite, initial=-np.inf)
    size = np.maximum(high, -low)
    spread = high - low
    allowed = _MOST_ROUNDING * spread
    # A column that varies only by its own rounding errors is constant.
    varies = spread > 16 * np.spacing(size)
    is_safe = np.spacing(size.astype(np.float32)) <= allowed
    for index in np.flatnonzero(varies & ~is_safe):
        column = columns[is_finite[:, index], index]
        error = np.abs(column.astype(np.float32) - column).max()
        if error > allowed[index]:
            where = f"Column {index} of {name}" if array.ndim > 1 else name
            raise ValueError(
                f"{where} has values near {size[index]:.3g} that span "
                f"{spread[index]:.3g}, and float32 rounds them by up to {error:.3g}. "
                "Center and scale them first, or make and run the problem in JAX's x64 "
                "mode."
            )


def check_all_fit_float32(data: PyTree) -> None:
    """Applies `check_fits_float32` to each float64 array of the data."""
    for path, leaf in jax.tree.leaves_with_path(data):
        if isinstance(leaf, np.ndarray) and leaf.dtype == np.float64:
            check_fits_float32(f"data{jax.tree_util.keystr(path)}", leaf)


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
        check_no_list_of_examples(arrays)
        count = count_rows(arrays)
        order = _numerics.in_order_of(data, jax.tree.map(lambda _: None, arrays))
        kept = Arrays(arrays, check_all_fit_float32)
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
