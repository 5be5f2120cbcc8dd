"""The whole noise of a run, and moves of it that keep its distribution."""

import functools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from optax_adasgd import oracles
from optax_adasgd._engine import packable
from optax_adasgd._threefry import word_pairs


@packable
class Noise(NamedTuple):
    """All that is random in a run: standard normals, and the two words of some keys.

    A move nudges the normals, which can take one far into its tail by small steps. A
    key can only be drawn again.

    Attributes:
        start_normals: One for each random word that `init` draws.
        start_keys: That of `init`, and that of the optimizer.
        normals: For each step, those of the oracle's latent form.
        keys: For each step, that of the oracle and that of `train`.
        row_keys: For each step, one for each row of a minibatch.
        shuffles: For each epoch, a normal for each row. A run gets their order.
    """

    start_normals: Any
    start_keys: Any
    normals: Any
    keys: Any
    row_keys: Any
    shuffles: Any


def as_key(words: jax.Array, kind: str) -> jax.Array:
    """Returns the key of this implementation that has these words."""
    key: jax.Array = jax.random.wrap_key_data(words, impl=kind)
    return key


def _moved(
    leaf: jax.Array, key: jax.Array, strength: jax.Array, axis: int
) -> jax.Array:
    """Moves one part of a tile's noise: it nudges normals, or draws some keys again."""
    if jnp.issubdtype(leaf.dtype, jnp.floating):
        fresh = oracles.normals(key, leaf.shape).astype(leaf.dtype)
        return jnp.sqrt(1 - strength**2) * leaf + strength * fresh
    # A key's two words are drawn again together. Only the runs can follow their axis.
    words = leaf.ndim - (2 if axis == -1 else 1)
    shape = (*leaf.shape[:words], *leaf.shape[words + 1 :])
    count = math.prod(shape)
    pair = [x.reshape(shape) for x in word_pairs(key, count)]
    uniform, _ = word_pairs(key, count, count)
    chance = uniform.reshape(shape).astype(strength.dtype)
    again = jnp.expand_dims(chance <= strength**2 * 2.0**32, words)
    return jnp.where(again, jnp.stack(pair, words), leaf)


@functools.partial(jax.jit, static_argnames=("used", "axis"))
def propose(
    noise: Noise,
    words: jax.Array,
    strength: jax.Array,
    used: tuple[bool, ...],
    axis: int,
) -> list[jax.Array | None]:
    """Proposes a reversible move of a tile's noise; None for a part not `used`.

    Normals become sqrt(1 - r^2) z + r z', and keys are drawn again with probability
    r^2, where r is the `strength`. At 1, all is new. `words` has a key for each part.
    """
    return [
        _moved(leaf, as_key(own, "threefry2x32"), strength, axis) if is_used else None
        for leaf, own, is_used in zip(noise, words, used, strict=True)
    ]


@functools.partial(jax.jit, static_argnames="axis")
def choose(accepted: jax.Array, new: Noise, old: Noise, axis: int) -> Noise:
    """For each run of a tile, the new noise if it was accepted."""

    def pick(first: jax.Array, second: jax.Array) -> jax.Array:
        others = [a for a in range(first.ndim) if a != axis % first.ndim]
        return jnp.where(jnp.expand_dims(accepted, others), first, second)

    return Noise(*map(pick, new, old))
