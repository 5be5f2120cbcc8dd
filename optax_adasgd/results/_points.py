"""How tables and messages show the points of a grid, and how values find them."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from optax_adasgd import _table


def is_same_value(left: Any, right: Any) -> bool:
    """Whether two values of a grid are equal, be they arrays."""
    try:
        return left is right or bool(left == right)
    except (TypeError, ValueError):
        return bool(np.array_equal(left, right))


@np.errstate(over="ignore")
def reads_as(stored: Any, given: Any) -> bool:
    """Whether a grid's value is `given` in float32, or as a file's text."""
    if isinstance(stored, float) and isinstance(given, float | np.floating):
        rounded = float(np.float32(stored)), float(np.float32(given))
        return stored == rounded[1] or rounded[0] == float(given)
    return is_same_value(stored, given) or (
        isinstance(stored, str)
        and isinstance(given, tuple | list)
        and stored == repr(given)
    )


@np.errstate(over="ignore")
def value_text(value: Any) -> str:
    """Returns a grid's value as text. A float32 gets no more digits than it has."""
    if not isinstance(value, float):
        return str(value)
    is_float32 = float(np.float32(value)) == value
    return _table.number(float(str(np.float32(value))) if is_float32 else value, 12)


def point_name(point: Mapping[str, Any]) -> str:
    """Returns a point of a grid as text, such as "width=16, learning_rate=0.1"."""
    return ", ".join(f"{name}={value_text(value)}" for name, value in point.items())


def names_in(points: Sequence[Mapping[str, Any]]) -> list[str]:
    """Returns the names that any of the points has, in their order."""
    return list(dict.fromkeys(name for point in points for name in point))


def point_cells(point: Mapping[str, Any], names: Sequence[str]) -> list[str]:
    """Returns a table's cell for each of these names."""
    return [value_text(point.get(name, "")) for name in names]


def some_points(points: Sequence[Mapping[str, Any]], most: int = 3) -> str:
    """Returns the first few points as text, and how many more there are."""
    more = f"; and {len(points) - most:,} more" if len(points) > most else ""
    return "; ".join(f"{point_name(point):.120}" for point in points[:most]) + more
