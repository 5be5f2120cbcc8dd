"""Checks of arguments. Each names the argument, its value and the rule."""

import math
import numbers
from typing import Any

import jax
import numpy as np
from numpy.typing import NDArray


def is_traced(value: Any) -> bool:
    """Whether `value` has no concrete number yet, as under `jax.jit`."""
    return isinstance(value, jax.core.Tracer)


def _as_float(value: Any) -> float:
    """The real scalar in `value`, or NaN if it holds anything else."""
    if isinstance(value, str | bytes | bool):
        return math.nan
    try:
        # `inject_hyperparams` hands over complex numbers for complex parameters.
        number = complex(value)
    except (TypeError, ValueError, OverflowError):
        return math.nan
    return number.real if number.imag == 0 else math.nan


def finite(name: str, value: Any) -> float:
    """Returns a finite real number."""
    if not math.isfinite(number := _as_float(value)):
        raise ValueError(f"{name} must be a finite number, got {value!r}.")
    return number


def non_negative(name: str, value: Any) -> float:
    """Returns a finite number that is at least zero."""
    if not 0 <= (number := _as_float(value)) < math.inf:
        raise ValueError(f"{name} must be a finite number >= 0, got {value!r}.")
    return number


def positive(name: str, value: Any) -> float:
    """Returns a finite number above zero."""
    if not 0 < (number := _as_float(value)) < math.inf:
        raise ValueError(f"{name} must be a finite number > 0, got {value!r}.")
    return number


def probability(name: str, value: Any) -> float:
    """Returns a number strictly between zero and one."""
    if not 0 < (number := _as_float(value)) < 1:
        raise ValueError(f"{name} must lie strictly between 0 and 1, got {value!r}.")
    return number


def constant_learning_rate(value: Any) -> float:
    """Returns a learning rate that the theorems cover."""
    if callable(value):
        raise ValueError(
            "learning_rate must be a number, got a schedule: "
            "the theorems assume a constant learning rate."
        )
    return positive("learning_rate", value)


def whole(name: str, value: Any, least: int = 1, most: int | None = None) -> int:
    """Returns an integer in a range. A float such as 1e5 counts as one."""
    exact = isinstance(value, numbers.Integral) and not isinstance(value, bool)
    if exact or _as_float(value).is_integer():
        number = int(value if exact else _as_float(value))
        if number >= least and (most is None or number <= most):
            return number
    if most is None or _as_float(value) < least:
        raise ValueError(f"{name} must be a whole number >= {least}, got {value!r}.")
    raise ValueError(
        f"{name} must be a whole number from {least} to {most}, got {value!r}."
    )


def horizons(name: str, value: Any, least: int = 1) -> NDArray[np.float64]:
    """Returns one horizon or an array of them, as floats so that T**3 is safe."""
    steps = finite_array(name, value)
    bad = steps[(steps < least) | (steps != np.floor(steps))]
    if bad.size:
        raise ValueError(f"{name} must be whole numbers >= {least}, got {bad[0]:g}.")
    return steps


@np.errstate(invalid="ignore")
def numeric_array(name: str, value: Any) -> NDArray[Any]:
    """A list, array or pandas frame of finite real numbers as an array, not a copy."""
    if hasattr(value, "todense"):
        raise ValueError(
            f"{name} is sparse, and must be dense. Pass its .todense(), or store each "
            "row as arrays of column numbers and values, padded to one length."
        )
    try:
        array = np.asarray(value)
        if array.dtype == object:  # pandas frames of mixed or nullable columns
            array = array.astype(np.float64)
    except (TypeError, ValueError) as error:
        raise ValueError(
            f"{name} must be a rectangular array of numbers with none missing: {error}"
        ) from None
    if array.dtype.kind in "USMmc":
        raise ValueError(f"{name} must hold real numbers, got dtype {array.dtype}.")
    # By the extremes, which need no second array of the data's size.
    if array.size and not np.isfinite([array.min(), array.max()]).all():
        bad = ~np.isfinite(array)
        where = f" at index {np.argwhere(bad)[0].tolist()}" if array.ndim else ""
        raise ValueError(
            f"{name} holds {array[bad][0]}{where}. Remove or replace every NaN and inf."
        )
    return array


def finite_array(name: str, value: Any, ndim: int | None = None) -> NDArray[np.float64]:
    """Returns a non-empty float64 array, of rank `ndim` if that is given."""
    array = numeric_array(name, value).astype(np.float64)
    if array.size == 0:
        raise ValueError(f"{name} must not be empty, got shape {array.shape}.")
    if ndim not in (None, array.ndim):
        raise ValueError(f"{name} must be {ndim}-dimensional, got shape {array.shape}.")
    return array
