"""What the bounds share: their checked arguments, and the form of their results."""

import dataclasses
from typing import NamedTuple, TypeAlias

import numpy as np
from numpy.typing import ArrayLike, NDArray

from optax_adasgd import _validate
from optax_adasgd.oracles import NoiseKind, check_noise_kind

Values: TypeAlias = np.float64 | NDArray[np.float64]


@dataclasses.dataclass(frozen=True)
class Bound:
    """A bound's fields are scalars, or arrays shaped like the horizons."""

    def __post_init__(self) -> None:
        for field in dataclasses.fields(self):
            value = getattr(self, field.name)
            if field.name != "theorem":
                # NaN here is zero times an overflowed constant, and inf stays a bound.
                clean = np.where(np.isnan(value), np.inf, value)[()]
                object.__setattr__(self, field.name, clean)


def constant(name: str, value: float) -> np.float64:
    """A checked constant."""
    # NumPy's floats overflow to inf, where Python's raise.
    return np.float64(_validate.non_negative(name, value))


class Constants(NamedTuple):
    """The arguments of a bound for AdaSGD, as its symbols."""

    b: np.float64
    s0: np.float64
    s1: np.float64
    eta: np.float64
    gamma: np.float64
    D1: np.float64
    T: NDArray[np.float64]
    delta: float
    noise: NoiseKind | None

    @classmethod
    def checked(
        cls,
        smoothness: float,
        sigma0: float,
        sigma1: float,
        learning_rate: float,
        gamma: float,
        initial_gap: float,
        steps: ArrayLike,
        delta: float,
        noise: NoiseKind,
    ) -> "Constants":
        """Refuses what no theorem covers."""
        check_noise_kind(noise)
        return cls(
            constant("smoothness", smoothness),
            constant("sigma0", sigma0),
            constant("sigma1", sigma1),
            np.float64(_validate.constant_learning_rate(learning_rate)),
            np.float64(_validate.positive("gamma", gamma)),
            constant("initial_gap", initial_gap),
            _validate.horizons("steps", steps),
            _validate.probability("delta", delta),
            noise,
        )
