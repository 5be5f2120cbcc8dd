"""SGD with the step size of Theorem 5, which needs the problem's constants."""

import math
from types import ModuleType
from typing import Any

import chex
import jax.numpy as jnp
import numpy as np
import optax

from optax_adasgd import _validate


def tuned_step_size(
    b: Any, s0: Any, s1: Any, steps: Any, delta: Any, alpha: Any, xp: ModuleType = np
) -> Any:
    """The step size of Theorem 5, in the array library `xp`."""
    p = delta / 2
    log_term = xp.log2(steps) - xp.log2(p)
    # One over the larger denominator, so that sigma0 = 0 needs no special case.
    return 1 / xp.maximum(4 * b * (1 + s1**2 * log_term), s0 * xp.sqrt(steps) / alpha)


def suggested_alpha(initial_gap: float, smoothness: float) -> float:
    """The paper's sqrt(initial gap / smoothness), or 1 where that is no valid alpha."""
    is_valid = initial_gap > 0 and smoothness > 0
    return math.sqrt(initial_gap / smoothness) if is_valid else 1.0


def tuned_sgd(
    smoothness: chex.Numeric,
    sigma0: chex.Numeric,
    sigma1: chex.Numeric,
    *,
    steps: int,
    delta: chex.Numeric,
    alpha: chex.Numeric,
) -> optax.GradientTransformationExtraArgs:
    """Returns SGD with the constant step size of Theorem 5 of Attia and Koren (2023).

    This baseline is tuned with the smoothness and the noise bounds of the problem,
    which AdaSGD does not need to know. With log in base 2::

        step = min(1 / (4 smoothness (1 + sigma1^2 log(2 steps / delta))),
                   alpha / (sigma0 sqrt(steps)))

    Args:
        smoothness: The Lipschitz constant of the gradient.
        sigma0: The constant part of the noise bound,
            |noise|^2 <= sigma0^2 + sigma1^2 |grad f(w)|^2.
        sigma1: The part of that bound that grows with the gradient's norm.
        steps: The number of steps T to tune for.
        delta: The total probability with which the theorem's bound may fail.
        alpha: A free positive scale. The paper suggests sqrt(initial gap / smoothness),
            where the initial gap is f(w_1) - f*.

    Returns:
        `optax.sgd` with that step size.

    Raises:
        ValueError: If an argument is out of range. Traced values are not checked.

    Examples:
        >>> import jax.numpy as jnp, optax_adasgd as oa
        >>> sgd = oa.tuned_sgd(1.0, 1.0, 0.0, steps=100, delta=0.05, alpha=1.0)
        >>> print(sgd.update(jnp.array(1.0), sgd.init(jnp.array(0.0)))[0])
        -0.1
    """
    rules: list[tuple[str, Any, Any]] = [
        ("smoothness", smoothness, _validate.positive),
        ("sigma0", sigma0, _validate.non_negative),
        ("sigma1", sigma1, _validate.non_negative),
        ("steps", steps, _validate.whole),
        ("delta", delta, _validate.probability),
        ("alpha", alpha, _validate.positive),
    ]
    b, s0, s1, horizon, total, scale = values = [
        value if _validate.is_traced(value) else float(check(name, value))
        for name, value, check in rules
    ]
    traced = any(map(_validate.is_traced, values))
    step = tuned_step_size(b, s0, s1, horizon, total, scale, jnp if traced else np)
    return optax.sgd(step if traced else float(step))
