"""Checks that results can be compared, and pairs their runs."""

from collections.abc import Mapping
from typing import Any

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


def _in_order_of(name: str, first: Results, other: str, second: Results) -> Results:
    """Returns the second results, with each run in the row of the one it pairs with."""
    both = f"{name!r} and {other!r}"
    if first.runs != second.runs:
        raise ValueError(
            f"{both} have different numbers of runs, {first.runs:,} and "
            f"{second.runs:,}, so they cannot be paired. {_UNPAIRED}"
        )
    content = second._content
    ours, theirs = map(_from_arrays.labels_of, (first._content, content))
    rows = _from_arrays.matching_rows(ours, theirs, both, _UNPAIRED)
    if rows is None:
        return second
    values = {metric: array[rows] for metric, array in content.values.items()}
    settings = {**content.settings, "index": first._content.settings["index"]}
    return Results(
        content._replace(
            values=values, diverged=content.diverged[rows], settings=settings
        )
    )


def comparable(results: Any, paired: bool) -> dict[str, Results]:
    """Returns a comparison's results as a dict, with paired runs in equal rows."""
    is_named = isinstance(results, Mapping) and all(
        isinstance(name, str) and name and isinstance(each, Results)
        for name, each in results.items()
    )
    if not is_named or len(results) < 2:
        raise ValueError("results must be a dict of at least two Results, by name.")
    if not isinstance(paired, bool):
        raise ValueError(f"paired must be True or False, got {paired!r}.")
    # Runs follow the first results that have an index, wherever those stand.
    indexed = (k for k, each in results.items() if "index" in each._content.settings)
    name = next(indexed, next(iter(results)))
    found = dict(results)
    for other in (other for other in results if other != name):
        both = name, results[name], other, results[other]
        _check_two(*both)
        if paired:
            found[other] = _in_order_of(*both)
    if not set.intersection(*map(set, results.values())):
        raise ValueError("results must have a metric in common.")
    return found
