"""Threefry's random bits with the rounds written out, as for a dropout mask.

On a CPU, JAX makes the rounds a loop, and each of them a pass over memory.
"""

import math
from typing import Any

import jax
import jax.numpy as jnp

from optax_adasgd import oracles
from optax_adasgd.tracing import Equation


def unrolled(equation: Equation, values: list[Any]) -> jax.Array | None:
    """The same 32-bit words, for keys of JAX's default kind."""
    (key,), out = values, equation.outputs[0].aval
    with equation.context.manager:
        is_default = jax.config.values["jax_threefry_partitionable"]
    is_threefry = str(jax.random.key_impl(key)) == "threefry2x32"
    if not (
        is_default and is_threefry and out.dtype.itemsize == 4 and 0 < out.size < 2**32
    ):
        return None
    count = out.size // key.size
    half = math.ceil(count / 2)

    def of_one_key(one: jax.Array) -> Any:
        # A loop over two halves, so that XLA cannot fuse the rounds into each reader.
        starts = half * jnp.arange(2, dtype=jnp.uint32)
        halves = jax.lax.map(
            lambda start: jnp.bitwise_xor(*oracles.word_pairs(one, half, start)), starts
        )
        return halves.reshape(-1)[:count]

    words: jax.Array = jax.vmap(of_one_key)(key.reshape(-1))
    return words.reshape(out.shape)
