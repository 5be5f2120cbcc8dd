"""A random permutation that is evaluated at some positions, and never stored."""

import jax
import jax.numpy as jnp
import numpy as np

from optax_adasgd._threefry import word_pairs


def rounds(count: int) -> int:
    """Enough rounds for `count` items. Each halves an item's chance to be unmoved."""
    return 24 + 2 * count.bit_length()


def _coin(x: jax.Array) -> jax.Array:
    """One well-mixed bit of each word, by the finalizer of Appleby's MurmurHash3."""
    x = (x ^ (x >> 16)) * np.uint32(0x85EBCA6B)
    x = (x ^ (x >> 13)) * np.uint32(0xC2B2AE35)
    return x >= np.uint32(2**31)


def shuffled(key: jax.Array, positions: jax.Array, count: int) -> jax.Array:
    """The items at `positions` in the shuffle of 0 .. count - 1 that `key` chooses.

    This is the swap-or-not shuffle of Hoang, Morris and Rogaway (2012). A round pairs x
    with pivot - x modulo `count`, and a coin for each pair says whether it swaps.
    Unlike a Feistel network it suits any count, and reaches odd permutations too.
    """
    n = np.uint32(count)
    words, salts = word_pairs(key, rounds(count))

    def swap(
        x: jax.Array, drawn: tuple[jax.Array, jax.Array]
    ) -> tuple[jax.Array, None]:
        pivot, salt = drawn
        partner = jnp.where(pivot >= x, pivot - x, pivot + n - x)
        return jnp.where(_coin(jnp.maximum(x, partner) ^ salt), partner, x), None

    pivots = jax.lax.mulhi(words, n)
    # Two rounds in one kernel take half the time. With more, XLA repeats work.
    items, _ = jax.lax.scan(swap, positions.astype(n.dtype), (pivots, salts), unroll=2)
    return items
