"""The points of a sweep, and how its files and tables name them."""

import itertools
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, TypeAlias

import jax
import numpy as np

from optax_adasgd.results import is_same_value

Grid: TypeAlias = Mapping[str, Iterable[Any]] | Iterable[Mapping[str, Any]]


def points_of(grid: Grid) -> list[dict[str, Any]]:
    """Returns the grid's points, with NumPy's and JAX's scalars as Python's."""
    points: list[Any] = []
    if isinstance(grid, Mapping):
        for name, values in grid.items():
            if isinstance(values, str) or not np.iterable(values):
                raise ValueError(
                    f"grid[{name!r}] must be a list of values, got {values!r}."
                )
        points = [
            dict(zip(grid, p, strict=True)) for p in itertools.product(*grid.values())
        ]
    elif isinstance(grid, Iterable):
        points = list(grid)
    if not points or not all(isinstance(p, Mapping) and p for p in points):
        raise ValueError(
            "grid must be a dict of non-empty lists, such as "
            f"{{'learning_rate': [0.1, 1.0]}}, or a list of points, got {grid!r}."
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


def records(points: Sequence[Mapping[str, Any]]) -> list[dict[str, Any]]:
    """Returns the points in JSON's types. Values that would read alike are numbered."""
    alike: dict[tuple[str, str], list[Any]] = {}
    for point in points:
        for name, value in point.items():
            if not _is_plain(value):
                group = alike.setdefault((name, _text(value)), [])
                if not any(is_same_value(value, other) for other in group):
                    group.append(value)

    def record(name: str, value: Any) -> Any:
        if _is_plain(value):
            return value
        group = alike[name, _text(value)]
        if len(group) == 1:
            return _text(value)
        number = [is_same_value(value, other) for other in group].index(True) + 1
        return f"{_text(value)} #{number}"

    return [{name: record(name, v) for name, v in point.items()} for point in points]
