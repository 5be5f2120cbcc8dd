"""What an oracle is, and what it can promise."""

import dataclasses
from typing import Literal, Protocol, TypeAlias, runtime_checkable

import jax
import numpy as np

from optax_adasgd import _validate
from optax_adasgd._numerics import PyTree
from optax_adasgd.problems import Loop, Problem, Source, check_source

NoiseKind: TypeAlias = Literal["bounded", "sub_gaussian"]


def check_noise_kind(noise: str) -> None:
    """Refuses anything but the two noise models of the paper."""
    if noise not in ("bounded", "sub_gaussian"):
        raise ValueError(f"noise must be 'bounded' or 'sub_gaussian', got {noise!r}.")


@dataclasses.dataclass(frozen=True)
class Variance:
    """Bounds on noise that is the mean of independent, unbiased terms, as in a batch.

    Pass it as the `variance` of a `Guarantee`. The sharp bounds then improve with the
    batch size. Each term must meet both bounds below, at every w whose gap f(w) - f* is
    at most y.

    Attributes:
        limit: A pair (a0, a1) such that the norm of a term never exceeds
            a0 + a1 sqrt(y).
        rms: A pair (v0, v1) such that the root mean square of that norm is at most
            v0 + v1 sqrt(y).
        batch_size: The number of terms, which are independent given the earlier steps.
    """

    limit: tuple[float, float]
    rms: tuple[float, float]
    batch_size: int = 1

    def __post_init__(self) -> None:
        for name in ("limit", "rms"):
            pair = getattr(self, name)
            if np.shape(pair) != (2,):
                raise ValueError(f"{name} must be a pair of numbers, got {pair!r}.")
            checked = tuple(_validate.non_negative(name, each) for each in pair)
            object.__setattr__(self, name, checked)
        size = _validate.whole("batch_size", self.batch_size)
        object.__setattr__(self, "batch_size", size)


def check_variance(variance: object) -> None:
    """Refuses anything but a `Variance` or None."""
    if not isinstance(variance, Variance | None):
        raise ValueError(f"variance must be an oracles.Variance, got {variance!r}.")


@dataclasses.dataclass(frozen=True)
class Guarantee:
    """An oracle's promise that its gradients are unbiased, with a bound on the noise.

    The noise is the stochastic gradient minus the true one. The bound must hold at
    every w, with the noise scale s given by s^2 = sigma0^2 + sigma1^2 |grad f(w)|^2.
    The theorems named below are among the sharp bounds; see docs/theory.md.

    Attributes:
        noise: The kind of bound. "bounded" promises |noise| <= s. "sub_gaussian"
            promises P(|noise| >= t) <= 2 exp(-t^2 / s^2) for all t.
        sigma0: The constant part of the noise scale s, >= 0.
        sigma1: The part of s that grows with the gradient's norm, >= 0.
        source: Where the sigmas come from: "proved", "supplied" or "estimated".
        variance: An optional `Variance`, which bounds the terms of a batch. Theorems AV
            and BV need it.
        variance_proxy: An optional number c, which promises that the noise is small in
            every direction: ln E exp(y . noise) <= c s^2 |y|^2 / (2 d) for every vector
            y, where d is the number of parameters. Normal noise with variance v s^2 / d
            in each coordinate has c = v. Theorem G needs it.
    """

    noise: NoiseKind
    sigma0: float
    sigma1: float = 0.0
    source: Source = "supplied"
    variance: Variance | None = dataclasses.field(
        default=None, repr=False, compare=False
    )
    variance_proxy: float | None = dataclasses.field(
        default=None, repr=False, compare=False
    )

    def __post_init__(self) -> None:
        check_noise_kind(self.noise)
        check_source(self.source)
        check_variance(self.variance)
        optional = () if self.variance_proxy is None else ("variance_proxy",)
        for name in ("sigma0", "sigma1", *optional):
            value = _validate.non_negative(name, getattr(self, name))
            object.__setattr__(self, name, value)


@runtime_checkable
class Oracle(Protocol):
    """A source of stochastic gradients. Any object with these three methods is one.

    `draw` samples the randomness of a step, and `apply` turns it into a gradient. They
    are separate so that the library can draw for many steps at once. Write both for one
    step of one run, as functions that JAX can trace.

    `rare_tail` needs two more methods to reach the far tail.
    `count_normals(problem, shapes)` returns how many standard normals one step needs.
    `from_normals(normals, problem, shapes)` turns a vector of that many into a draw
    with the same distribution as the result of `draw`.
    """

    def draw(self, key: jax.Array, problem: Problem, shapes: PyTree) -> PyTree:
        """Returns the randomness of one step, as any pytree of arrays.

        Args:
            key: A PRNG key, new for each run and step.
            problem: The `Problem` that is being minimized.
            shapes: A pytree with the shapes and dtypes of the parameters.
        """

    def apply(
        self, draw: PyTree, problem: Problem, params: PyTree, gradient: PyTree
    ) -> PyTree:
        """Returns the stochastic gradient, a pytree with the structure of `gradient`.

        Args:
            draw: What `draw` returned for this step.
            problem: The `Problem` that is being minimized.
            params: The current parameters.
            gradient: The true gradient at `params`.
        """

    def guarantee(self, problem: Problem) -> Guarantee | None:
        """Returns the `Guarantee` that the noise meets on `problem`, or None."""


def is_an_oracle(value: object) -> bool:
    """Whether a value is an oracle, and not the class of one."""
    return isinstance(value, Oracle) and not isinstance(value, type)


def check_pair(problem: Problem, oracle: Oracle) -> Guarantee | None:
    """Refuses a problem and an oracle that cannot run; returns their guarantee."""
    if isinstance(problem, Loop):
        raise ValueError(
            "problem must be a Problem here, got a Loop. The theorems are about a loss "
            "and its gradients, which a loop does not show."
        )
    if not isinstance(problem, Problem):
        raise ValueError(f"problem must be a Problem, got {problem!r}.")
    if not is_an_oracle(oracle):
        raise ValueError(
            "oracle must be an object with the methods draw, apply and guarantee, "
            f"such as oracles.sphere(1.0), got {oracle!r}."
        )
    guarantee = oracle.guarantee(problem)
    if not isinstance(guarantee, Guarantee | None):
        raise ValueError(
            f"oracle.guarantee must return a Guarantee or None, got {guarantee!r}."
        )
    return guarantee
