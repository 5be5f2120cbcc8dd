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

from optax_adasgd import _numerics, _table, _validate, problems
from optax_adasgd._engine.runs import seed_words, step_key
from optax_adasgd._jaxpr import in_float64, jit_now, trace_now
from optax_adasgd._numerics import PyTree
from optax_adasgd.checks._widen import widened
from optax_adasgd.checks.estimates import _noise_fit
from optax_adasgd.oracles import Batches, NoiseKind, Oracle, check_pair, draw_at
from optax_adasgd.problems import Objective, Problem

_Floats: TypeAlias = NDArray[np.float64]


@dataclasses.dataclass(frozen=True, repr=False)
class Estimate(_table.Tabular):
    """The smoothness and noise constants that `estimate_constants` measured.

    The constants describe only the points at which they were measured. Pass the
    estimate as `constants=` to `check_bounds` or `check_lemmas`, which then marks its
    verdict as estimated. The noise level s is modelled as
    s^2 = sigma0^2 + sigma1^2 |grad f|^2.

    Attributes:
        smoothness: The largest absolute eigenvalue of the Hessian at any of the points.
        sigma0: The part of the noise level that does not depend on the gradient.
        sigma1: The coefficient of the part that grows with the gradient.
        noise: The noise model that the sigmas were fitted to, "bounded" or
            "sub_gaussian".
        separable: False if the points do not determine sigma0 and sigma1 separately.
            The fitted noise level still covers the noise at every point.
        gradient_norms: The norm of the true gradient at each point.
        noise_levels: The measured noise level s at each point.
        caveats: The text of each warning that `estimate_constants` gave.
    """

    smoothness: float
    sigma0: float
    sigma1: float
    noise: NoiseKind
    separable: bool
    gradient_norms: _Floats
    noise_levels: _Floats
    caveats: tuple[str, ...] = ()

    def gamma_range(self, steps: int) -> tuple[float, float]:
        """Returns the range of gamma that Section 4 of the paper recommends.

        Args:
            steps: The number of steps that you plan to run.

        Returns:
            The two ends of the range, sigma0 and sigma0 sqrt(steps).

        Raises:
            ValueError: If the points do not determine sigma0.
        """
        for caveat in self.caveats:
            if caveat in _noise_fit.LEAVE_SIGMA0_OPEN:
                raise ValueError(f"The range of gamma needs sigma0. {caveat}")
        return self.sigma0, self.sigma0 * math.sqrt(_validate.whole("steps", steps))

    def _tables(self, *, brief: bool) -> list[_table.Table]:
        names = ("smoothness", "sigma0", "sigma1")
        rows = [(name, _table.number(getattr(self, name))) for name in names]
        norms = self.gradient_norms
        rows.append(("smallest gradient norm", _table.number(norms.min())))
        rows.append(("largest gradient norm", _table.number(norms.max())))
        title = (
            f"Estimated at {len(norms)} points, for {self.noise} noise; not guaranteed"
        )
        return [_table.Table(title, ("", ""), rows, self.caveats)]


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
    (value,), vectors = linalg.eigsh(operator, k=1, v0=start, tol=1e-6)
    # Lanczos's value is too small if anything, and within the residual of a true one.
    residual = np.linalg.norm(operator @ vectors[:, 0] - value * vectors[:, 0])
    return gain * float(abs(value) + residual)


def _measure(
    problem: Problem, oracle: Oracle, points: list[PyTree], samples: int, seed: int
) -> tuple[float, _Floats, _Floats, float]:
    """The smoothness, the squared gradient and noise norms, and the precision."""
    shapes = problems.shapes_of(problem)
    words = seed_words(seed)
    trained = jax.eval_shape(functools.partial(problems.trained_part, problem), shapes)
    size = sum(leaf.size for leaf in jax.tree.leaves(trained))

    def hessian_product(model: PyTree, vector: jax.Array) -> jax.Array:
        objective = Objective(problem, model)
        flat, unravel = ravel_pytree(objective.params)
        gradient = jax.grad(lambda w: objective.true_loss(unravel(w)))
        product: jax.Array = jax.jvp(gradient, (flat,), (vector.astype(flat.dtype),))[1]
        return product

    def squared_norms(model: PyTree, index: jax.Array) -> tuple[jax.Array, jax.Array]:
        objective = Objective(problem, model)
        params = objective.params
        view = objective.as_problem()
        gradient = jax.grad(objective.true_loss)(params)
        keys = functools.partial(step_key, words, index)

        def one(t: jax.Array) -> jax.Array:
            draw = draw_at(oracle, keys, t, problem, trained)
            noisy = oracle.apply(draw, view, params, gradient)
            return _numerics.squared_norm(_numerics.subtract(noisy, gradient))

        batch = max(1, min(samples, 64, 2**22 // size))
        errors = jax.lax.map(one, jnp.arange(samples), batch_size=batch)
        return _numerics.squared_norm(gradient), errors

    rows = problems.rows_of(problem)
    chunked = functools.partial(
        problems.in_chunks, hessian_product, rows.count if rows else 1
    )
    hessian_at = jit_now(chunked, shapes, np.zeros(size))
    norms_at = jit_now(squared_norms, shapes, np.uint32(0))

    def measure(index: int, point: PyTree) -> tuple[float, float, _Floats]:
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
        squares = np.asarray(errors, np.float64)
        if not np.isfinite([curvature, float(gradient), squares.max()]).all():
            raise ValueError(f"The derivatives are not finite at points[{index}].")
        return curvature, float(gradient), squares

    curvatures, x, squares = zip(*map(measure, range(len(points)), points), strict=True)
    loss = trace_now(problem.loss, shapes)
    epsilon = float(jnp.finfo(loss.shapes.dtype).eps)
    return max(curvatures), np.array(x), np.array(squares), epsilon


def estimate_constants(
    problem: Problem,
    oracle: Oracle,
    points: Iterable[PyTree],
    *,
    samples: int = 1000,
    seed: int = 0,
) -> Estimate:
    """Estimates the smoothness and the noise constants of a problem at given points.

    The smoothness comes from Hessian-vector products. For the noise, a level s is
    measured at each point: the largest noise norm in the sample, or a tail parameter if
    the oracle declares sub-Gaussian noise. sigma0 and sigma1 are then fitted so that
    sigma0^2 + sigma1^2 |grad f|^2 is at least s^2 at every point, with the least slack.

    The measurements are made in float64 if the loss accepts it, and the constants are
    rounded up. Good points to use are the iterates of a run, from its start to its end.

    Args:
        problem: The problem. Its declared constants are not used.
        oracle: The source of stochastic gradients.
        points: A list of parameter values, each shaped like the problem's parameters.
        samples: The number of stochastic gradients to draw at each point.
        seed: The random seed of those draws.

    Returns:
        An `Estimate`.

    Warns:
        UserWarning: If the points do not determine both sigmas, or the noise looks
            unbounded.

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
    if problems.trains_apart(problem):
        raise ValueError(
            "problem has a train function, and the theory's constants describe steps "
            "on the loss itself. Build it with Problem.from_data, without train."
        )
    noise: NoiseKind = declared.noise if declared else "bounded"
    samples = _validate.whole("samples", samples)
    seed = _validate.whole("seed", seed, least=0)
    listed = list(points) if np.iterable(points) else []
    if not listed:
        raise ValueError(f"points must be a non-empty list of params, got {points!r}.")
    shapes = problems.shapes_of(problem)
    named = {f"points[{index}]": point for index, point in enumerate(listed)}
    problems.check_same_labels(named)
    checked = [
        problems.as_params_like(name, point, shapes, problem.allow_nonfinite)
        for name, point in named.items()
    ]
    try:
        with in_float64():
            found = _measure(widened(problem), oracle, checked, samples, seed)
    except TypeError:  # The loss takes no float64, as a convolution of float32 data.
        found = _measure(problem, oracle, checked, samples, seed)
    smoothness, x, squares, epsilon = found

    may_be_heavy = declared is None and not isinstance(oracle, Batches)
    fit = _noise_fit.fit(x, squares, noise, may_be_heavy=may_be_heavy)
    for caveat in fit.caveats:
        warnings.warn(caveat, stacklevel=2)
    # Rounded up, since some lemmas are equalities at the true constants.
    up = 1 + max(1e-9, 100 * epsilon)
    return Estimate(
        smoothness=up * smoothness,
        sigma0=up * fit.sigma0,
        sigma1=up * fit.sigma1,
        noise=noise,
        separable=fit.separable,
        gradient_norms=np.sqrt(x),
        noise_levels=np.sqrt(fit.levels),
        caveats=fit.caveats,
    )
