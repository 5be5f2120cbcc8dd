"""The generator Threefry 2x32-20 (Salmon et al., 2011), with its rounds written out."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

_Words = tuple[jax.Array, jax.Array]


_ROTATIONS = (13, 15, 26, 6), (17, 29, 16, 24)
_KEY_PARITY = np.uint32(0x1BD11BDA)


def word_pairs(key: jax.Array, count: int, first: ArrayLike = 0) -> _Words:
    """Two vectors of random 32-bit words, from `count` calls after the `first`.

    These are the words of `jax.random.split` for a default key with the data of `key`.
    The rounds are written out because JAX compiles them as a loop on the CPU, which
    is several times slower, and `jax.random.bits` keeps one word of each call.
    """
    words: _Words = _rounds(key, count, jnp.uint32(first))
    return words


# Jitted only so that these are traced once, however often a job draws.
@functools.partial(jax.jit, static_argnums=[1])
def _rounds(key: jax.Array, count: int, first: jax.Array) -> _Words:
    k0, k1 = jax.random.key_data(key)
    schedule = k0, k1, k0 ^ k1 ^ _KEY_PARITY
    x0 = jnp.full(count, k0)
    x1 = jnp.arange(count, dtype=jnp.uint32) + (first + k1)
    for group in range(1, 6):
        for bits in _ROTATIONS[(group - 1) % 2]:
            x0 = x0 + x1
            x1 = x0 ^ ((x1 << bits) | (x1 >> (32 - bits)))
        x0 = x0 + schedule[group % 3]
        x1 = x1 + (schedule[(group + 1) % 3] + group)
    return x0, x1
