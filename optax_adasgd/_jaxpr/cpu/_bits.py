"""Random bits with the rounds written out and made once, as for a dropout mask.

On a CPU, JAX makes Threefry's rounds a loop, and each of them a pass over memory. XLA
repeats Philox's in each reader of the bits.
"""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from optax_adasgd._jaxpr import Equation
from optax_adasgd._threefry import word_pairs

# Those of Philox 4x32-10, from Salmon et al., "Parallel random numbers", 2011.
_MULTIPLIERS = np.uint32(0xD2511F53), np.uint32(0xCD9E8D57)
_BUMPS = np.uint32(0x9E3779B9), np.uint32(0xBB67AE85)
# For fewer words, XLA's repeating the rounds in each reader costs less than our loop.
_LEAST_PHILOX_WORDS = 512


def _threefry(key: jax.Array, count: int, start: jax.Array) -> jax.Array:
    """Returns `count` words of a Threefry key's stream, from the index `start`."""
    return jnp.bitwise_xor(*word_pairs(key, count, start))


def _philox(key: jax.Array, count: int, start: jax.Array) -> jax.Array:
    """Returns `count` words of a Philox key's stream, from the index `start`.

    As in JAX, the entry's index is the second word, and all four are mixed.
    """
    k, m = jax.random.key_data(key)
    first, second = _MULTIPLIERS
    a = c = d = jnp.zeros(count, jnp.uint32)
    b = start + jnp.arange(count, dtype=jnp.uint32)
    for _ in range(10):
        high_a = jax.lax.mulhi(a, first)
        high_c = jax.lax.mulhi(c, second)
        a, b, c, d = high_c ^ b ^ k, c * second, high_a ^ d ^ m, a * first
        k = k + _BUMPS[0]
        m = m + _BUMPS[1]
    return a ^ b ^ c ^ d


def unrolled(equation: Equation, values: list[Any]) -> jax.Array | None:
    """Rewrites `random_bits` of 32 bits, for Threefry and Philox keys."""
    (key,) = values
    out = equation.outputs[0].aval
    with equation.context.manager:
        is_default = jax.config.values["jax_threefry_partitionable"]
    kinds = {"threefry2x32": _threefry if is_default else None, "philox4x32": _philox}
    make = kinds.get(str(jax.random.key_impl(key)))
    if make is None or out.dtype.itemsize != 4 or not 0 < out.size < 2**32:
        return None
    if make is _philox and out.size < _LEAST_PHILOX_WORDS:
        return None
    count = out.size // key.size
    half = math.ceil(count / 2)

    def of_one_key(one: jax.Array) -> Any:
        # A loop over two halves, so that XLA cannot fuse the rounds into each reader.
        starts = half * jnp.arange(2, dtype=jnp.uint32)
        halves = jax.lax.map(lambda start: make(one, half, start), starts)
        return halves.reshape(-1)[:count]

    words: jax.Array = jax.vmap(of_one_key)(key.reshape(-1))
    return words.reshape(out.shape)
