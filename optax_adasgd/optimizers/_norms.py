"""Euclidean norms that survive tiny inputs and are differentiable at zero."""

from collections.abc import Hashable, Sequence
from typing import Any

import jax
import jax.numpy as jnp

from optax_adasgd import _numerics

# Squares that underflow in float32 (below 1e-38 each) are lost against the square
# of any number from here upwards, even if there are 2**40 of them.
SAFE_FROM = 2.0**-30


def _rescaling(dtype: Any) -> float:
    """A power of two that brings the extremes of `dtype` within reach of squaring."""
    return float(2.0 ** (jnp.finfo(dtype).maxexp * 5 // 8))


def _sqrt(x: jax.Array) -> jax.Array:
    """The square root, with derivative zero instead of infinity at zero."""
    return jnp.where(x == 0, 0, jnp.sqrt(jnp.where(x == 0, 1, x)))


@jax.jit
def hypot(a: jax.Array, b: jax.Array) -> jax.Array:
    """sqrt(a**2 + b**2) for a, b >= 0, over the whole range of their type.

    Unlike `jnp.hypot` it scales by exact powers of two, so rounding never makes the
    result fall when an argument grows.
    """
    big = _rescaling(a.dtype)
    larger = jnp.maximum(a, b)
    small = larger < big**-0.5
    large = larger > big**0.5

    # A choice among products, not a product with a chosen factor: if x is a constant,
    # XLA rewrites (x * factor)**2 as x**2 * factor**2, which overflows.
    def times(x: jax.Array, factor: float) -> jax.Array:
        return jnp.where(small, x * factor, jnp.where(large, x * (1 / factor), x))

    return times(_sqrt(jnp.square(times(a, big)) + jnp.square(times(b, big))), 1 / big)


def _fold(leaf: jax.Array) -> jax.Array:
    """The squared norm of a 16-bit array, without a float32 copy of it.

    XLA gives a plain sum to a CPU library, and first writes out its whole input in
    float32, which triples the time of a step. A sum with two outputs it fuses instead.
    """
    squares = jnp.square(leaf.astype(jnp.float32).reshape(16, 2, -1))
    zero = jnp.zeros((), jnp.float32)
    left, right = jax.lax.reduce(
        (squares[:, 0], squares[:, 1]),
        (zero, zero),
        lambda a, b: (a[0] + b[0], a[1] + b[1]),
        (0,),
    )
    return jnp.sum(left + right)


def _leaf_squared_norm(leaf: jax.Array) -> jax.Array:
    is_large = leaf.size >= 2**14 and leaf.size % 32 == 0
    is_split = any(jax.typeof(leaf).sharding.spec)  # Explicit sharding bars a reshape.
    plain = _numerics.squared_norm
    if is_large and leaf.dtype.itemsize == 2 and not is_split:
        total: jax.Array = jax.lax.platform_dependent(leaf, cpu=_fold, default=plain)
        return total
    return plain(leaf)


def _local_squared_norm(leaves: Sequence[jax.Array]) -> jax.Array:
    zero = jnp.zeros((), _numerics.scalar_dtype(leaves))
    return sum((_leaf_squared_norm(x).astype(zero.dtype) for x in leaves), zero)


def _varying_axes(x: jax.Array) -> frozenset[Hashable]:
    aval = jax.typeof(x)
    if hasattr(aval, "manual_axis_type"):
        return frozenset(aval.manual_axis_type.varying)
    return frozenset(aval.vma)  # Its name in older versions of JAX.


def _squared_norm(leaves: Sequence[jax.Array], axis_name: Hashable) -> jax.Array:
    """Sums sharded leaves across devices, and counts replicated leaves once."""
    if axis_name is None:
        return _local_squared_norm(leaves)
    axes = tuple(axis_name) if isinstance(axis_name, tuple | list) else (axis_name,)
    for axis in axes:
        if axis not in _varying_axes(jax.lax.axis_index(axis)):
            raise ValueError(
                f"axis_name={axis_name!r} needs jax.shard_map with check_vma=True: "
                "only there can sharded gradients be told from replicated ones. "
                "Elsewhere, average the gradients first and leave axis_name out."
            )
    groups: dict[tuple[Hashable, ...], list[jax.Array]] = {}
    for leaf in leaves:
        sharded_over = tuple(axis for axis in axes if axis in _varying_axes(leaf))
        groups.setdefault(sharded_over, []).append(leaf)
    total = jnp.zeros((), _numerics.scalar_dtype(leaves))
    for sharded_over, group in groups.items():
        total += jax.lax.psum(_local_squared_norm(group), sharded_over)
    return total


def global_norm(
    leaves: Sequence[jax.Array], axis_name: Hashable, *, mind_underflow: bool
) -> jax.Array:
    """The norm of all `leaves` together; inf if their squares overflow.

    With `mind_underflow`, a norm so small that squares may have been lost is taken
    again from rescaled leaves.
    """
    total = _squared_norm(leaves, axis_name)
    if not mind_underflow:
        return _sqrt(total)
    big = _rescaling(total.dtype)
    tiny = total < 1 / big

    def rescaled() -> jax.Array:
        wide = (x.astype(_numerics.wide_dtype(x.dtype, total.dtype)) for x in leaves)
        # The choice keeps XLA from taking the factor out of the squares, as in `hypot`.
        scaled = [jnp.where(tiny, leaf * big, leaf) for leaf in wide]
        return _sqrt(_squared_norm(scaled, axis_name)) * (1 / big)

    norm: jax.Array = jax.lax.cond(tiny, rescaled, lambda: _sqrt(total))
    return norm
