"""The built-in laws of additive noise."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import ArrayLike

from optax_adasgd import _validate
from optax_adasgd._threefry import word_pairs
from optax_adasgd.oracles import _random
from optax_adasgd.oracles._additive import Additive, Latent, Law
from optax_adasgd.oracles._oracle import Oracle

_RAYLEIGH_MEAN = math.sqrt(math.pi) / 2


def _zero(radius: float, size: int) -> float:
    """The truncated mean of a symmetric law, or of one inside the unit ball."""
    return 0.0


def _signs(draw: jax.Array, size: int, dtype: Any) -> jax.Array:
    entry = jnp.asarray(size**-0.5, dtype)
    return jnp.where(_random.unpack_bits(draw, size), entry, -entry)


def _sphere(draw: jax.Array, size: int, dtype: Any) -> jax.Array:
    normals = _random.unpack_normals(draw, size).astype(dtype)
    return normals * jax.lax.rsqrt(jnp.sum(jnp.square(normals)))


def _gaussian(draw: jax.Array, size: int, dtype: Any) -> jax.Array:
    return _random.unpack_normals(draw, size).astype(dtype) / math.sqrt(2 * size)


def _diagonal(draw: jax.Array, size: int, dtype: Any) -> jax.Array:
    """A scalar draw, laid along the unit vector whose entries are all equal."""
    return jnp.full(size, draw.astype(dtype) * size**-0.5)


def _draw_skewed(key: jax.Array, size: int) -> jax.Array:
    (first,), (second,) = word_pairs(key, 1)
    return jnp.where(second & 1, jnp.sqrt(_random.exponential(first)), -_RAYLEIGH_MEAN)


def _skewed_truncated_mean(radius: float, size: int) -> ArrayLike:
    # The whole mean is zero, so what is kept balances what is cut off above `radius`.
    cut_probability = math.exp(-(radius**2)) / 2
    cut_mean = radius * cut_probability + _RAYLEIGH_MEAN * math.erfc(radius) / 2
    return np.full(size, -cut_mean / (1 - cut_probability) * size**-0.5)


def _skewed_of_normal(z: jax.Array, key: jax.Array, size: int) -> jax.Array:
    # Given z > 0, twice its upper tail is uniform, and exp(-t^2) is Rayleigh's.
    square = -math.log(2) - jax.scipy.special.log_ndtr(-z[0])
    x = jnp.where(z[0] > 0, jnp.sqrt(jnp.maximum(square, 0)), -_RAYLEIGH_MEAN)
    return _diagonal(x, size, z.dtype)


_SIGNS = Law(
    _random.packed_bits,
    _signs,
    "bounded",
    _zero,
    latent=Latent.of(lambda z: jnp.copysign(z.size**-0.5, z)),
    variance_proxy=1.0,  # cosh(x) <= exp(x^2 / 2)
)
_SPHERE = Law(
    _random.packed_normals,
    _sphere,
    "bounded",
    _zero,
    latent=Latent.of(lambda z: z * jax.lax.rsqrt(jnp.sum(jnp.square(z)))),
    variance_proxy=1.0,  # No even moment of a coordinate is above that of N(0, 1 / d).
)
_GAUSSIAN = Law(
    _random.packed_normals,
    _gaussian,
    "sub_gaussian",
    _zero,
    latent=Latent.of(lambda z: z / math.sqrt(2 * z.size)),
    variance_proxy=0.5,
)
_SKEWED = Law(
    _draw_skewed,
    _diagonal,
    "sub_gaussian",
    _skewed_truncated_mean,
    latent=Latent(lambda size: 1, _skewed_of_normal),
)


def _exact_label(sigma0: float, sigma1: float) -> str:
    return repr(signs(sigma0, sigma1)) if sigma0 or sigma1 else "exact()"


def exact() -> Oracle:
    """Returns an oracle that gives the true gradient, with no noise.

    It declares bounded noise with sigma0 = sigma1 = 0. With a `Loop`, every step gets
    all the data as its batch.
    """
    return Additive(_exact_label, _SIGNS, 0.0, 0.0)


def signs(sigma0: float, sigma1: float = 0.0) -> Oracle:
    """Returns an oracle that adds +s / sqrt(d) or -s / sqrt(d) to each coordinate.

    Here s^2 = sigma0^2 + sigma1^2 |grad f(w)|^2, and d is the number of parameters. The
    signs are independent and equally likely. The noise is bounded: its norm is exactly
    s. It needs one random bit per parameter, which makes it the fastest noise.

    Args:
        sigma0: The constant part of the noise scale s, >= 0.
        sigma1: The part of s that grows with the gradient's norm, >= 0.

    Examples:
        >>> import optax_adasgd as oa
        >>> oa.oracles.signs(1.0, 0.5).guarantee(oa.problems.ill_conditioned())
        Guarantee(noise='bounded', sigma0=1.0, sigma1=0.5, source='proved')
    """
    return Additive.of("signs", _SIGNS, sigma0, sigma1)


def sphere(sigma0: float, sigma1: float = 0.0) -> Oracle:
    """Returns an oracle that adds noise of norm s, in a uniformly random direction.

    Here s^2 = sigma0^2 + sigma1^2 |grad f(w)|^2. The oracle declares bounded noise.

    Args:
        sigma0: The constant part of the noise scale s, >= 0.
        sigma1: The part of s that grows with the gradient's norm, >= 0.
    """
    return Additive.of("sphere", _SPHERE, sigma0, sigma1)


def gaussian(sigma0: float, sigma1: float = 0.0) -> Oracle:
    """Returns an oracle that adds normal noise N(0, s^2 / (2 d)) to each coordinate.

    Here s^2 = sigma0^2 + sigma1^2 |grad f(w)|^2, and d is the number of parameters. The
    oracle declares sub-Gaussian noise. The sigmas are the tail parameters of Attia and
    Koren (2023), not standard deviations: P(|noise| >= t) <= 2 exp(-t^2 / s^2), and
    E|noise|^2 = s^2 / 2.

    Args:
        sigma0: The constant part of the noise scale s, >= 0.
        sigma1: The part of s that grows with the gradient's norm, >= 0.
    """
    return Additive.of("gaussian", _GAUSSIAN, sigma0, sigma1)


def skewed(sigma0: float, sigma1: float = 0.0) -> Oracle:
    """Returns an oracle that adds sub-Gaussian noise with a tail on one side only.

    The noise is s * x * (1, ..., 1) / sqrt(d). Here
    s^2 = sigma0^2 + sigma1^2 |grad f(w)|^2, and d is the number of parameters. With
    probability 1/2, x is a Rayleigh variable, with P(x >= t) = exp(-t^2). Otherwise x
    is minus the mean of that variable. So the noise has mean zero, but cutting off its
    tail would bias it, which is the case that `truncated` corrects.

    Args:
        sigma0: The constant part of the noise scale s, >= 0.
        sigma1: The part of s that grows with the gradient's norm, >= 0.
    """
    return Additive.of("skewed", _SKEWED, sigma0, sigma1)


def student_t(sigma0: float, sigma1: float = 0.0, *, df: float) -> Oracle:
    """Returns an oracle that adds heavy-tailed noise, from Student's t distribution.

    Each coordinate of the noise is s / sqrt(2 d) times an independent t variable, so
    the oracle tends to `gaussian` as `df` grows. Here
    s^2 = sigma0^2 + sigma1^2 |grad f(w)|^2, and d is the number of parameters. The
    theorems do not cover this noise, and the oracle declares no `Guarantee`.

    Args:
        sigma0: The constant part of the noise scale s, >= 0.
        sigma1: The part of s that grows with the gradient's norm, >= 0.
        df: The degrees of freedom, above 1. The variance is infinite for df <= 2.
    """
    df = _validate.finite("df", df)
    if df <= 1:
        raise ValueError(f"df must be above 1, or the noise has no mean, got {df:g}.")

    def draw(key: jax.Array, size: int) -> jax.Array:
        # Bailey's (1994) polar method: Box and Muller's, with a heavier radius.
        first, second = word_pairs(key, size)
        radius = jnp.sqrt(df * jnp.expm1(2 / df * _random.exponential(first)))
        return radius * _random.circle(second)[0] / math.sqrt(2 * size)

    def of_normals(z: jax.Array, key: jax.Array, size: int) -> jax.Array:
        # The same, with the radius and the angle of a pair of normals.
        square = jnp.maximum(z[:size] ** 2 + z[size:] ** 2, 1e-30)
        return z[:size] * jnp.sqrt(df * jnp.expm1(square / df) / square / (2 * size))

    law = Law(draw, latent=Latent(lambda size: 2 * size, of_normals))
    return Additive.of("student_t", law, sigma0, sigma1, f", {df=}")


def spike(sigma: float, steps: int) -> Oracle:
    """Returns an oracle whose noise is a rare spike, for `problems.lower_bound`.

    The noise is +sigma with probability 1 / steps, and otherwise -sigma / (steps - 1),
    as in Appendix B of Attia and Koren (2023). With d > 1 parameters, it points along
    (1, ..., 1) / sqrt(d). The oracle declares bounded noise with sigma0 = sigma.

    Args:
        sigma: The height of a spike, >= 0.
        steps: The mean number of steps per spike, at least 2. For the lower bound, it
            is the number of steps in a run.
    """
    sigma = _validate.non_negative("sigma", sigma)
    steps = _validate.whole("steps", steps, least=2)

    def draw(key: jax.Array, size: int) -> jax.Array:
        return _random.bernoulli(key, 1 / steps)

    def vector(hit: jax.Array, size: int, dtype: Any) -> jax.Array:
        return _diagonal(jnp.where(hit, 1.0, -1 / (steps - 1)), size, dtype)

    def label(sigma: float, sigma1: float) -> str:
        return f"spike({sigma=}, {steps=})" + (f" with {sigma1=}" if sigma1 else "")

    def of_normal(z: jax.Array, key: jax.Array, size: int) -> jax.Array:
        return vector(z[0] > _random.upper_quantile(1 / steps), size, z.dtype)

    law = Law(draw, vector, "bounded", _zero, latent=Latent(lambda size: 1, of_normal))
    return Additive(label, law, sigma, 0.0)
