"""The sharp bounds, this project's own for AdaSGD. docs/proofs.md proves them."""

import dataclasses
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from optax_adasgd import _validate
from optax_adasgd.bounds import _certificate, _distance
from optax_adasgd.bounds._certificate import Assumptions
from optax_adasgd.bounds._fields import Bound, Constants, Values, constant
from optax_adasgd.bounds._gaussian import Directional, theorem_g
from optax_adasgd.oracles import NoiseKind, Variance, check_variance

# The shares of delta for the events E1, E2 and E3.
SHARES_A = 1 / 2, 1 / 2, 0.0
SHARES_B = 1 / 8, 1 / 8, 3 / 4
# The share of delta for Lemma S6 or S6V, taken before the events divide the rest.
SHARE_0 = 1 / 10


@dataclasses.dataclass(frozen=True)
class SharpNonconvexBound(Bound):
    """Bounds for a smooth function, from Theorems A, AV and G.

    Attributes:
        mean_sq_grad_norm: The bound on the mean squared norm of the true gradients.
        max_gap: The bound on the largest gap of any iterate.
    """

    mean_sq_grad_norm: Values
    max_gap: Values


@dataclasses.dataclass(frozen=True)
class SharpConvexBound(Bound):
    """Bounds for a smooth convex function, from Theorems A, AV, G, B and BV.

    Attributes:
        mean_sq_grad_norm: The bound on the mean squared norm of the true gradients.
        max_gap: The bound on the largest gap of any iterate.
        averaged_gap: The bound on the gap at the mean of the iterates.
        max_distance: The bound on the largest distance from the minimizer.
    """

    mean_sq_grad_norm: Values
    max_gap: Values
    averaged_gap: Values
    max_distance: Values


def part_1(
    c: Constants, T: float, shares: Sequence[float]
) -> tuple[Assumptions, float]:
    """Returns the assumptions of Theorem A, and the failure probability of E3."""
    s0 = c.s0
    s1 = c.s1
    delta = c.delta
    if c.noise == "sub_gaussian":  # Lemma S6
        factor = np.sqrt(1 + np.log(2 * T) - np.log(SHARE_0 * delta))
        s0 = factor * s0
        s1 = factor * s1
        delta = (1 - SHARE_0) * delta
    delta1, delta2, delta3 = (share * delta for share in shares)
    return Assumptions(c.b, s0, s1, c.eta, c.gamma, c.D1, T, delta1, delta2), delta3


def _parts(
    c: Constants, T: float, shares: Sequence[float], variance: Variance | None
) -> Iterator[tuple[str, Assumptions, float]]:
    """Yields Part 1 of the proofs, and Part 2 if it applies.

    Each item holds the suffix of the theorems' names ("" or "V"), their assumptions,
    and the failure probability of E3.
    """
    sure, delta3 = part_1(c, T, shares)
    yield "", sure, delta3
    if variance is not None and any(variance.rms):
        delta0 = SHARE_0 * c.delta if variance.batch_size > 1 else 0.0  # Lemma S6V
        delta1, delta2, delta3 = (share * (c.delta - delta0) for share in shares)
        changes = {"delta0": delta0, "delta1": delta1, "delta2": delta2}
        yield "V", dataclasses.replace(sure, variance=variance, **changes), delta3


def _theorem_a(a: Assumptions) -> tuple[float, float]:
    """Returns the bounds on the gradients and on the gap."""
    x = _certificate.certify(a)
    return x.S_bar / a.T, x.F


def _theorem_b(a: Assumptions, d1: float, delta3: float) -> tuple[float, ...]:
    """Returns the bounds on the gradients, gap, averaged gap and distance."""
    x = _certificate.certify(a)
    bracket = _distance.drift(a, x, delta3).bracket
    Z = np.hypot(d1, a.eta * np.sqrt(x.Lambda)) + a.eta * bracket
    D = np.fmin(Z, d1 + a.eta * np.fmin(x.ell, a.T))
    gap = np.fmin(x.F, a.b * D**2 / 2)
    gradients = np.fmin(x.S_bar / a.T, 2 * a.b * gap)
    regret = x.Gamma * Z**2 / (2 * a.eta * a.T)
    return gradients, gap, np.fmin.reduce([regret, gap, D * np.sqrt(gradients)]), D


def _directional(
    c: Constants, variance_proxy: float | None, dimension: int | None
) -> Directional | None:
    """Returns the noise of Theorem G, or None if that theorem does not apply."""
    if dimension is not None:
        dimension = _validate.whole("dimension", dimension)
    if variance_proxy is None:
        return None
    if dimension is None:
        raise ValueError("variance_proxy needs dimension, the number of parameters.")
    scale = np.sqrt(constant("variance_proxy", variance_proxy) / dimension)
    return Directional(scale * c.s0, scale * c.s1, dimension) if c.s0 or c.s1 else None


@np.errstate(all="ignore")
def sharp_theorems(
    *,
    smoothness: float,
    sigma0: float,
    sigma1: float,
    learning_rate: float,
    gamma: float,
    initial_gap: float,
    steps: ArrayLike,
    delta: float,
    initial_distance: float | None = None,
    noise: NoiseKind = "bounded",
    variance: Variance | None = None,
    variance_proxy: float | None = None,
    dimension: int | None = None,
) -> dict[str, SharpNonconvexBound | SharpConvexBound]:
    """Returns the bound of each sharp theorem that applies, by the theorem's name.

    The names are "A", "AV" and "G". With `initial_distance`, which declares that the
    function is convex, they may also be "B" and "BV". The arguments are those of
    `sharp_convex`, which returns the least of these bounds.

    Examples:
        >>> import optax_adasgd as oa
        >>> found = oa.bounds.sharp_theorems(
        ...     smoothness=1, sigma0=1, sigma1=0.5, learning_rate=1, gamma=1,
        ...     initial_gap=4.4, steps=1000, delta=0.01,
        ...     noise="sub_gaussian", variance_proxy=0.5, dimension=16,
        ... )
        >>> {name: round(float(bound.max_gap)) for name, bound in found.items()}
        {'A': 212, 'G': 9}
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
    directional = _directional(c, variance_proxy, dimension)
    d1 = None
    if initial_distance is not None:
        d1 = constant("initial_distance", initial_distance)
        c = c._replace(D1=np.fmin(c.D1, c.b * d1**2 / 2))

    def bounds_at(T: float) -> dict[str, tuple[float, ...]]:
        found: dict[str, tuple[float, ...]] = {
            f"A{suffix}": _theorem_a(a)
            for suffix, a, _ in _parts(c, T, SHARES_A, variance)
        }
        if directional is not None:
            found["G"] = theorem_g(c, T, directional)
        if d1 is None:
            return found
        # By convexity, the gap at the mean is at most the largest gap.
        found = {name: (*each, each[1], np.inf) for name, each in found.items()}
        for suffix, a, delta3 in _parts(c, T, SHARES_B, variance):
            found[f"B{suffix}"] = _theorem_b(a, d1, delta3)
        return found

    by_horizon = list(map(bounds_at, c.T.ravel()))
    kind = SharpNonconvexBound if d1 is None else SharpConvexBound
    columns = {
        name: np.transpose([x[name] for x in by_horizon]) for name in by_horizon[0]
    }
    return {
        name: kind(*(column.reshape(c.T.shape) for column in each))
        for name, each in columns.items()
    }


def least_of(theorems: Mapping[str, Bound]) -> dict[str, tuple[Values, Any]]:
    """For each metric, returns the least bound and its theorem's name, by horizon."""
    names = np.array(list(theorems))
    found = {}
    for metric in vars(next(iter(theorems.values()))):
        values = np.array([getattr(bound, metric) for bound in theorems.values()])
        found[metric] = values.min(0), names[values.argmin(0)]
    return found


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
    variance_proxy: float | None = None,
    dimension: int | None = None,
) -> SharpNonconvexBound:
    """Returns the least of this project's bounds for AdaSGD on a smooth function.

    The assumptions and the arguments are those of `nonconvex`. Each field of the result
    holds separately with probability at least 1 - delta. These bounds are this
    project's own, and not peer reviewed. They are far below the paper's, but on real
    data they are still thousands of times the measured quantile.

    Up to three theorems apply, and `sharp_theorems` returns the bound of each.
    Theorem A always applies, but is weak once sigma1 exceeds 1. Theorem AV improves
    with the batch size. It needs `variance`, which the guarantee of `oracles.minibatch`
    provides. Theorem G is for noise that is small along every direction. It needs
    `variance_proxy`, which the guarantee of `oracles.gaussian` provides, and
    `dimension`, the number of parameters.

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
    theorems = sharp_theorems(
        smoothness=smoothness,
        sigma0=sigma0,
        sigma1=sigma1,
        learning_rate=learning_rate,
        gamma=gamma,
        initial_gap=initial_gap,
        steps=steps,
        delta=delta,
        noise=noise,
        variance=variance,
        variance_proxy=variance_proxy,
        dimension=dimension,
    )
    return SharpNonconvexBound(*(value for value, _ in least_of(theorems).values()))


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
    variance_proxy: float | None = None,
    dimension: int | None = None,
) -> SharpConvexBound:
    """Returns the least of this project's bounds for AdaSGD on a smooth convex loss.

    It adds Theorem B to the theorems of `sharp_nonconvex`, and Theorem BV if `variance`
    is given. The result also bounds `averaged_gap` and `max_distance`. The arguments
    are those of `convex`. Gaps must be measured from the loss at the minimizer: the
    bounds are false for gaps that are measured from a mere lower bound of the loss.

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
    theorems = sharp_theorems(
        smoothness=smoothness,
        sigma0=sigma0,
        sigma1=sigma1,
        learning_rate=learning_rate,
        gamma=gamma,
        initial_gap=initial_gap,
        initial_distance=float(constant("initial_distance", initial_distance)),
        steps=steps,
        delta=delta,
        noise=noise,
        variance=variance,
        variance_proxy=variance_proxy,
        dimension=dimension,
    )
    return SharpConvexBound(*(value for value, _ in least_of(theorems).values()))
