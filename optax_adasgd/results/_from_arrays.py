"""The content of results whose runs were made elsewhere."""

from collections.abc import Callable, Iterable, Mapping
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
            "If that run diverged, write inf, or -inf where higher is better. If it "
            "only stopped early, repeat its last value, or keep just the horizons that "
            "all runs reached."
        )
    return array.reshape(len(array), -1)


def _index_of(values: Any) -> list[str] | None:
    """Returns the labels of the rows of a pandas series or frame; None for an array."""
    is_pandas = type(values).__module__.partition(".")[0] == "pandas"
    if not (is_pandas and hasattr(values, "index")):
        return None
    # A seed is the same whether a file gave it as 3 or as 3.0.
    labels = values.index.tolist()
    return [
        str(int(x) if isinstance(x, float) and x.is_integer() else x) for x in labels
    ]


def labels_of(content: Content) -> list[str] | None:
    """Returns the labels that a pandas index gave the runs, if one did."""
    index = content.settings.get("index")
    return list(map(str, range(len(content.diverged)))) if index == "range" else index


def reorderings(
    labels: Mapping[str, list[str] | None],
    shown: Callable[[str], str],
    way_out: str = "",
) -> dict[str, tuple[str, list[int]]]:
    """Finds how to put the runs of several arrays with equal labels in equal rows.

    Arrays whose labels have nothing in common, as two parts of a long table, pair by
    position.

    Args:
        labels: By name, the labels of each array's rows, or None if it has none.
        shown: Returns a name as an error shows it.
        way_out: One more sentence for that error.

    Returns:
        For each array that must be reordered, the name of the first array with its
        labels, and its own rows in the order of that one.
    """
    found: dict[str, tuple[str, list[int]]] = {}
    models: dict[str, list[str]] = {}
    for name, own in labels.items():
        if own is None:
            continue
        row_of = {label: row for row, label in enumerate(own)}
        overlapping = (k for k, x in models.items() if not row_of.keys().isdisjoint(x))
        model = next(overlapping, None)
        if model is None:
            models[name] = own
        elif own != models[model]:
            if len(row_of) < len(own) or row_of.keys() != set(models[model]):
                raise ValueError(
                    f"{shown(model)} and {shown(name)} have pandas indexes that "
                    "overlap, but do not match one to one. Index both by the same "
                    "seeds, or pass .to_numpy() to pair by position. "
                    f"{way_out}".strip()
                )
            found[name] = model, [row_of[label] for label in models[model]]
    return found


def _aligned(
    values: Mapping[str, ArrayLike], arrays: dict[str, NDArray[np.float64]]
) -> dict[str, Any]:
    """Puts rows with equal labels in one order. Returns the first index's setting."""
    indexes = {key: x for key, each in values.items() if (x := _index_of(each))}
    if not indexes:
        return {}
    for key, (_, rows) in reorderings(indexes, "values[{!r}]".format).items():
        arrays[key] = arrays[key][rows]
    first = next(iter(indexes.values()))
    return {"index": "range" if first == list(map(str, range(len(first)))) else first}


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
    index = _aligned(values, arrays)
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
        **index,
        "steps": int(horizons[-1]),
        "first_run": 0,
        "dtype": "float64",
        "versions": {"optax_adasgd": __version__},
    }
    return Content(horizons, arrays, np.all(at_worst, axis=0), settings)
