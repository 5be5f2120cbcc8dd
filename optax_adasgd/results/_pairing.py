"""Checks that results can be compared, and pairs their runs."""

from collections.abc import Mapping
from typing import Any

from optax_adasgd import _validate
from optax_adasgd.results import _from_arrays
from optax_adasgd.results._results import Results

_UNPAIRED = "If their runs are independent, pass paired=False."


def _check_two(name: str, first: Results, other: str, second: Results) -> None:
    """Refuses two results whose metrics do not mean the same."""
    both = f"{name!r} and {other!r}"
    if first.steps.tolist() != second.steps.tolist():
        raise ValueError(
            f"{both} have different horizons. Give both the same steps and record_at, "
            "or compare their last values, with Results.from_arrays."
        )
    for metric in (metric for metric in first if metric in second):
        if (metric in first.higher_is_better) != (metric in second.higher_is_better):
            raise ValueError(f"{both} have different directions of a metric.")


def _reordered(results: Results, rows: list[int], index: Any) -> Results:
    """Returns results with their runs taken from these rows, under a new index."""
    content = results._content
    values = {metric: array[rows] for metric, array in content.values.items()}
    settings = {**content.settings, "index": index}
    return Results(
        content._replace(
            values=values, diverged=content.diverged[rows], settings=settings
        )
    )


def aligned(results: Mapping[str, Results]) -> dict[str, Results]:
    """Returns the results with runs of equal labels in equal rows."""
    labels = {k: _from_arrays.labels_of(each._content) for k, each in results.items()}
    found = dict(results)
    indexes = (each._content.settings.get("index") for each in results.values())
    first_index = next(filter(None, indexes), None)
    for name, rows in _from_arrays.reorderings(labels, repr, _UNPAIRED).items():
        found[name] = _reordered(results[name], rows, first_index)
    return found


def check_comparable(results: Any, paired: bool) -> None:
    """Refuses results that cannot be compared, or cannot be paired."""
    is_named = isinstance(results, Mapping) and all(
        isinstance(name, str) and name and isinstance(each, Results)
        for name, each in results.items()
    )
    if not is_named or len(results) < 2:
        raise ValueError("results must be a dict of at least two Results, by name.")
    _validate.flag("paired", paired)
    (name, first), *others = results.items()
    for other, second in others:
        _check_two(name, first, other, second)
        if paired and first.runs != second.runs:
            raise ValueError(
                f"{name!r} and {other!r} have different numbers of runs, "
                f"{first.runs:,} and {second.runs:,}, so they cannot be paired. "
                f"{_UNPAIRED}"
            )
    if not set.intersection(*map(set, results.values())):
        raise ValueError("results must have a metric in common.")
