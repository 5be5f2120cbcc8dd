"""The content of results whose runs were made elsewhere."""

import itertools
import re
import reprlib
from collections.abc import Callable, Iterable, Mapping
from typing import Any, cast

import numpy as np
from numpy.typing import ArrayLike, NDArray

from optax_adasgd import _validate
from optax_adasgd._version import __version__
from optax_adasgd.results.files import Content, Settings

_OF_STEPS = re.compile("step|epoch|iter", re.IGNORECASE)
_OF_RUNS = re.compile("seed|run", re.IGNORECASE)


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


def has_default_labels(index: Any) -> bool:
    """Whether a pandas index is the one that an object gets if it is given none."""
    is_range = type(index).__name__ == "RangeIndex"
    return is_range and index.name is None and (index.start, index.step) == (0, 1)


def _check_rows_are_runs(where: str, values: Any) -> None:
    """Refuses a pandas object whose axes are named as if its rows were steps."""
    rows = " ".join(map(str, values.index.names))
    columns = " ".join(map(str, values.axes[-1].names)) if values.ndim == 2 else ""
    if _OF_STEPS.search(rows) or _OF_RUNS.search(columns):
        raise ValueError(
            f"{where} seems to have the steps as its rows, by the names of its axes. "
            "Give it a row for each run and a column for each step, as with .T or "
            ".unstack(). If its rows are runs, pass .to_numpy()."
        )


def _as_number(label: Any) -> float | None:
    """Returns the number in a column's label. A CSV file gives it as text."""
    try:
        return float(label)
    except (TypeError, ValueError):
        return None


def _steps_in(where: str, values: Any) -> list[int] | None:
    """Returns the steps that label a frame's columns; None if no steps do."""
    labels: Any = getattr(values, "columns", [])
    if _validate.is_pandas(values):
        _check_rows_are_runs(where, values)
        if values.ndim == 1 or has_default_labels(labels):
            return None
        labels = labels.get_level_values(-1)
    numbers = list(map(_as_number, labels))
    if all(number is None for number in numbers):
        return None
    steps = [int(x) for x in numbers if x is not None and x >= 0 and x.is_integer()]
    if len(set(steps)) < len(numbers):
        raise ValueError(
            f"The column labels of {where} must be distinct steps, got "
            f"{reprlib.repr(list(labels))}. Drop any other column, or pass .to_numpy() "
            "and steps."
        )
    return steps


def _index_of(values: Any) -> list[str] | None:
    """Returns the labels of the rows of a pandas series or frame; None for an array."""
    if not _validate.is_pandas(values):
        return None
    # A seed is the same whether a file gave it as 3 or as 3.0.
    labels = values.index.tolist()
    return [
        str(int(x) if isinstance(x, float) and x.is_integer() else x) for x in labels
    ]


def labels_of(content: Content) -> list[str] | None:
    """Returns the labels that a pandas index gave the runs, if one did."""
    index = content.settings.get("index")
    if isinstance(index, str):  # It is "range".
        return list(map(str, range(len(content.diverged))))
    return index


def reorderings(
    labels: Mapping[str, list[str] | None],
    shown: Callable[[str], str],
    way_out: str = "",
) -> dict[str, list[int]]:
    """Finds how to put the runs of several arrays with equal labels in equal rows.

    Args:
        labels: By name, the labels of each array's rows, or None if it has none.
        shown: Returns a name as an error shows it.
        way_out: One more sentence for that error.

    Returns:
        For each array that must be reordered, its rows in the first array's order.
    """
    labelled = {name: own for name, own in labels.items() if own is not None}
    first = next(iter(labelled), "")
    found = {}
    for name, own in labelled.items():
        if own == labelled[first]:
            continue
        row_of = {label: row for row, label in enumerate(own)}
        if len(row_of) < len(own) or row_of.keys() != set(labelled[first]):
            raise ValueError(
                f"{shown(first)} and {shown(name)} have pandas indexes that do not "
                "match one to one. Index both by the same seeds, with .set_index or "
                f".loc, or pass .to_numpy() to pair by position. {way_out}".strip()
            )
        found[name] = [row_of[label] for label in labelled[first]]
    return found


def _aligned(
    values: Mapping[str, ArrayLike], arrays: dict[str, NDArray[np.float64]]
) -> dict[str, Any]:
    """Puts rows with equal labels in one order. Returns the first index's setting."""
    indexes = {key: x for key, each in values.items() if (x := _index_of(each))}
    if not indexes:
        return {}
    for key, rows in reorderings(indexes, "values[{!r}]".format).items():
        arrays[key] = arrays[key][rows]
    first = next(iter(indexes.values()))
    return {"index": "range" if first == list(map(str, range(len(first)))) else first}


def _given_horizons(steps: ArrayLike, count: int) -> list[int]:
    given = np.atleast_1d(_validate.numeric_array("steps", steps))
    if given.shape == (count,):
        whole = [_validate.whole("steps", each, least=0) for each in given.tolist()]
        if (np.diff(whole) > 0).all():
            return whole
    raise ValueError(
        f"steps must be {count} increasing horizons, one for each column, "
        f"got {given.tolist()}."
    )


def _horizons(
    steps: ArrayLike | None, labelled: Mapping[str, list[int]], count: int
) -> NDArray[np.int64]:
    """Returns the steps of the columns, on which `steps` and all labels must agree."""
    stated = {f"values[{key!r}]": sorted(own) for key, own in labelled.items()}
    if steps is not None:
        stated["steps"] = _given_horizons(steps, count)
    for one, other in itertools.pairwise(stated):
        if stated[one] != stated[other]:
            raise ValueError(
                f"The columns of {one} are labelled {reprlib.repr(stated[one])}, but "
                f"{other} has {reprlib.repr(stated[other])}. If the labels are not the "
                "steps, pass .to_numpy()."
            )
    return np.array(next(iter(stated.values()), range(1, count + 1)))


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
    arrays = {}
    labelled = {}
    for key, each in values.items():
        own_steps = _steps_in(f"values[{key!r}]", each)
        arrays[key] = _by_run_and_horizon(key, each)
        if own_steps is not None:
            labelled[key] = own_steps
            arrays[key] = arrays[key][:, np.argsort(own_steps)]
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
    horizons = _horizons(steps, labelled, count)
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
    return Content(horizons, arrays, np.all(at_worst, axis=0), cast(Settings, settings))
