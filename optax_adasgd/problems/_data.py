"""Refuses data that could mean two things, or that float32 would spoil."""

from typing import Any

import jax
import numpy as np
from numpy.typing import NDArray

from optax_adasgd import _validate
from optax_adasgd._numerics import PyTree, same_shapes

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
