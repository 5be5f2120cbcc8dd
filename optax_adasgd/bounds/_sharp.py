"""This project's own bounds for AdaSGD. docs/proofs.md states and proves them."""

import dataclasses
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from optax_adasgd.bounds import _certificate, _distance
from optax_adasgd.bounds._certificate import Assumptions
from optax_adasgd.bounds._fields import Bound, Constants, Values, constant
from optax_adasgd.oracles import NoiseKind, Variance, check_variance

# The shares of delta for the events E1, E2 and E3.
SHARES_A, SHARES_B = (1 / 2, 1 / 2, 0.0), (1 / 8, 1 / 8, 3 / 4)
# The share that Lemma 6 or 6V takes first.
SHARE_0 = 1 / 10


@dataclasses.dataclass(frozen=True)
class SharpNonconvexBound(Bound):
    """The smaller of Theorems A and AV, for each metric.

    Attributes:
        mean_sq_grad_norm: The bound on that metric.
        max_gap: Likewise.
    """

    mean_sq_grad_norm: Values
    max_gap: Values


@dataclasses.dataclass(frozen=True)
class SharpConvexBound(Bound):
    """The smallest of Theorems A, AV, B and BV, for each metric.

    Attributes:
        mean_sq_grad_norm: The bound on that metric.
        max_gap: Likewise.
        averaged_gap: Likewise.
        max_distance: Likewise.
    """

    mean_sq_grad_norm: Values
    max_gap: Values
    averaged_gap: Values
    max_distance: Values


def part_1(
    c: Constants, T: float, shares: Sequence[float]
) -> tuple[Assumptions, float]:
    """The assumptions of Theorem A, and the probability that is left for E3."""
    s0, s1, delta = c.s0, c.s1, c.delta
    if c.noise == "sub_gaussian":  # Lemma 6
        factor = np.sqrt(1 + np.log(2 * T) - np.log(SHARE_0 * delta))
        s0, s1, delta = factor * s0, factor * s1, (1 - SHARE_0) * delta
    delta1, delta2, delta3 = (share * delta for share in shares)
    return Assumptions(c.b, s0, s1, c.eta, c.gamma, c.D1, T, delta1, delta2), delta3


def _parts(
    c: Constants, T: float, shares: Sequence[float], variance: Variance | None
) -> Iterator[tuple[Assumptions, float]]:
    """As `part_1`, for each part that applies."""
    sure, delta3 = part_1(c, T, shares)
    yield sure, delta3
    if variance is not None and any(variance.rms):
        delta0 = SHARE_0 * c.delta if variance.batch_size > 1 else 0.0  # Lemma 6V
        delta1, delta2, delta3 = (share * (c.delta - delta0) for share in shares)
        changes = {"delta0": delta0, "delta1": delta1, "delta2": delta2}
        yield dataclasses.replace(sure, variance=variance, **changes), delta3


def _theorem_a(a: Assumptions) -> tuple[float, float]:
    """The bounds on the gradients and on the gap."""
    x = _certificate.certify(a)
    return x.S_bar / a.T, x.F


def _theorem_b(a: Assumptions, d1: float, delta3: float) -> tuple[float, ...]:
    """The bounds on the gradients, the gap, the averaged gap and the distance."""
    x = _certificate.certify(a)
    bracket = _distance.drift(a, x, delta3).bracket
    Z = np.hypot(d1, a.eta * np.sqrt(x.Lambda)) + a.eta * bracket
    D = np.fmin(Z, d1 + a.eta * np.fmin(x.ell, a.T))
    gap = np.fmin(x.F, a.b * D**2 / 2)
    gradients = np.fmin(x.S_bar / a.T, 2 * a.b * gap)
    regret = x.Gamma * Z**2 / (2 * a.eta * a.T)
    return gradients, gap, np.fmin.reduce([regret, gap, D * np.sqrt(gradients)]), D


def _smallest(c: Constants, bounds_at: Callable[[float], list[Any]]) -> list[Any]:
    """For each field, the least over the theorems, in the shape of the horizons."""
    least = np.array([np.fmin.reduce(bounds_at(T)) for T in c.T.ravel()])
    return [column.reshape(c.T.shape) for column in least.T]


@np.errstate(all="ignore")
def sharp_nonconvex(
    *,
    smoothness: float,
    sigma0: float,
    sigma1: float,
    learning_rate: float,
    gamma: float,
    initial_gap: float,
    steps: ArrayLike,
    delta: float,
    noise: NoiseKind = "bounded",
    variance: Variance | None = None,
) -> SharpNonconvexBound:
    """Theorem A: bounds for AdaSGD on a smooth function that are usable as numbers.

    The assumptions and the arguments are those of `nonconvex`. Each field holds by
    itself with probability at least 1 - delta. These bounds are this project's own,
    and not peer reviewed. They are weak once sigma1 passes 1.

    With `variance`, as in the guarantee of `oracles.minibatch`, Theorem AV applies
    too. It improves with the batch size.

    Raises:
        ValueError: As for `nonconvex`.

    Examples:
        >>> import optax_adasgd as oa
        >>> bound = oa.bounds.sharp_nonconvex(
        ...     smoothness=1, sigma0=1, sigma1=0, learning_rate=1, gamma=1,
        ...     initial_gap=4.4, steps=1000, delta=0.01,
        ... )
        >>> print(f"{bound.max_gap:.1f} {bound.mean_sq_grad_norm:.2f}")
        10.4 0.52
    """
    c = Constants.checked(
        smoothness,
        sigma0,
        sigma1,
        learning_rate,
        gamma,
        initial_gap,
        steps,
        delta,
        noise,
    )
    check_variance(variance)

    def bounds_at(T: float) -> list[Any]:
        return [_theorem_a(a) for a, _ in _parts(c, T, SHARES_A, variance)]

    return SharpNonconvexBound(*_smallest(c, bounds_at))


@np.errstate(all="ignore")
def sharp_convex(
    *,
    smoothness: float,
    sigma0: float,
    sigma1: float,
    learning_rate: float,
    gamma: float,
    initial_gap: float,
    initial_distance: float,
    steps: ArrayLike,
    delta: float,
    noise: NoiseKind = "bounded",
    variance: Variance | None = None,
) -> SharpConvexBound:
    """Theorem B: `sharp_nonconvex` for a convex function, with two more bounds.

    The arguments are those of `convex`, and `variance` brings in Theorem BV. Gaps must
    be measured from the loss at the minimizer: from a mere lower bound, this is false.

    Raises:
        ValueError: As for `nonconvex`.

    Examples:
        >>> import optax_adasgd as oa
        >>> bound = oa.bounds.sharp_convex(
        ...     smoothness=1, sigma0=1, sigma1=0, learning_rate=1, gamma=1,
        ...     initial_gap=4.4, initial_distance=4, steps=1000, delta=0.01,
        ... )
        >>> print(f"{bound.averaged_gap:.0f} {bound.max_distance:.0f}")
        6 18
    """
    c = Constants.checked(
        smoothness,
        sigma0,
        sigma1,
        learning_rate,
        gamma,
        initial_gap,
        steps,
        delta,
        noise,
    )
    check_variance(variance)
    d1 = constant("initial_distance", initial_distance)
    c = c._replace(D1=np.fmin(c.D1, c.b * d1**2 / 2))

    def bounds_at(T: float) -> list[Any]:
        found = [
            _theorem_b(a, d1, rest) for a, rest in _parts(c, T, SHARES_B, variance)
        ]
        for a, _ in _parts(c, T, SHARES_A, variance):
            gradients, gap = _theorem_a(a)
            # By convexity, the gap at the mean is at most the largest gap.
            found.append((gradients, gap, gap, np.inf))
        return found

    return SharpConvexBound(*_smallest(c, bounds_at))
