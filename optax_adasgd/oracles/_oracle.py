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
    """A promise about noise that is the mean of independent, unbiased terms.

    Wherever the gap f(w) - f* is at most y, each term meets both bounds below. The
    sharp bounds turn this into one that improves with the batch size.

    Attributes:
        limit: (a0, a1): no term is longer than a0 + a1 sqrt(y).
        rms: (v0, v1): its root mean square length is at most v0 + v1 sqrt(y).
        batch_size: The number of terms, independent given the past.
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
    """A promise that gradients are unbiased, and how large their noise can be.

    With s^2 = sigma0^2 + sigma1^2 |grad f(w)|^2, at every w:

    Attributes:
        noise: "bounded" promises |noise| <= s. "sub_gaussian" promises
            P(|noise| >= t) <= 2 exp(-t^2 / s^2) for all t.
        sigma0: The additive part.
        sigma1: The part that grows with the gradient.
        source: Where the sigmas come from: "proved", "supplied" or "estimated".
        variance: Bounds on the terms of a batch, for Theorems AV and BV.
        variance_proxy: A number c that promises, for Theorem G, that the noise is small
            along every direction: ln E exp(y . noise) <= c s^2 |y|^2 / (2 d) for every
            vector y, where d is the number of parameters. Normal noise with variance
            v s^2 / d in each coordinate has c = v.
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

    Randomness is drawn apart from its use, so that the engine can draw for many steps
    at once. `draw` and `apply` describe one step of one run, and JAX traces them.

    For `rare_tail` to reach the far tail, add two more: `count_normals(problem,
    shapes)` and `from_normals(normals, problem, shapes)`, which turns a vector of so
    many standard normals into a draw of the same law.
    """

    def draw(self, key: jax.Array, problem: Problem, shapes: PyTree) -> PyTree:
        """Returns one step's randomness. `shapes` outlines the parameters."""

    def apply(
        self, draw: PyTree, problem: Problem, params: PyTree, gradient: PyTree
    ) -> PyTree:
        """Returns the stochastic gradient at `params`, given the true `gradient`."""

    def guarantee(self, problem: Problem) -> Guarantee | None:
        """Returns what the noise is known to satisfy on `problem`, if anything."""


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
