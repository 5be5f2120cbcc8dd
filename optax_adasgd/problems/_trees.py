"""Turns what users pass as parameters or data into pytrees of checked arrays."""

import numbers
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import NDArray

from optax_adasgd import _validate
from optax_adasgd._numerics import PyTree, aligned_copy, is_x64, same_shapes, shapes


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
        where = name + jax.tree_util.keystr(path)
        return aligned_copy(_validate.numeric_array(where, leaf))

    return jax.tree.map_with_path(convert, tree, is_leaf=is_number_list)


def as_params(name: str, tree: PyTree) -> PyTree:
    """Like `as_arrays`, and integers become floats."""
    params = jax.tree.map(
        lambda x: x.astype(x.dtype if jnp.issubdtype(x.dtype, jnp.floating) else float),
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


def are_equal(left: PyTree, right: PyTree) -> bool:
    """Whether two trees have the same structure and the same entries."""
    pairs = zip(jax.tree.leaves(left), jax.tree.leaves(right), strict=False)
    return same_shapes(left, right) and all(np.array_equal(a, b) for a, b in pairs)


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


class Arrays:
    """A tree of NumPy arrays that nothing else can edit, for use in traced code."""

    def __init__(self, tree: PyTree) -> None:
        self._tree = tree
        self._in_mode: dict[bool, PyTree] = {}

    def get(self) -> PyTree:
        """The tree as JAX arrays, in the precision of the current x64 mode."""
        if is_x64() not in self._in_mode:
            with jax.ensure_compile_time_eval():
                self._in_mode[is_x64()] = jax.tree.map(_to_jax, self._tree)
        # New containers, in case the caller edits them.
        return jax.tree.map(lambda leaf: leaf, self._in_mode[is_x64()])


def as_jax(tree: PyTree) -> PyTree:
    """A tree of NumPy arrays as it is now, as JAX arrays that a trace can read."""
    return Arrays(jax.tree.map(aligned_copy, tree)).get()


def _to_jax(leaf: NDArray[Any]) -> jax.Array:
    dtype = jax.dtypes.canonicalize_dtype(leaf.dtype)
    narrow = leaf if dtype == leaf.dtype else aligned_copy(leaf, dtype)
    if narrow is not leaf and dtype.kind in "iu" and not np.array_equal(narrow, leaf):
        raise ValueError(
            f"data holds integers that do not fit {dtype}. "
            "Convert them to floats, or turn on JAX's x64 mode."
        )
    placed: jax.Array = jax.device_put(narrow)
    return placed
