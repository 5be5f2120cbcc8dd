"""Estimates of the smoothness and the noise of a user's own problem."""

import dataclasses
import functools
import math
import warnings
from collections.abc import Callable, Iterable
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from numpy.typing import NDArray

from optax_adasgd import _numerics, _table, _validate, engine, tracing
from optax_adasgd._numerics import PyTree
from optax_adasgd.oracles import NoiseKind, Oracle, check_pair, draw_at
from optax_adasgd.problems import (
    Objective,
    Problem,
    as_params_like,
    shapes_of,
    trained_part,
    trains_apart,
)

_Floats: TypeAlias = NDArray[np.float64]

_INSEPARABLE = (
    "These points cannot separate sigma0 from sigma1: their gradient norms differ by "
    "less than a factor of 2. Add points with much larger and much smaller gradients."
)


@dataclasses.dataclass(frozen=True, repr=False)
class Estimate(_table.Tabular):
    """Constants measured at some points. They say nothing of any other point.

    Pass it as `constants=` to a check, which then marks its verdict as estimated.

    Attributes:
        smoothness: The largest absolute eigenvalue of the Hessian at any point.
        sigma0: The additive part of the tightest affine envelope of the noise.
        sigma1: Its part that grows with the gradient.
        noise: The noise model that the sigmas are fitted to.
        separable: False if the points cannot tell the two sigmas apart. The envelope
            still covers the points, and sigma0 carries all of it.
        gradient_norms: The norm of the true gradient at each point.
        noise_levels: The measured s at each point.
    """

    smoothness: float
    sigma0: float
    sigma1: float
    noise: NoiseKind
    separable: bool
    gradient_norms: _Floats
    noise_levels: _Floats

    def gamma_range(self, steps: int) -> tuple[float, float]:
        """The gammas that Section 4 recommends: sigma0 to sigma0 sqrt(steps)."""
        return self.sigma0, self.sigma0 * math.sqrt(_validate.whole("steps", steps))

    def _tables(self, *, brief: bool) -> list[_table.Table]:
        names = ("smoothness", "sigma0", "sigma1")
        rows = [(name, _table.number(getattr(self, name))) for name in names]
        norms = self.gradient_norms
        rows.append(("gradient norms", _table.span(norms.min(), norms.max())))
        title = (
            f"Estimated at {len(norms)} points, for {self.noise} noise; not guaranteed"
        )
        return [
            _table.Table(title, ("", ""), rows, [_INSEPARABLE] * (not self.separable))
        ]


def _spectral_norm(product: Callable[[Any], Any], size: int, seed: int) -> float:
    """The largest absolute eigenvalue of a symmetric matrix, by Lanczos's method."""
    from scipy.sparse import linalg

    start = np.random.default_rng(seed).normal(size=size)
    gain = float(np.linalg.norm(product(start)) / np.linalg.norm(start))
    if size == 1 or not 0 < gain < math.inf:  # ARPACK takes none of these.
        return gain
    operator = linalg.LinearOperator(
        (size, size), lambda v: product(v) / gain, dtype=float
    )
    found = linalg.eigsh(operator, k=1, v0=start, tol=1e-3, return_eigenvectors=False)
    return gain * abs(float(found[0]))


def _level(squares: _Floats, noise: NoiseKind) -> float:
    """The s^2 that these squared noise norms need."""
    if noise == "bounded":
        return float(squares.max())
    share_above = np.arange(len(squares), 0, -1) / len(squares)
    tail = np.max(np.sort(squares) / np.log(2 / share_above))
    # A sample shows little of the tail. Take at least a Gaussian's 2 E|noise|^2.
    return float(max(tail, 2 * squares.mean()))


def _envelope(x: _Floats, y: _Floats) -> tuple[float, float]:
    """The line a + b x above all y, with a, b >= 0, that has the least relative slack.

    This linear program has its optimum at a corner: flat, through the origin, or
    through two of the points.
    """
    if not y.any():
        return 0.0, 0.0
    with np.errstate(all="ignore"):
        chords = (y[:, None] - y[None, :]) / (x[:, None] - x[None, :])
        slopes = np.concatenate([[0.0], y / x, chords.ravel()])
    slopes = np.unique(slopes[np.isfinite(slopes) & (slopes >= 0)])
    weights = 1 / np.maximum(y, y[y > 0].min())
    lines = [(max(0.0, np.max(y - b * x)), b) for b in slopes]
    a, b = min(lines, key=lambda line: weights @ (line[0] + line[1] * x))
    return float(a), float(b)


def estimate_constants(
    problem: Problem,
    oracle: Oracle,
    points: Iterable[PyTree],
    *,
    samples: int = 1000,
    seed: int = 0,
) -> Estimate:
    """Estimates the smoothness and the noise's sigmas at the given points.

    The smoothness comes from Hessian-vector products. The sigmas are those of the
    tightest envelope s^2 = sigma0^2 + sigma1^2 |grad f|^2 over the largest noise seen
    at each point, or over its tail parameter if the oracle declares sub-Gaussian noise.
    Good points are the iterates of a run, from its start to its end.

    Args:
        problem: The problem. Its declared constants are not used.
        oracle: The source of stochastic gradients.
        points: A list of parameters, each shaped like the problem's.
        samples: The stochastic gradients to draw at each point.
        seed: The seed of those draws.

    Warns:
        UserWarning: If the points cannot separate the two sigmas.

    Examples:
        >>> import optax_adasgd as oa
        >>> problem = oa.problems.quadratic([1.0, 3.0], [1.0, 1.0])
        >>> found = oa.estimate_constants(
        ...     problem, oa.oracles.sphere(2.0, 0.5), [[0, 0], [1, 1], [10, 10]]
        ... )
        >>> print(f"{found.smoothness:.2f} {found.sigma0:.2f} {found.sigma1:.2f}")
        3.00 2.00 0.50
    """
    declared = check_pair(problem, oracle)
    if trains_apart(problem):
        raise ValueError(
            "problem has a train function, and the theory's constants describe steps "
            "on the loss itself. Build it with Problem.from_data, without train."
        )
    noise: NoiseKind = declared.noise if declared else "bounded"
    samples, seed = (
        _validate.whole("samples", samples),
        _validate.whole("seed", seed, 0),
    )
    shapes, words = shapes_of(problem), engine.seed_words(seed)
    listed = list(points) if np.iterable(points) else []
    if not listed:
        raise ValueError(f"points must be a non-empty list of params, got {points!r}.")
    checked = [as_params_like(f"points[{i}]", w, shapes) for i, w in enumerate(listed)]
    trained = jax.eval_shape(functools.partial(trained_part, problem), shapes)
    size = sum(leaf.size for leaf in jax.tree.leaves(trained))

    def hessian_product(model: PyTree, vector: jax.Array) -> jax.Array:
        objective = Objective(problem, model)
        flat, unravel = ravel_pytree(objective.params)
        gradient = jax.grad(lambda w: objective.true_loss(unravel(w)))
        product: jax.Array = jax.jvp(gradient, (flat,), (vector.astype(flat.dtype),))[1]
        return product

    def squared_norms(model: PyTree, index: jax.Array) -> tuple[jax.Array, jax.Array]:
        objective = Objective(problem, model)
        params, view = objective.params, objective.as_problem()
        gradient = jax.grad(objective.true_loss)(params)
        keys = functools.partial(engine.step_key, words, index)

        def one(t: jax.Array) -> jax.Array:
            draw = draw_at(oracle, keys, t, problem, trained)
            noisy = oracle.apply(draw, view, params, gradient)
            return _numerics.squared_norm(_numerics.subtract(noisy, gradient))

        batch = max(1, min(samples, 64, 2**22 // size))
        errors = jax.lax.map(one, jnp.arange(samples), batch_size=batch)
        return _numerics.squared_norm(gradient), errors

    hessian_at = tracing.jit(hessian_product, shapes, np.zeros(size))
    norms_at = tracing.jit(squared_norms, shapes, np.uint32(0))

    def measure(index: int, point: PyTree) -> tuple[float, float, float]:
        params = jax.tree.map(
            lambda w, like: w if _numerics.is_key(w) else jnp.asarray(w, like.dtype),
            point,
            shapes,
        )
        gradient, errors = norms_at(params, np.uint32(index))
        curvature = _spectral_norm(
            lambda v: np.asarray(hessian_at(params, v.ravel()), np.float64),
            size,
            seed,
        )
        found = (
            curvature,
            float(gradient),
            _level(np.asarray(errors, np.float64), noise),
        )
        if not np.isfinite(found).all():
            raise ValueError(f"The derivatives are not finite at points[{index}].")
        return found

    curvatures, x, y = np.array([measure(*item) for item in enumerate(checked)]).T
    separable = bool(x.max() > 0 and x.max() >= 4 * x.min()) or not y.any()
    if not separable:
        warnings.warn(_INSEPARABLE, stacklevel=2)
    a, b = _envelope(x, y) if separable else (y.max(), 0.0)
    smoothness, sigma0, sigma1 = float(curvatures.max()), math.sqrt(a), math.sqrt(b)
    return Estimate(
        smoothness, sigma0, sigma1, noise, separable, np.sqrt(x), np.sqrt(y)
    )
