"""Turns what users pass as parameters or data into pytrees of checked arrays."""

import numbers
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from optax_adasgd import _validate
from optax_adasgd._numerics import PyTree, same_shapes, shapes


def _list_shape(node: Any) -> tuple[int, ...] | None:
    """The shape of a number or a rectangular nest of lists of them; else None."""
    if isinstance(node, numbers.Number | np.bool_):
        return ()
    if not isinstance(node, list) or not node:
        return None
    shape, *others = {_list_shape(item) for item in node}
    return None if shape is None or others else (len(node), *shape)


def is_number_list(node: Any) -> bool:
    """Whether this part of a pytree is one array, written as a list."""
    return _list_shape(node) is not None


def as_arrays(name: str, tree: PyTree) -> PyTree:
    """Copies every leaf to NumPy. A list of numbers is one array, not many leaves.

    NumPy keeps float64 as it is, so that one problem serves with and without x64.
    """

    def convert(path: Any, leaf: Any) -> Any:
        return _validate.numeric_array(name + jax.tree_util.keystr(path), leaf)

    return jax.tree.map_with_path(convert, tree, is_leaf=is_number_list)


def as_params(name: str, tree: PyTree) -> PyTree:
    """Like `as_arrays`, and integers become floats."""
    params = jax.tree.map(
        lambda x: x if jnp.issubdtype(x.dtype, jnp.floating) else x.astype(np.float64),
        as_arrays(name, tree),
    )
    if not any(leaf.size for leaf in jax.tree.leaves(params)):
        raise ValueError(f"{name} must hold at least one parameter, got {tree!r}.")
    return params


def as_params_like(name: str, tree: PyTree, like: PyTree) -> PyTree:
    """Like `as_params`, for a point with the structure and shapes of `like`."""
    params = as_params(name, tree)
    if not same_shapes(params, like):
        raise ValueError(
            f"{name} must be shaped like init, {shapes(like)}, got {shapes(params)}."
        )
    return params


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


def to_jax(tree: PyTree) -> PyTree:
    """Moves NumPy leaves to JAX, in the precision of the current x64 mode."""

    def convert(leaf: Any) -> jax.Array:
        if isinstance(leaf, np.ndarray) and leaf.dtype.kind in "iu":
            narrow = leaf.astype(jax.dtypes.canonicalize_dtype(leaf.dtype))
            if not np.array_equal(narrow, leaf):
                raise ValueError(
                    f"data holds integers that do not fit {narrow.dtype}. "
                    "Convert them to floats, or turn on JAX's x64 mode."
                )
        return jnp.asarray(leaf)

    return jax.tree.map(convert, tree)
