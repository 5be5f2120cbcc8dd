"""Samplers that get as much from each call of the generator as they can.

The generator is Threefry 2x32-20 (Salmon et al., 2011), as in JAX. Draws are made in
32 bits whatever the x64 mode, so that a run in float64 sees the noise of the same run
in float32.
"""

import math
import statistics

import jax
import jax.numpy as jnp
import numpy as np

from optax_adasgd._threefry import word_pairs


def bernoulli(key: jax.Array, p: float) -> jax.Array:
    """True with probability p, to within 2**-64. A float32 uniform stops at 2**-23."""
    high, low = map(np.uint32, divmod(int(p * 2**64), 2**32))
    (first,), (second,) = word_pairs(key, 1)
    return jnp.where(first == high, second < low, first < high)


def exponential(words: jax.Array) -> jax.Array:
    """Standard exponentials, strictly positive, with a tail resolved to 2**-32."""
    uniform = ((words >> 1).astype(jnp.int32).astype(jnp.float32) + 0.5) * 2.0**-31
    return -jnp.log(jnp.minimum(uniform, 1 - 2.0**-24))


def _series(x: jax.Array, first_power: int) -> jax.Array:
    """The sum of (-x)^k / (2k + first_power)! over k = 0 .. 6."""
    total = jnp.zeros_like(x)
    for k in range(6, -1, -1):
        total = 1 / math.factorial(2 * k + first_power) - x * total
    return total


def circle(words: jax.Array) -> tuple[jax.Array, jax.Array]:
    """A uniform point on the unit circle, whose first coordinate is never zero.

    24 bits choose an angle in a half circle, and one more the half. On that range the
    Taylor series are exact to float32, and unlike XLA's sine they vectorize on a CPU.
    """
    odd = ((words >> 7) | 1).astype(jnp.int32) - 2**24
    angle = odd.astype(jnp.float32) * (math.pi / 2**25)
    square = angle * angle
    cosine = _series(square, 0)
    return angle * _series(square, 1), jnp.where(words & 1, cosine, -cosine)


def packed_normals(key: jax.Array, size: int) -> jax.Array:
    """At least `size` standard normals by Box and Muller's method, two per element.

    A CPU kernel of XLA has one output. As real and imaginary part, both normals of a
    pair come out of one kernel, and the generator runs once for them, not twice.
    """
    first, second = word_pairs(key, math.ceil(size / 2))
    radius = jnp.sqrt(2 * exponential(first))
    x, y = circle(second)
    return jax.lax.complex(radius * x, radius * y)


def unpack_normals(packed: jax.Array, size: int) -> jax.Array:
    """The vector of `size` normals in the result of `packed_normals`."""
    if size > 1024:
        return jnp.concatenate([packed.real, packed.imag])[:size]
    # The same vector. XLA can fuse this form into its reader, which pays while short.
    is_first = jnp.arange(2)[:, None] == 0
    both = jnp.where(is_first, packed.real[None, :], packed.imag[None, :])
    return both.reshape(-1)[:size]


def normals(key: jax.Array, shape: tuple[int, ...]) -> jax.Array:
    """Standard normals, one per call of the generator: a form that XLA fuses well."""
    first, second = (
        words.reshape(shape) for words in word_pairs(key, math.prod(shape))
    )
    return jnp.sqrt(2 * exponential(first)) * circle(second)[0]


def upper_quantile(p: float) -> float:
    """What a standard normal exceeds with probability p."""
    return -statistics.NormalDist().inv_cdf(p)


def packed_bits(key: jax.Array, size: int) -> jax.Array:
    """At least `size` random bits, 32 per element."""
    return word_pairs(key, math.ceil(size / 32))[0]


def unpack_bits(packed: jax.Array, size: int) -> jax.Array:
    """The vector of `size` booleans in the result of `packed_bits`."""
    masks = np.uint32(1) << jnp.arange(min(size, 32), dtype=np.uint32)
    # Neighbours come from neighbouring words, so that a long vector unpacks in lanes.
    return jnp.not_equal(packed[None, :] & masks[:, None], 0).reshape(-1)[:size]
