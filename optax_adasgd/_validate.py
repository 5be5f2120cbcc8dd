"""Checks of arguments. Each names the argument, its value and the rule."""

import inspect
import itertools
import math
import numbers
import sys
from collections.abc import Mapping
from typing import Any

import jax
import numpy as np
from numpy.typing import NDArray

AS_COLUMNS = (
    "Pass jax.tree.map(lambda *parts: np.stack(parts), *(data[i] for i in "
    "range(len(data))))."
)


def is_traced(value: Any) -> bool:
    """Whether `value` has no concrete number yet, as under `jax.jit`."""
    return isinstance(value, jax.core.Tracer)


def is_transformation(value: Any) -> bool:
    """Whether `value` has the `init` and `update` of an Optax transformation."""
    return all(callable(getattr(value, name, None)) for name in ("init", "update"))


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


def flag(name: str, value: Any) -> bool:
    """Returns True or False, and refuses what only counts as one of them."""
    if not isinstance(value, bool):
        raise ValueError(f"{name} must be True or False, got {value!r}.")
    return value


def finite(name: str, value: Any) -> float:
    """Returns a finite real number."""
    number = _as_float(value)
    if not math.isfinite(number):
        raise ValueError(f"{name} must be a finite number, got {value!r}.")
    return number


def non_negative(name: str, value: Any) -> float:
    """Returns a finite number that is at least zero."""
    number = _as_float(value)
    if not 0 <= number < math.inf:
        raise ValueError(f"{name} must be a finite number >= 0, got {value!r}.")
    return number


def positive(name: str, value: Any) -> float:
    """Returns a finite number above zero."""
    number = _as_float(value)
    if not 0 < number < math.inf:
        raise ValueError(f"{name} must be a finite number > 0, got {value!r}.")
    return number


def probability(name: str, value: Any) -> float:
    """Returns a number strictly between zero and one."""
    number = _as_float(value)
    if not 0 < number < 1:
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


def _check_is_an_array(name: str, value: Any) -> None:
    """Refuses what NumPy would turn into an array that means something else."""
    if hasattr(value, "todense"):
        raise ValueError(
            f"{name} is sparse, and must be dense. Pass its .todense(), or store each "
            "row as arrays of column numbers and values, padded to one length."
        )
    if isinstance(value, np.ma.MaskedArray) and np.ma.is_masked(value):
        raise ValueError(
            f"{name} is a masked array, and JAX would read its masked entries. Drop "
            "those rows, or pass its .filled(0) and its .mask as two arrays."
        )
    if type(value).__module__.partition(".")[0] == "datasets":
        raise ValueError(
            f"{name} is a Hugging Face {type(value).__name__}. Pass its columns as "
            'arrays, as in dataset.with_format("numpy")[:].'
        )
    if hasattr(value, "__array__") or isinstance(value, list | tuple | str | bytes):
        return
    is_sequence = hasattr(value, "__len__") and hasattr(value, "__getitem__")
    has_items = is_sequence and not isinstance(value, Mapping) and len(value) > 0
    if has_items and isinstance(value[0], tuple | list | Mapping):
        raise ValueError(
            f"{name} is a {type(value).__name__} of examples, and must hold one array "
            f"for each of their parts. {AS_COLUMNS}"
        )


def _check_columns(name: str, value: Any) -> None:
    """Refuses categories and nulls in a series or a frame, of pandas or of polars."""
    library = type(value).__module__.partition(".")[0]
    if library not in ("pandas", "polars") or not hasattr(value, "__array__"):
        return
    is_series = not hasattr(value, "columns")
    dtypes = [value.dtype] if is_series else value.dtypes
    for label, dtype in zip(
        [None] if is_series else value.columns, dtypes, strict=True
    ):
        where = name if is_series else f"{name}[{label!r}]"
        if str(dtype).lower().startswith(("categor", "enum")):
            raise ValueError(
                f"{where} is categorical, and must hold numbers. Pass its .cat.codes "
                "in pandas, or its .to_physical() in polars."
            )
        column = value if is_series else value[label]
        if hasattr(column, "null_count"):
            has_nulls = column.null_count() > 0
        else:  # A NumPy column of pandas has NaN for its nulls.
            has_nulls = hasattr(dtype, "na_value") and np.asarray(column.isna()).any()
        if has_nulls:
            raise ValueError(
                f"{where} has nulls, and none may be missing. Drop those rows, or fill "
                "them by .fillna(0) in pandas, or by .fill_null(0) in polars."
            )


def is_pandas(value: Any) -> bool:
    """Whether `value` is a series or a frame of pandas, and so has an index."""
    pandas = sys.modules.get("pandas")
    return pandas is not None and isinstance(value, pandas.Series | pandas.DataFrame)


def check_same_index(values: Mapping[str, Any]) -> None:
    """Refuses pandas objects, given by name, whose rows have different labels."""
    indexes = {name: x.index for name, x in values.items() if is_pandas(x)}
    for one, other in itertools.pairwise(indexes):
        if not indexes[one].equals(indexes[other]):
            raise ValueError(
                f"{one} and {other} have different pandas indexes, so their rows may "
                "not belong together. To pair them by label, select the same rows of "
                "both with .loc. To pair them by position, pass .to_numpy() of each."
            )


def numeric_array(name: str, value: Any) -> np.ndarray:
    """A list, array, series or frame of real numbers as an array, not a copy."""
    _check_is_an_array(name, value)
    _check_columns(name, value)
    try:
        array = np.asarray(value)
        if array.dtype == object:  # Frames of mixed or nullable columns.
            array = array.astype(np.float64)
    except (TypeError, ValueError) as error:
        raise ValueError(
            f"{name} must be a rectangular array of numbers with none missing: {error}"
        ) from None
    if array.dtype.kind in "USMmc":
        raise ValueError(f"{name} must hold real numbers, got dtype {array.dtype}.")
    return array


@np.errstate(invalid="ignore")
def check_finite(name: str, array: np.ndarray, way_out: str = "") -> None:
    """Refuses NaN and inf. `way_out` ends the advice to remove them."""
    # By the extremes, which need no second array of the data's size.
    if array.size and not np.isfinite([array.min(), array.max()]).all():
        bad = ~np.isfinite(array)
        where = f" at index {np.argwhere(bad)[0].tolist()}" if array.ndim else ""
        raise ValueError(
            f"{name} holds {array[bad][0]}{where}. Remove or replace every NaN and "
            f"inf{way_out}."
        )


def finite_array(name: str, value: Any, ndim: int | None = None) -> NDArray[np.float64]:
    """Returns a non-empty float64 array, of rank `ndim` if that is given."""
    array = numeric_array(name, value).astype(np.float64)
    check_finite(name, array)
    if array.size == 0:
        raise ValueError(f"{name} must not be empty, got shape {array.shape}.")
    if ndim not in (None, array.ndim):
        raise ValueError(f"{name} must be {ndim}-dimensional, got shape {array.shape}.")
    return array


def signature(function: Any, *, unwrap: bool = True) -> inspect.Signature:
    """Returns a function's signature. One that has none to go by may take anything."""
    try:
        return inspect.signature(function, follow_wrapped=unwrap)
    except (TypeError, ValueError):
        return inspect.signature(lambda *args, **keywords: None)
