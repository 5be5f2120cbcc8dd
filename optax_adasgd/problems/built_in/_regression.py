"""Linear models on data. docs/theory.md derives their constants."""

import math
from collections.abc import Callable, Mapping
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import ArrayLike, NDArray

from optax_adasgd import _validate
from optax_adasgd._numerics import PyTree
from optax_adasgd.problems._problem import Problem
from optax_adasgd.problems._rows import RowNoise, Rows, check_fits_float32
from optax_adasgd.problems._trees import Arrays

_Floats: TypeAlias = NDArray[np.float64]


# The most entries of a sparse matrix that is made dense. They take 800 MB in float64.
_MOST_ENTRIES = 10**8


def _matrix(features: Any) -> _Floats:
    """The features as a dense matrix."""
    if hasattr(features, "todense"):
        if math.prod(features.shape) > _MOST_ENTRIES:
            raise ValueError(
                f"features is a sparse matrix of shape {features.shape}, and is made "
                f"dense only up to {_MOST_ENTRIES:,} entries. Take fewer rows or "
                "columns, or pass its .todense() if that fits in memory."
            )
        features = features.todense()
    return _validate.finite_array("features", features, ndim=2)


def _read(features: ArrayLike, name: str, column: ArrayLike) -> tuple[_Floats, _Floats]:
    x = _matrix(features)
    y = _validate.finite_array(name, column)
    # A frame of one column is a vector too.
    y = _validate.finite_array(name, y[:, 0] if y.shape[1:] == (1,) else y, ndim=1)
    if len(x) != len(y):
        raise ValueError(
            f"features and {name} must have the same number of rows, "
            f"got {len(x)} and {len(y)}."
        )
    return x, y


def _column_scales(x: _Floats) -> _Floats:
    """The largest magnitude in each column, or 1 for a column of zeros."""
    largest = np.abs(x).max(axis=0)
    return np.where(largest > 0, largest, 1)


def _svd(x: _Floats) -> tuple[_Floats, _Floats, _Floats]:
    """The SVD without its null space, whatever the units of the columns."""
    from scipy.linalg import lapack

    scales = _column_scales(x)
    left, singular, right = np.linalg.svd(x / scales, full_matrices=False)
    kept = singular > singular[0] * max(x.shape) * np.finfo(np.float64).eps
    if not kept.any():
        return left[:, kept], singular[kept], right[kept]
    # x is left @ rest.T. Jacobi's method, with LAPACK's option "F" for scaled rows,
    # finds even the smallest singular values of the rest to full precision.
    rest = scales[:, None] * right[kept].T * singular[kept]
    values, columns, rotation, factors, *_ = lapack.dgejsv(rest, joba=2)
    return left[:, kept] @ rotation, values * factors[0] / factors[1], columns.T


def _predict(x: jax.Array, w: jax.Array) -> jax.Array:
    # Accelerators would otherwise multiply float32 with a shorter mantissa.
    return jnp.matmul(x, jnp.asarray(w), precision="highest")


def _linear_model(
    loss: Callable[[jax.Array, PyTree], jax.Array],
    data: PyTree,
    given: Mapping[str, _Floats],
    noise: RowNoise,
    **constants: Any,
) -> Problem:
    """`given` has the user's arrays by name, from which `data` were made."""

    def check_narrowing(data: PyTree) -> None:
        for name, array in given.items():
            check_fits_float32(name, array)

    count, dimension = jax.tree.leaves(data)[0].shape
    rows = Rows(Arrays(data, check_narrowing), count, loss, noise)
    start = np.zeros(dimension)
    return Problem(rows, start, convex=True, source="proved", **constants)


def least_squares(
    features: ArrayLike, targets: ArrayLike, *, l2: float = 0.0
) -> Problem:
    """Returns the problem of linear least squares, with an optional ridge penalty.

    The loss is half the mean squared error plus l2 |w|^2 / 2. The model has no
    intercept, and starts at w = 0. The constants of the problem (smoothness, minimum
    and minimizer) are computed in float64. If the features are linearly dependent, the
    minimizer is the one nearest to zero.

    Args:
        features: A matrix with one row per example. A sparse one is made dense, if it
            has at most 100 million entries with its zeros.
        targets: One number per row.
        l2: The weight of the penalty, >= 0.

    Returns:
        A convex `Problem` with data, on which `oracles.minibatch` has a proved noise
        bound.

    Examples:
        >>> import optax_adasgd as oa
        >>> problem = oa.problems.least_squares([[1], [1]], [1, 3])
        >>> print(problem.minimizer.round(6), round(problem.minimum, 6))
        [2.] 0.5
    """
    _validate.check_same_index({"features": features, "targets": targets})
    x, y = _read(features, "targets", targets)
    l2 = _validate.non_negative("l2", l2)
    left, singular, right = _svd(x)
    inverse = 1 / singular
    # H is the Hessian, and C = H - l2 I the data's part of it. These are C's shares of
    # H's eigenvalues, and all 1 without a penalty.
    squares = singular**2
    shares = squares / (squares + len(x) * l2)
    minimizer = right.T @ (shares * inverse * (left.T @ y))
    residuals = x @ minimizer - y

    # Row i's noise is (x_i u_i' - C H^+) grad f + its gradient at the minimizer, where
    # u_i = H^+ x_i.
    lengths = np.linalg.norm(x, axis=1)
    # |x_i| |u_i|
    product = lengths * len(x) * np.linalg.norm(left * inverse * shares, axis=1)
    if l2 > 0:
        gain = product + shares.max(initial=0)
        at_minimizer = np.linalg.norm(residuals[:, None] * x + l2 * minimizer, axis=1)
    else:  # The exact norm of x_i u_i' - I.
        inner = len(x) * np.sum(left**2, axis=1)  # x_i . u_i
        gain = (product + np.sqrt(np.maximum(product**2 - 4 * inner + 4, 0))) / 2
        at_minimizer = np.abs(residuals) * lengths
    sigmas = np.sqrt(2) * at_minimizer.max(), np.sqrt(2) * gain.max()

    # The same noise against the gap, which needs no inverse of H.
    curvature = squares.max(initial=0) / len(x)
    left = left * np.sqrt(shares)
    reach = np.sqrt(2 * len(x)) * np.max(lengths * np.linalg.norm(left, axis=1))
    second_moment = (left.T * lengths**2) @ left - np.diag(squares * shares) / len(x)
    largest = np.linalg.eigvalsh(second_moment).max(initial=0)
    limit = at_minimizer.max(), reach + np.sqrt(2 * curvature)
    rms = np.sqrt(np.mean(at_minimizer**2)), np.sqrt(2 * largest)

    def loss(w: jax.Array, batch: PyTree) -> jax.Array:
        error = jnp.mean(jnp.square(_predict(batch[0], w) - batch[1])) / 2
        return error + l2 / 2 * jnp.sum(jnp.square(w)) if l2 > 0 else error

    return _linear_model(
        loss,
        (x, y),
        {"features": x, "targets": y},
        RowNoise(sigmas, limit, rms),
        smoothness=curvature + l2,
        minimum=np.mean(residuals**2) / 2 + l2 / 2 * minimizer @ minimizer,
        minimizer=minimizer,
        name="least squares",
    )


def _is_separable(z: _Floats) -> bool:
    """Whether some direction raises a margin and lowers none."""
    from scipy import optimize

    # By Stiemke's lemma there is none exactly if positive weights balance the rows.
    scaled = z / _column_scales(z)
    balance = optimize.linprog(
        np.zeros(len(z)), A_eq=scaled.T, b_eq=np.zeros(z.shape[1]), bounds=(1, None)
    )
    return not balance.success


def _solve_logistic(z: _Floats, l2: float) -> tuple[_Floats, float]:
    """The minimizer and minimum for margins z @ w, by damped Newton steps."""
    from scipy import special

    def loss(w: _Floats) -> float:
        return float(np.mean(np.logaddexp(0, -z @ w)) + l2 * w @ w / 2)

    w = np.zeros(z.shape[1])
    for _ in range(500):
        wrong = special.expit(-z @ w)
        gradient = l2 * w - z.T @ wrong / len(z)
        hessian = (z.T * (wrong * (1 - wrong))) @ z / len(z) + l2 * np.eye(len(w))
        # Equilibrated, so that features on very different scales keep their rank.
        scale = np.sqrt(np.where(np.diag(hessian) > 0, np.diag(hessian), 1))
        solved = np.linalg.lstsq(hessian / np.outer(scale, scale), gradient / scale)
        step = solved[0] / scale
        value = loss(w)
        if gradient @ step <= 1e-20 * value:  # Twice the gap that is left.
            return w - step, loss(w - step)
        while loss(w - step) > value * (1 + 1e-14) - gradient @ step / 4:
            step = step / 2
        w = w - step
    raise ValueError(
        f"Newton's method found no minimizer for l2={l2:g}. "
        "Standardize the features or raise l2."
    )


@jax.custom_jvp
def _log_loss(margin: jax.Array) -> jax.Array:
    """ln(1 + exp(-margin)), exact to rounding and without XLA's slow `log1p`."""
    # ln(1 + e) = 2 atanh(u) with u = e / (2 + e) <= 1/3, so a term gains three bits.
    e = jnp.exp(-jnp.abs(margin))
    u = e / (2 + e)
    series = jnp.zeros_like(u)
    for k in range(jnp.finfo(u.dtype).nmant // 3, -1, -1):
        series = 1 / (2 * k + 1) + u * u * series
    return jnp.maximum(-margin, 0) + 2 * u * series


_log_loss.defjvps(lambda tangent, _, margin: -tangent * jax.nn.sigmoid(-margin))


def _signs(labels: Any) -> _Floats:
    """+1 for each label of the class that sorts last, and -1 for the other."""
    array = np.asanyarray(labels)
    if not all(isinstance(label, str) for label in array.flat):
        array = _validate.finite_array("labels", array)
    classes = np.unique(array).tolist()
    if classes in ([-1], [0], [1]):  # Their class is known without the other.
        return np.where(array > 0, 1.0, -1.0)
    if len(classes) != 2:
        raise ValueError(
            f"labels must take two values, got {len(classes):,}: {classes[:5]}."
        )
    return np.where(array == classes[1], 1.0, -1.0)


def logistic(features: ArrayLike, labels: ArrayLike, *, l2: float) -> Problem:
    """Returns the problem of binary logistic regression, with a ridge penalty.

    The loss is the mean log loss plus l2 |w|^2 / 2. The model has no intercept, and
    starts at w = 0. The constants of the problem (smoothness, minimum and minimizer)
    are computed in float64. With l2 = 0 and linearly separable data no minimizer
    exists, and `minimum` is the lower bound 0.

    Args:
        features: A matrix with one row per example. A sparse one is made dense, if it
            has at most 100 million entries with its zeros.
        labels: One label per row, of two numbers or two strings. The one that sorts
            last is the positive class.
        l2: The weight of the penalty, >= 0.

    Returns:
        A convex `Problem` with data, on which `oracles.minibatch` has a proved noise
        bound.

    Raises:
        ValueError: If an argument is invalid, or if Newton's method finds no minimizer.
            In that case, standardize the features or raise `l2`.

    Examples:
        >>> import optax_adasgd as oa
        >>> oa.problems.logistic([[2.0], [-2.0]], [1, 0], l2=0.5).smoothness
        1.5
    """
    _validate.check_same_index({"features": features, "labels": labels})
    x, signs = _read(features, "labels", _signs(labels))
    l2 = _validate.non_negative("l2", l2)
    z = signs[:, None] * x
    solvable = l2 > 0 or not _is_separable(z)
    minimizer, minimum = _solve_logistic(z, l2) if solvable else (None, 0.0)
    spread = np.linalg.norm(z, 2) / np.sqrt(len(z))
    lengths = np.linalg.norm(z, axis=1)
    sigmas = lengths.max() + min(lengths.mean(), spread), 0.0

    def loss(w: jax.Array, batch: jax.Array) -> jax.Array:
        penalty = l2 / 2 * jnp.sum(jnp.square(w))
        return jnp.mean(_log_loss(_predict(batch, w))) + penalty

    return _linear_model(
        loss,
        z,
        {"features": x},
        RowNoise(sigmas, limit=sigmas, rms=(np.sqrt(np.mean(lengths**2)), 0.0)),
        smoothness=spread**2 / 4 + l2,
        minimum=minimum,
        minimizer=minimizer,
        name="logistic regression",
    )
