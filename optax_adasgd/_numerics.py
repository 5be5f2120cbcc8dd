"""Arithmetic on pytrees that stays accurate in low precision."""

import functools
import math
from concurrent import futures
from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np

PyTree: TypeAlias = Any


def is_x64() -> bool:
    """Whether JAX's x64 mode is on in this thread."""
    return jnp.result_type(float).itemsize == 8


def is_key(leaf: Any) -> bool:
    """Whether this is an array of PRNG keys, or the shape and dtype of one."""
    # A series of pandas or polars has a dtype too, which JAX cannot read.
    is_jax = isinstance(leaf, jax.Array | jax.ShapeDtypeStruct | jax.core.ShapedArray)
    return is_jax and jnp.issubdtype(leaf.dtype, jax.dtypes.prng_key)


def on_host(leaf: Any) -> np.ndarray:
    """Returns a leaf as a NumPy array, and keys as their words."""
    return np.asarray(jax.random.key_data(leaf) if is_key(leaf) else leaf)


def with_keys(array: Any, like: Any) -> Any:
    """Reverses `on_host` if `like` has the dtype of a key, and else returns `array`."""
    if not is_key(like):
        return array
    return jax.random.wrap_key_data(jnp.asarray(array), dtype=like.dtype)


def is_float(leaf: Any) -> bool:
    """Whether this is a real floating-point number, or an array of them."""
    return not is_key(leaf) and jnp.issubdtype(jnp.result_type(leaf), jnp.floating)


def aligned_copy(array: Any, dtype: Any = None) -> np.ndarray:
    """A read-only copy that JAX's CPU devices can use without copying it again."""
    array = np.asarray(array)
    dtype = np.dtype(dtype or array.dtype)
    size = array.size * dtype.itemsize
    alignment = 64
    room = np.empty(size + alignment, np.uint8)
    start = -room.ctypes.data % alignment
    copy: np.ndarray = room[start : start + size].view(dtype).reshape(array.shape)
    if size < 2**25 or len(array) == 1:
        copy[...] = array
    else:  # The time goes into new pages of memory, which two threads get side by side.
        with futures.ThreadPoolExecutor(2) as pool:
            halves = (np.array_split(each, 2) for each in (copy, array))
            list(pool.map(functools.partial(np.copyto, casting="unsafe"), *halves))
    copy.flags.writeable = False
    return copy


def wide_dtype(*dtypes: Any) -> Any:
    """The widest of `dtypes` and float32. Complex types stay complex."""
    wide = [d for d in dtypes if jnp.issubdtype(d, jnp.inexact)]
    with jax.numpy_dtype_promotion("standard"):
        return jnp.result_type(jnp.float32, *(d for d in wide if d.itemsize >= 4))


def scalar_dtype(tree: PyTree) -> Any:
    """The real type for norms and sums of `tree`: float32, or float64 if it has one."""
    dtypes = {jnp.result_type(leaf) for leaf in jax.tree.leaves(tree)}
    return jnp.finfo(wide_dtype(*dtypes)).dtype


def copy(tree: PyTree) -> PyTree:
    """The same leaves in new containers, which the receiver is free to change."""
    return jax.tree.map(lambda leaf: leaf, tree)


def in_order_of(original: PyTree, tree: PyTree) -> PyTree:
    """`tree` with the keys of its dicts in the order of `original`. JAX sorts them."""
    if type(tree) is dict and type(original) is dict:
        return {key: in_order_of(original[key], tree[key]) for key in original}
    if isinstance(tree, list | tuple) and type(original) is type(tree):
        items = list(map(in_order_of, original, tree))
        return tree._make(items) if hasattr(tree, "_make") else type(tree)(items)
    return tree


def shapes(tree: PyTree) -> PyTree:
    """The tree with each leaf's shape in its place, for a message."""
    return jax.tree.map(_shape, tree)


def _shape(leaf: Any) -> tuple[int, ...]:
    return tuple(getattr(leaf, "shape", ()))


def same_shapes(left: PyTree, right: PyTree) -> bool:
    """Whether two trees have the same structure, and leaves of the same shapes."""
    if jax.tree.structure(left) != jax.tree.structure(right):  # type: ignore[operator]
        return False
    pairs = zip(jax.tree.leaves(left), jax.tree.leaves(right), strict=True)
    return all(_shape(a) == _shape(b) for a, b in pairs)


def nbytes(tree: PyTree) -> int:
    """The size of a tree of arrays, or of shapes and dtypes."""
    return sum(math.prod(x.shape) * x.dtype.itemsize for x in jax.tree.leaves(tree))


def widen(leaf: Any) -> jax.Array:
    """Casts an array to at least float32."""
    array = jnp.asarray(leaf)
    return array.astype(wide_dtype(array.dtype))


def weakened(array: jax.Array) -> jax.Array:
    """The array, weakly typed: it takes the dtype of what it meets, as 0.5 does."""
    number = np.zeros((), array.dtype).item()
    entries = jax.vmap(lambda x: jax.lax.full_like(number, x, None))(array.ravel())
    return entries.reshape(array.shape)


def dot(left: PyTree, right: PyTree) -> jax.Array:
    """The real inner product of two trees, in at least float32."""
    total: jax.Array = _dot(jax.tree.leaves(left), jax.tree.leaves(right))
    return total


# Jitted, so that leaves of the same shapes are traced once.
@jax.jit
def _dot(left: list[jax.Array], right: list[jax.Array]) -> jax.Array:
    dtype = scalar_dtype((left, right))
    total = jnp.zeros((), dtype)
    for a, b in zip(left, right, strict=True):
        parts = (jnp.real, jnp.imag) if jnp.iscomplexobj(a) else (jnp.real,)
        for part in parts:
            total += jnp.sum(part(a).astype(dtype) * part(b).astype(dtype))
    return total


def squared_norm(tree: PyTree) -> jax.Array:
    """The squared Euclidean norm of a whole tree, in at least float32."""
    return dot(tree, tree)


def subtract(left: PyTree, right: PyTree) -> PyTree:
    """The difference of two trees, in at least float32."""
    return jax.tree.map(lambda a, b: widen(a) - widen(b), left, right)


class Sum(NamedTuple):
    """A running sum of pytrees, with Kahan's compensation.

    A plain float32 sum stops growing after about 2**24 similar terms. `error` keeps
    what rounding took from `total`, and gives it back with the next term.
    """

    total: PyTree
    error: PyTree

    @classmethod
    def zeros_like(cls, tree: PyTree) -> "Sum":
        """An empty sum of terms shaped like `tree`, in at least float32."""
        zeros = jax.tree.map(lambda leaf: jnp.zeros_like(widen(leaf)), tree)
        return cls(zeros, zeros)

    def add(self, term: PyTree) -> "Sum":
        """The sum with one more term."""
        owed = jax.tree.map(lambda e, x: e + x.astype(e.dtype), self.error, term)
        total = jax.tree.map(jnp.add, self.total, owed)
        error = jax.tree.map(
            lambda o, new, old: o - (new - old), owed, total, self.total
        )
        return Sum(total, error)
