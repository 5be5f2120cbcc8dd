"""Problems in closed form, whose constants follow from their second derivatives."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import ArrayLike

from optax_adasgd import _validate
from optax_adasgd.problems._problem import Problem
from optax_adasgd.problems._trees import Arrays


def _separable(
    term: Callable[[jax.Array], jax.Array], init: ArrayLike, **constants: Any
) -> Problem:
    """The sum over coordinates of a function whose minimum is 0, at 0."""
    start = _validate.finite_array("init", init, ndim=1)
    return Problem(
        lambda w: jnp.sum(term(jnp.asarray(w))),
        start,
        minimum=0.0,
        minimizer=np.zeros_like(start),
        source="proved",
        **constants,
    )


def quadratic(eigenvalues: ArrayLike, init: ArrayLike) -> Problem:
    """Returns the convex problem f(w) = sum(eigenvalues * w**2) / 2.

    Its minimum is 0, at w = 0.

    Args:
        eigenvalues: The eigenvalues of the Hessian, a vector of numbers >= 0. The
            largest is the smoothness.
        init: The starting point, a vector of the same length.

    Examples:
        >>> import optax_adasgd as oa
        >>> oa.problems.quadratic([0.5, 2.0], [1, 1]).smoothness
        2.0
    """
    _validate.check_same_index({"eigenvalues": eigenvalues, "init": init})
    spectrum = _validate.finite_array("eigenvalues", eigenvalues, ndim=1)
    if spectrum.min() < 0:
        raise ValueError(f"eigenvalues must be >= 0, got {spectrum.min():g}.")
    shape = _validate.finite_array("init", init).shape
    if shape != spectrum.shape:
        raise ValueError(
            f"init must have the shape of eigenvalues, {spectrum.shape}, got {shape}."
        )
    halves = Arrays(spectrum / 2)
    return _separable(
        lambda w: halves.get() * jnp.square(w),
        init,
        smoothness=spectrum.max(),
        convex=True,
        name="quadratic",
    )


def ill_conditioned(dimension: int = 32, condition: float = 1e8) -> Problem:
    """Returns a quadratic problem whose eigenvalues span many orders of magnitude.

    The eigenvalues fall geometrically from 1 to 1 / condition. The starting point is at
    distance 1 from the minimizer, equally far along each eigenvector.

    After any number of steps well below `condition`, some directions have not
    converged, so strong convexity does not help. The averaged iterate therefore shows
    the rates of the convex theorem, Theorem 2 of Attia and Koren (2023).

    Args:
        dimension: The number of parameters, at least 2.
        condition: The ratio of the largest eigenvalue to the smallest, at least 1.
    """
    size = _validate.whole("dimension", dimension, least=2)
    if _validate.finite("condition", condition) < 1:
        raise ValueError(f"condition must be at least 1, got {condition!r}.")
    problem = quadratic(np.geomspace(1, 1 / condition, size), np.full(size, size**-0.5))
    return dataclasses.replace(problem, name="ill-conditioned quadratic")


def lower_bound(sigma: float, steps: int) -> Problem:
    """Returns the problem of the lower bound in Appendix B of Attia and Koren (2023).

    Use it with `oracles.spike(sigma, steps)`. The loss is f(w) = b w^2 / 2 in one
    dimension, and runs start at its minimizer 0. The appendix allows any curvature
    0 < b < sigma / steps^1.5, and this problem takes half of the upper limit.

    Args:
        sigma: The bound on the noise, a positive number.
        steps: The number of steps T that the problem is built for, at least 2.
    """
    horizon = _validate.whole("steps", steps, least=2)
    curvature = _validate.positive("sigma", sigma) / horizon**1.5 / 2
    return dataclasses.replace(quadratic([curvature], [0.0]), name="lower bound")


def ripple(init: ArrayLike, amplitude: float = 5.0) -> Problem:
    """Returns the problem f(w) = sum(w**2 / 2 + amplitude * (1 - cos(w))).

    Its gradients are unbounded, and its minimum is 0, at w = 0. The second derivative
    in each coordinate is 1 + amplitude * cos(w), so the smoothness is 1 + amplitude.
    The loss is non-convex if the amplitude exceeds 1, and from about 4.6 on it also has
    other local minima.

    Args:
        init: The starting point, a vector.
        amplitude: The height of the ripples, >= 0.
    """
    height = _validate.non_negative("amplitude", amplitude)
    return _separable(
        # 1 - cos(w), in the form that does not cancel near the minimizer.
        lambda w: jnp.square(w) / 2 + 2 * height * jnp.square(jnp.sin(w / 2)),
        init,
        smoothness=1 + height,
        convex=height <= 1,
        name="ripple",
    )


def geman_mcclure(init: ArrayLike) -> Problem:
    """Returns the non-convex problem f(w) = sum(w**2 / (1 + w**2)).

    The loss is bounded, and flat far from its minimum, which is 0 at w = 0. The second
    derivative in each coordinate is (2 - 6 w^2) / (1 + w^2)^3, which lies in [-1/2, 2],
    so the smoothness is 2.

    Args:
        init: The starting point, a vector.
    """
    return _separable(
        lambda w: jnp.square(w) / (1 + jnp.square(w)),
        init,
        smoothness=2.0,
        name="Geman-McClure",
    )
