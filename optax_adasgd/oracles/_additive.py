"""Oracles that add s * X to the gradient, for a random vector X of fixed law."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from numpy.typing import ArrayLike

from optax_adasgd import _numerics, _validate
from optax_adasgd._numerics import PyTree
from optax_adasgd.oracles._oracle import Guarantee, NoiseKind, Oracle, check_noise_kind
from optax_adasgd.problems import Problem, Source


def _as_drawn(draw: PyTree, size: int, dtype: Any) -> jax.Array:
    return jnp.asarray(draw, dtype)


class Latent(NamedTuple):
    """X as a function of standard normals, accurate far into its tail.

    Attributes:
        count: count(size), how many normals it takes.
        vector: vector(normals, key, size), that X. The key is for what they leave open.
    """

    count: Callable[[int], int]
    vector: Callable[[jax.Array, jax.Array, int], jax.Array]

    @classmethod
    def of(cls, function: Callable[[jax.Array], jax.Array]) -> "Latent":
        """The form that takes one normal for each coordinate."""
        return cls(lambda size: size, lambda normals, key, size: function(normals))


class Vector(NamedTuple):
    """A draw that is X itself."""

    x: jax.Array


@dataclasses.dataclass(frozen=True)
class Law:
    """The law of X, in any dimension.

    Attributes:
        draw: draw(key, size), the randomness of one X in its cheapest form.
        vector: vector(draw, size, dtype), that X.
        noise: The model that X meets with s = `scale`, if any.
        truncated_mean: truncated_mean(radius, size) = E[X given |X| <= radius].
        scale: See `noise`.
        source: Who vouches for `noise`.
        latent: Its form for `rare_tail`, if it has one.
        variance_proxy: As in `Guarantee`, if one is known.
    """

    draw: Callable[[jax.Array, int], PyTree]
    vector: Callable[[PyTree, int, Any], jax.Array] = _as_drawn
    noise: NoiseKind | None = None
    truncated_mean: Callable[[float, int], ArrayLike] | None = None
    scale: float = 1.0
    source: Source = "proved"
    latent: Latent | None = None
    variance_proxy: float | None = None


def _call(name: str, extra: str, sigma0: float, sigma1: float) -> str:
    return f"{name}({sigma0=}, {sigma1=}{extra})"


def count_entries(tree: PyTree) -> int:
    """The dimension of a tree of arrays."""
    return sum(leaf.size for leaf in jax.tree.leaves(tree))


@dataclasses.dataclass(frozen=True, repr=False)
class Additive:
    """The oracle grad f(w) + s * X. `label(sigma0, sigma1)` says how to make it."""

    label: Callable[[float, float], str]
    law: Law
    sigma0: float
    sigma1: float

    def __post_init__(self) -> None:
        for name in ("sigma0", "sigma1"):
            sigma = _validate.non_negative(name, getattr(self, name))
            object.__setattr__(self, name, sigma)

    @classmethod
    def of(
        cls, name: str, law: Law, sigma0: float, sigma1: float, extra: str = ""
    ) -> "Additive":
        """The oracle that `name(sigma0, sigma1)` makes, with `extra` arguments."""
        return cls(functools.partial(_call, name, extra), law, sigma0, sigma1)

    def draw(self, key: jax.Array, problem: Problem, shapes: PyTree) -> PyTree:
        """See `Oracle.draw`."""
        return (
            self.law.draw(key, count_entries(shapes))
            if self.sigma0 or self.sigma1
            else ()
        )

    def apply(
        self, draw: PyTree, problem: Problem, params: PyTree, gradient: PyTree
    ) -> PyTree:
        """See `Oracle.apply`."""
        if not (self.sigma0 or self.sigma1):
            return gradient
        size = count_entries(gradient)
        dtype = _numerics.scalar_dtype(gradient)
        if isinstance(draw, Vector):
            unit = jnp.asarray(draw.x, dtype)
        else:
            unit = self.law.vector(draw, size, dtype)
        if unit.shape != (size,):
            raise ValueError(
                f"sample(key, {size}) and from_normals must give the shape ({size},), "
                f"got {unit.shape}."
            )
        # One vector for the whole tree, so the split into leaves changes nothing.
        noise = self._magnitude(gradient) * unit
        leaves, structure = jax.tree.flatten(gradient)
        noisy = []
        start = 0
        for leaf in leaves:
            part = noise[start : start + leaf.size].reshape(leaf.shape)
            noisy.append((leaf + part).astype(leaf.dtype))
            start += leaf.size
        return jax.tree.unflatten(structure, noisy)

    def _magnitude(self, gradient: PyTree) -> jax.Array | float:
        if not self.sigma1:
            return self.sigma0
        growth = self.sigma1**2 * _numerics.squared_norm(gradient)
        return jnp.sqrt(self.sigma0**2 + growth)

    def guarantee(self, problem: Problem) -> Guarantee | None:
        """See `Oracle.guarantee`."""
        law = self.law
        if law.noise is None:
            return None
        sigma0 = law.scale * self.sigma0
        sigma1 = law.scale * self.sigma1
        return Guarantee(
            law.noise, sigma0, sigma1, law.source, variance_proxy=law.variance_proxy
        )

    def __repr__(self) -> str:
        return self.label(self.sigma0, self.sigma1)


def additive(
    sample: Callable[[jax.Array, int], jax.Array],
    sigma0: float,
    sigma1: float = 0.0,
    *,
    noise: NoiseKind | None = None,
    truncated_mean: Callable[[float, int], ArrayLike] | None = None,
    from_normals: Callable[[jax.Array], jax.Array] | None = None,
    variance_proxy: float | None = None,
) -> Oracle:
    """Returns an oracle that adds s * X to the gradient, for your own random vector X.

    X must have mean zero. Here s^2 = sigma0^2 + sigma1^2 |grad f(w)|^2, and d is the
    number of parameters.

    Args:
        sample: A JAX function `sample(key, d)` that returns one X, of shape (d,).
        sigma0: The constant part of the noise scale s, >= 0.
        sigma1: The part of s that grows with the gradient's norm, >= 0.
        noise: The bound that you promise for X: "bounded" if |X| <= 1, or
            "sub_gaussian" if P(|X| >= t) <= 2 exp(-t^2). Without it, no theorem applies
            in `check_bounds`.
        truncated_mean: A function `truncated_mean(radius, d)` that returns the vector
            E[X given |X| <= radius], or 0 for a symmetric distribution. Only
            `truncated` needs it.
        from_normals: A JAX function that turns a vector of d standard normals into one
            X, with the same distribution as `sample`. `rare_tail` needs it to reach the
            far tail.
        variance_proxy: A number c with ln E exp(y . X) <= c |y|^2 / (2 d) for every
            vector y. It needs `noise` too, and makes the sharp bound of Theorem G apply
            (see docs/theory.md). For d independent coordinates that each lie within
            1 / sqrt(d) of zero, c = 1 is valid.

    Raises:
        ValueError: If an argument is invalid, or `variance_proxy` is given without
            `noise`.

    Examples:
        >>> import jax, optax_adasgd as oa
        >>> def cube(key, d):
        ...     return jax.random.uniform(key, (d,), minval=-1) / d**0.5
        >>> oa.oracles.additive(cube, 2.0, noise="bounded")
        cube(sigma0=2.0, sigma1=0.0)
    """
    if not callable(sample):
        raise ValueError(f"sample must be a function of key and d, got {sample!r}.")
    if noise is not None:
        check_noise_kind(noise)
    if variance_proxy is not None:
        variance_proxy = _validate.non_negative("variance_proxy", variance_proxy)
        if noise is None:
            raise ValueError(
                'variance_proxy needs noise="bounded" or noise="sub_gaussian" too.'
            )
    if not (from_normals is None or callable(from_normals)):
        raise ValueError(f"from_normals must be a function, got {from_normals!r}.")
    latent = None if from_normals is None else Latent.of(from_normals)
    law = Law(
        sample,
        noise=noise,
        truncated_mean=truncated_mean,
        source="supplied",
        latent=latent,
        variance_proxy=variance_proxy,
    )
    return Additive.of(getattr(sample, "__name__", "additive"), law, sigma0, sigma1)
