"""Lemma 9: from sub-Gaussian to bounded noise, without bias."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from optax_adasgd import _validate
from optax_adasgd._numerics import PyTree
from optax_adasgd.oracles import _random
from optax_adasgd.oracles._additive import Additive, Latent, Law
from optax_adasgd.oracles._oracle import Oracle

# Philox folds in and splits from one range of counters. A user's law may split.
_FIRST_SPARE_KEY = np.uint32(2**31)


def truncated(oracle: Oracle, *, steps: int, delta: float) -> Oracle:
    """Returns an unbiased oracle with bounded noise that rarely differs from `oracle`.

    This is the construction of Lemma 9 of Attia and Koren (2023). Let s be the noise
    scale of `oracle`, p = delta / steps and r = sqrt(ln(4 / p)). The new oracle redraws
    the noise until its norm is at most r s; call the result Z. With probability p / 2
    it adds -(2 - p) / p * E[Z] instead of Z, which removes the bias.

    The norm of the new noise is at most 3 r s. With the same seed, the two oracles
    agree at all of the first `steps` steps, except with probability `delta`.

    Args:
        oracle: A built-in oracle that adds bounded or sub-Gaussian noise, such as
            `gaussian`, or an `additive` oracle with `noise` and `truncated_mean`.
        steps: The number of steps over which the two oracles should agree.
        delta: The allowed probability that they differ at any of these steps.

    Raises:
        ValueError: If `oracle` is of another kind, or `steps` or `delta` is out of
            range.

    Examples:
        >>> import optax_adasgd as oa
        >>> oracle = oa.oracles.truncated(oa.oracles.skewed(1), steps=100, delta=0.01)
        >>> round(oracle.guarantee(oa.problems.ill_conditioned()).sigma0, 2)
        9.77
    """
    steps = _validate.whole("steps", steps)
    delta = _validate.probability("delta", delta)
    if not (
        isinstance(oracle, Additive) and oracle.law.noise and oracle.law.truncated_mean
    ):
        raise ValueError(
            "oracle must add bounded or sub-Gaussian noise whose truncated mean is "
            f"known, got {oracle!r}. Use gaussian or skewed, or "
            "additive(..., noise=..., truncated_mean=...)."
        )
    law = oracle.law
    truncated_mean = oracle.law.truncated_mean
    p = delta / steps
    radius = math.sqrt(math.log(4 / p))

    def draw(key: jax.Array, size: int) -> PyTree:
        data = jax.random.key_data(key)
        kind = jax.random.key_impl(key)

        # Drawing from a key and folding into it is sound here; JAX's check for reused
        # keys cannot know, and is given a new copy each time.
        def copy() -> jax.Array:
            fresh: jax.Array = jax.random.wrap_key_data(data, impl=kind)
            return fresh

        def is_outside(attempt: tuple[jax.Array, PyTree]) -> jax.Array:
            x = law.vector(attempt[1], size, jnp.float32)
            return jnp.sum(jnp.square(x)) > radius**2

        def again(attempt: tuple[jax.Array, PyTree]) -> tuple[jax.Array, PyTree]:
            number = attempt[0] + 1
            return number, law.draw(jax.random.fold_in(copy(), number), size)

        first = jnp.asarray(_FIRST_SPARE_KEY), law.draw(copy(), size)
        _, accepted = jax.lax.while_loop(is_outside, again, first)
        correct = _random.bernoulli(jax.random.fold_in(copy(), _FIRST_SPARE_KEY), p / 2)
        return accepted, correct

    def vector(drawn: PyTree, size: int, dtype: Any) -> jax.Array:
        accepted, correct = drawn
        mean = _validate.finite_array("truncated_mean", truncated_mean(radius, size))
        correction = jnp.asarray(-(2 - p) / p * mean, dtype)
        return jnp.where(correct, correction, law.vector(accepted, size, dtype))

    def of_normals(z: jax.Array, key: jax.Array, size: int) -> jax.Array:
        assert law.latent is not None
        first = law.latent.vector(z[1:], key, size)
        accepted = draw(key, size)[0]
        is_corrected = z[0] > _random.upper_quantile(p / 2)
        other = vector((accepted, is_corrected), size, z.dtype)
        is_outside = jnp.sum(jnp.square(first)) > radius**2
        return jnp.where(is_corrected | is_outside, other, first)

    inner = law.latent
    latent = None if inner is None else Latent(lambda d: 1 + inner.count(d), of_normals)
    bounded = Law(
        draw, vector, "bounded", scale=3 * radius, source=law.source, latent=latent
    )

    def label(sigma0: float, sigma1: float) -> str:
        return f"truncated({oracle.label(sigma0, sigma1)}, {steps=}, {delta=})"

    return Additive(label, bounded, oracle.sigma0, oracle.sigma1)
