"""The points of a sweep, and how its files and tables name them."""

import itertools
import math
import reprlib
from collections.abc import Hashable, Iterable, Mapping, Sequence, Sized
from typing import Any, TypeAlias

import jax
import numpy as np

from optax_adasgd import _engine
from optax_adasgd.results import names_in, value_key

Grid: TypeAlias = Mapping[str, Iterable[Any]] | Iterable[Mapping[str, Any]]


# Each point takes some milliseconds to trace, and some kilobytes.
_MOST_POINTS = 10**6


def _listed(values: Iterable[Any]) -> Any:
    """Returns values that have a length. An iterator is cut just past the limit."""
    is_sized = isinstance(values, Sized)
    return values if is_sized else list(itertools.islice(values, _MOST_POINTS + 1))


def _check_size(points: int, runs: int) -> None:
    """Refuses a grid that could not be run, before its points are made."""
    if points > _MOST_POINTS:
        raise ValueError(
            f"grid must have at most {_MOST_POINTS:,} points, got {points:,}. Pass a "
            "random sample of them, as a list."
        )
    _engine.check_results_fit(
        jobs=points, runs=runs, horizons=1, columns=1, arguments="runs or grid"
    )


def points_of(grid: Grid, runs: int) -> list[dict[str, Any]]:
    """Returns the grid's points, with NumPy's and JAX's scalars as Python's.

    `runs` is the number of runs that each point is to get.
    """
    points: Any = []
    if isinstance(grid, Mapping):
        for name, values in grid.items():
            if isinstance(values, str) or not np.iterable(values):
                raise ValueError(
                    f"grid[{name!r}] must be a list of values, got {values!r:.100}."
                )
        axes = list(map(_listed, grid.values()))
        count = math.prod(map(len, axes))
        _check_size(count, runs)
        combinations = itertools.product(*axes) if count else ()
        points = [dict(zip(grid, each, strict=True)) for each in combinations]
    elif isinstance(grid, Iterable):
        points = _listed(grid)
        _check_size(len(points), runs)
    if not len(points) or not all(isinstance(p, Mapping) and p for p in points):
        raise ValueError(
            "grid must be a dict of non-empty lists, such as "
            "{'learning_rate': [0.1, 1.0]}, or a list of such dicts with one value "
            f"each, got {reprlib.repr(grid):.200}."
        )

    def plain(value: Any) -> Any:
        is_array = isinstance(value, np.generic | np.ndarray | jax.Array)
        return value.item() if is_array and value.ndim == 0 else value

    return [{name: plain(value) for name, value in point.items()} for point in points]


def _is_plain(value: Any) -> bool:
    """Whether JSON can hold a grid's value as it is."""
    return isinstance(value, int | float | str | None)


def _name(value: Any) -> str:
    """Returns the name of a function, or else of a value's type."""
    return str(getattr(value, "__name__", type(value).__name__))


def _text(value: Any) -> str:
    """Returns a short text for a grid's value, which is the same in every process."""
    if isinstance(value, np.ndarray | jax.Array):
        value = value.tolist()
    text = repr(value)
    is_telling = not callable(value) and " at 0x" not in text and len(text) <= 60
    return text if is_telling else _name(value)


def _label_key(value: Any) -> Hashable:
    """Returns what values with one label share. Equal tuples of numbers have one."""
    is_written_out = _text(value) == repr(value)
    if is_written_out and all(map(_is_plain, jax.tree.leaves(value))):
        return repr(value)
    return value_key(value)


def records(points: Sequence[Mapping[str, Any]]) -> list[dict[str, Any]]:
    """Returns the points in JSON's types. Values that would read alike are numbered."""
    text_and_key: dict[int, tuple[str, Hashable]] = {}
    numbers: dict[tuple[str, str], dict[Hashable, int]] = {}
    for point in points:
        for name, value in point.items():
            if _is_plain(value):
                continue
            if id(value) not in text_and_key:
                text_and_key[id(value)] = _text(value), _label_key(value)
            text, key = text_and_key[id(value)]
            alike = numbers.setdefault((name, text), {})
            alike.setdefault(key, len(alike) + 1)

    def record(name: str, value: Any) -> Any:
        if _is_plain(value):
            return value
        text, key = text_and_key[id(value)]
        alike = numbers[name, text]
        return text if len(alike) == 1 else f"{text} #{alike[key]}"

    return [{name: record(name, v) for name, v in point.items()} for point in points]


def without(point: Mapping[str, Any], names: Sequence[str]) -> dict[str, Any]:
    """Returns a point without these names."""
    return {name: value for name, value in point.items() if name not in names}


def averaged_names(average_over: Any, points: Sequence[Mapping[str, Any]]) -> list[str]:
    """Returns the argument of `tune` as a list, if every point has those names."""
    names = [] if average_over is None else [average_over]
    if isinstance(average_over, list | tuple):
        names = list(average_over)
    for name in names:
        if not isinstance(name, str) or any(name not in point for point in points):
            raise ValueError(
                f"average_over must be a name that every point has, got {name!r}. "
                f"The grid's names are {', '.join(names_in(points))}."
            )
    if not all(without(point, names) for point in points):
        raise ValueError("average_over must leave a name of the grid to choose.")
    return names


def settings_of(
    records: Sequence[Mapping[str, Any]], averaged: Sequence[str]
) -> list[list[int]]:
    """Groups the indices of the points that differ only in the averaged names.

    Each group has the same values of those, in the same order.
    """
    if not averaged:
        return [[index] for index in range(len(records))]
    groups: dict[str, dict[str, int]] = {}
    for index, record in enumerate(records):
        setting = repr(dict(sorted(without(record, averaged).items())))
        values = repr({name: record[name] for name in averaged})
        groups.setdefault(setting, {})[values] = index
    (first_setting, first), *others = groups.items()
    for setting, group in others:
        differing = sorted(group.keys() ^ first.keys())
        if differing:
            raise ValueError(
                "Every setting must have the same values of average_over, but only one "
                f"of {first_setting} and {setting} has {differing[0]}."
            )
    return [[group[values] for values in first] for group in groups.values()]
