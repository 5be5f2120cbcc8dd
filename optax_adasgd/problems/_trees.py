"""Turns what users pass as parameters or data into pytrees of checked arrays."""

import collections
import numbers
import sys
import weakref
from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from optax_adasgd import _numerics, _validate
from optax_adasgd._jaxpr import content_hash, hash_in_advance
from optax_adasgd._numerics import PyTree

_SLOW_TO_HASH = 2**22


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


def _is_one_array(node: Any) -> bool:
    return is_number_list(node) or hasattr(node, "todense")


def named_arrays(name: str, tree: PyTree) -> dict[str, Any]:
    """The arrays of a user's tree as they are, by the names that errors give them."""
    leaves = jax.tree.leaves_with_path(tree, is_leaf=_is_one_array)
    return {name + jax.tree_util.keystr(path): leaf for path, leaf in leaves}


def _check_leaves(name: str, tree: PyTree) -> None:
    """Refuses a whole Equinox module, whose settings would be taken for parameters."""
    equinox = sys.modules.get("equinox")
    if equinox is None:
        return
    for node in jax.tree.leaves(tree, lambda x: isinstance(x, equinox.Module)):
        is_module = isinstance(node, equinox.Module)
        if is_module and not all(map(equinox.is_array, jax.tree.leaves(node))):
            raise ValueError(
                f"{name} holds an Equinox module with leaves that are no arrays. Split "
                "it by eqx.partition(model, eqx.is_array), pass the arrays, and use "
                "eqx.combine in the loss."
            )


def as_arrays(
    name: str,
    tree: PyTree,
    allow_nonfinite: bool,
    copy_of: Callable[[Any], Any] = np.array,
) -> PyTree:
    """Copies every leaf but a key to NumPy. A list of numbers is one array.

    NumPy keeps float64 as it is, so that one problem serves with and without x64.
    """

    def convert(path: Any, leaf: Any) -> Any:
        if _numerics.is_key(leaf):
            return leaf
        where = name + jax.tree_util.keystr(path)
        array = _validate.numeric_array(where, leaf)
        if not allow_nonfinite:
            way_out = ", or make the problem with allow_nonfinite=True"
            _validate.check_finite(where, array, way_out)
        return copy_of(array)

    _check_leaves(name, tree)
    return jax.tree.map_with_path(convert, tree, is_leaf=_is_one_array)


def as_traced_arrays(name: str, tree: PyTree) -> PyTree:
    """Like `as_arrays`, for what a traced function returned. NaN and inf pass."""

    def convert(path: Any, leaf: Any) -> jax.Array:
        if isinstance(leaf, jax.Array) and _numerics.is_key(leaf):
            return leaf
        where = name + jax.tree_util.keystr(path)
        if not isinstance(leaf, jax.Array):
            leaf = _validate.numeric_array(where, leaf)
        if jnp.iscomplexobj(leaf):
            raise ValueError(f"{where} must hold real numbers, got {leaf.dtype}.")
        return jnp.asarray(leaf, jnp.result_type(leaf))

    _check_leaves(name, tree)
    return jax.tree.map_with_path(convert, tree, is_leaf=_is_one_array)


def as_params_like(
    name: str, tree: PyTree, like: PyTree, allow_nonfinite: bool
) -> PyTree:
    """Like `as_arrays`, for a model like `like`: floats wherever that has them."""
    arrays = as_arrays(name, tree, allow_nonfinite)
    if not _numerics.same_shapes(arrays, like):
        raise ValueError(
            f"{name} must be shaped like the model, {_numerics.shapes(like)}, "
            f"got {_numerics.shapes(arrays)}."
        )
    return jax.tree.map(
        lambda x, y: (
            x.astype(float)
            if _numerics.is_float(y) and not _numerics.is_float(x)
            else x
        ),
        arrays,
        like,
    )


def are_equal(left: PyTree, right: PyTree) -> bool:
    """Whether two trees have the same structure and the same entries."""
    pairs = zip(jax.tree.leaves(left), jax.tree.leaves(right), strict=False)
    return _numerics.same_shapes(left, right) and all(
        a is b or np.array_equal(a, b) for a, b in pairs
    )


def check_same_labels(trees: Mapping[str, PyTree]) -> None:
    """Refuses models, given by name, that label the entries of one leaf differently."""
    by_path = collections.defaultdict[str, dict[str, Any]](dict)
    for name, tree in trees.items():
        for path, leaf in named_arrays("", tree).items():
            by_path[path][name + path] = leaf
    for leaves in by_path.values():
        _validate.check_same_index(leaves)


class Arrays:
    """A tree of NumPy arrays that nothing else can edit, for use in traced code.

    Args:
        tree: The arrays.
        check_narrowing: Is called with the tree before it is first made 32-bit.
    """

    def __init__(
        self, tree: PyTree, check_narrowing: Callable[[PyTree], None] = lambda _: None
    ) -> None:
        self._tree = tree
        self._check_narrowing = check_narrowing
        self._in_mode: dict[bool, PyTree] = {}

    def get(self) -> PyTree:
        """The tree as JAX arrays, in the precision of the current x64 mode."""
        if _numerics.is_x64() not in self._in_mode:
            if not _numerics.is_x64():
                self._check_narrowing(self._tree)
            with jax.ensure_compile_time_eval():
                self._in_mode[_numerics.is_x64()] = jax.tree.map(_to_jax, self._tree)
        return _numerics.copy(self._in_mode[_numerics.is_x64()])


class DataPool:
    """Lets the problems of one sweep store equal arrays of data once."""

    def __init__(self) -> None:
        # By content: the NumPy array, and the JAX array of the present x64 mode.
        self._kept: dict[str, tuple[Any, Any]] = {}
        self._done: weakref.WeakSet[Arrays] = weakref.WeakSet()

    def share(self, arrays: Arrays) -> None:
        """Replaces each of the arrays with the first one that had its entries."""
        if arrays in self._done:
            return
        own, structure = jax.tree.flatten(arrays._tree)
        pairs = zip(own, jax.tree.leaves(arrays.get()), strict=True)
        kept = [self._kept.setdefault(content_hash(each[0]), each) for each in pairs]
        columns = zip(*kept, strict=True)
        on_host, placed = (jax.tree.unflatten(structure, each) for each in columns)
        arrays._tree = on_host
        arrays._in_mode = {_numerics.is_x64(): placed}
        self._done.add(arrays)


def as_jax(tree: PyTree) -> PyTree:
    """A tree of NumPy arrays as it is now, as JAX arrays that a trace can read."""

    def copied(leaf: Any) -> Any:
        return leaf if _numerics.is_key(leaf) else _numerics.aligned_copy(leaf)

    return Arrays(jax.tree.map(copied, tree)).get()


def _to_jax(leaf: Any) -> Any:
    if _numerics.is_key(leaf):
        return leaf
    dtype = jax.dtypes.canonicalize_dtype(leaf.dtype)
    narrow = leaf if dtype == leaf.dtype else _numerics.aligned_copy(leaf, dtype)
    if narrow is not leaf and dtype.kind in "iu" and not np.array_equal(narrow, leaf):
        raise ValueError(
            f"data holds integers that do not fit {dtype}. "
            "Subtract an offset, such as the smallest, or turn on JAX's x64 mode."
        )
    placed = jax.device_put(narrow)
    if narrow.nbytes >= _SLOW_TO_HASH:
        hash_in_advance(placed, narrow)
    return placed
