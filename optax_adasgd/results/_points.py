"""How tables and messages show the points of a grid, and how values find them."""

from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import jax
import numpy as np

from optax_adasgd import _table


def value_key(value: Any) -> Hashable:
    """Returns what a grid's value shares only with values that are surely the same.

    That is its type and value for a number or a string, and else its identity. Equality
    would not do: it ignores dtypes, the classes of named tuples and the order of dicts.
    """
    if type(value) in (bool, int, float, complex, str):
        return type(value).__name__, repr(value)
    return id(value)


def is_same_value(left: Any, right: Any) -> bool:
    """Whether two values of a grid are surely the same."""
    return value_key(left) == value_key(right)


@np.errstate(over="ignore")
def reads_as(stored: Any, given: Any) -> bool:
    """Whether a grid's value equals `given`, be that in float32 or as a file's text."""
    if isinstance(stored, float) and isinstance(given, float | np.floating):
        rounded = float(np.float32(stored)), float(np.float32(given))
        return stored in (given, rounded[1]) or rounded[0] == float(given)
    if isinstance(stored, str) and isinstance(given, tuple | list):
        return stored == repr(given)
    if hasattr(stored, "shape") or hasattr(given, "shape"):
        return np.array_equal(stored, given)
    stored_leaves, stored_structure = jax.tree.flatten(stored)
    given_leaves, given_structure = jax.tree.flatten(given)
    is_alike: bool = stored_structure == given_structure  # type: ignore[operator]
    return is_alike and all(map(np.array_equal, stored_leaves, given_leaves))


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
