"""The content of results whose runs were made elsewhere."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from optax_adasgd import _validate
from optax_adasgd._version import __version__
from optax_adasgd.results.files import Content


def _by_run_and_horizon(name: str, values: ArrayLike) -> NDArray[np.float64]:
    where = f"values[{name!r}]"
    array = _validate.numeric_array(where, values).astype(np.float64)
    if array.ndim not in (1, 2) or not array.size:
        raise ValueError(
            f"{where} must have the shape (runs,) or (runs, horizons), "
            f"got {array.shape}."
        )
    if np.isnan(array).any():
        raise ValueError(
            f"{where} holds NaN at index {np.argwhere(np.isnan(array))[0].tolist()}. "
            "Write inf for a run that diverged, or -inf where higher is better."
        )
    return array.reshape(len(array), -1)


def _horizons(steps: ArrayLike | None, count: int) -> NDArray[np.int64]:
    if steps is None:
        return np.arange(1, count + 1)
    given = np.atleast_1d(_validate.numeric_array("steps", steps))
    if given.shape == (count,):
        whole = np.array([_validate.whole("steps", each) for each in given.tolist()])
        if (np.diff(whole) > 0).all():
            return whole
    raise ValueError(
        f"steps must be {count} increasing horizons, one for each column, "
        f"got {given.tolist()}."
    )


def content(
    values: Mapping[str, ArrayLike],
    steps: ArrayLike | None,
    higher_is_better: str | Iterable[str],
    name: str,
) -> Content:
    """See `Results.from_arrays`."""
    is_named = isinstance(values, Mapping) and all(isinstance(k, str) for k in values)
    if not (is_named and values):
        raise ValueError("values must be a dict of arrays, such as {'loss': losses}.")
    if not isinstance(name, str):
        raise ValueError(f"name must be a string, got {name!r}.")
    arrays = {key: _by_run_and_horizon(key, each) for key, each in values.items()}
    shapes = {key: array.shape for key, array in arrays.items()}
    if len(set(shapes.values())) > 1:
        raise ValueError(f"values must all have one shape, got {shapes}.")
    is_one = isinstance(higher_is_better, str)
    higher: list[Any] = [higher_is_better] if is_one else list(higher_is_better)
    if not set(higher) <= set(arrays):
        raise ValueError(
            f"higher_is_better must be among {list(arrays)}, got {higher}."
        )
    runs, count = next(iter(shapes.values()))
    horizons = _horizons(steps, count)
    at_worst = [
        array[:, -1] == (-np.inf if key in higher else np.inf)
        for key, array in arrays.items()
    ]
    settings = {
        "problem": {"name": name, "kind": "arrays", "dimension": None},
        **dict.fromkeys(("oracle", "seed")),
        **dict.fromkeys(("runs", "first_request"), runs),
        **({"higher_is_better": higher} if higher else {}),
        "steps": int(horizons[-1]),
        "first_run": 0,
        "dtype": "float64",
        "versions": {"optax_adasgd": __version__},
    }
    return Content(horizons, arrays, np.all(at_worst, axis=0), settings)
