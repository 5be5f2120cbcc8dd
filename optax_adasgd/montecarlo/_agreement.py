"""Judges whether rounding errors explain how two computations of some arrays differ."""

from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import NDArray

from optax_adasgd import _numerics
from optax_adasgd.results import Difference

# Two arrays agree without more ado within so many machine epsilons of their largest.
_UNITS = 4
# They may also differ by so many times the range that rounding errors give an entry.
_MARGIN = 4
# If that excuses this share of the largest entry, comparing the array tells nothing.
_TELLS_NOTHING = 0.5


class Verdict(NamedTuple):
    """The arrays that differ beyond rounding, and those that rounding decides."""

    differences: list[Difference]
    uncompared: list[str]


def as_floats(leaf: Any) -> NDArray[np.float64]:
    """Converts an array, a key or a number to float64. Complex parts get an axis."""
    array = np.asarray(jax.random.key_data(leaf) if _numerics.is_key(leaf) else leaf)
    if np.iscomplexobj(array):
        array = np.stack([array.real, array.imag], -1)
    return array.astype(np.float64)


def _distance(left: NDArray[Any], right: NDArray[Any]) -> NDArray[Any]:
    """Returns the absolute differences: 0 between two NaNs, and inf from one."""
    are_equal = (left == right) | (np.isnan(left) & np.isnan(right))
    with np.errstate(invalid="ignore"):
        distance = np.abs(left - right)
    return np.where(are_equal, 0, np.where(np.isnan(distance), np.inf, distance))


def _size(array: NDArray[Any]) -> float:
    """Returns the largest finite magnitude in an array."""
    return float(np.abs(array[np.isfinite(array)]).max(initial=0))


def _epsilon(*leaves: Any) -> float:
    """Returns the machine epsilon of the coarsest float among these; 0 if none is."""
    dtypes = (leaf.dtype for leaf in leaves if hasattr(leaf, "dtype"))
    floats = (dtype for dtype in dtypes if jnp.issubdtype(dtype, jnp.inexact))
    return max((float(jnp.finfo(dtype).eps) for dtype in floats), default=0.0)


def _difference(name: str, plain: NDArray[Any], engine: NDArray[Any]) -> Difference:
    """Returns the entry in which two arrays differ most."""
    at = np.unravel_index(_distance(plain, engine).argmax(), plain.shape)
    entry = f"{name} at {list(map(int, at))}" if at else name
    return Difference(entry, float(plain[at]), float(engine[at]))


def judge(
    plain: Mapping[str, Any],
    engine: Mapping[str, Any],
    with_rounding_errors: Iterator[Mapping[str, Any]],
) -> Verdict:
    """Compares the arrays that both have, by name.

    Args:
        plain: Those of the Python loop.
        engine: Those of the engine's program.
        with_rounding_errors: The same computed again and again, with rounding errors
            put in. Only their spread among each other counts, so they cannot excuse a
            fault of the engine's. No more are taken than are needed.
    """
    pairs = {
        name: (as_floats(plain[name]), as_floats(engine[name]))
        for name in engine
        if name in plain
    }
    excess = {}
    for name, (ours, theirs) in pairs.items():
        if ours.shape != theirs.shape:
            sizes = Difference(f"the size of {name}", ours.size, theirs.size)
            return Verdict([sizes], [])
        allowed = _UNITS * _epsilon(plain[name], engine[name]) * _size(ours)
        if (distance := _distance(ours, theirs).max(initial=0)) > allowed:
            excess[name] = distance - allowed
    spread, first = dict.fromkeys(excess, 0.0), None

    def unexplained() -> list[str]:
        return [name for name in excess if excess[name] > _MARGIN * spread[name]]

    while unexplained() and (again := next(with_rounding_errors, None)) is not None:
        sample = {name: as_floats(again[name]) for name in excess}
        first = first or sample
        for name in excess:
            spread[name] = max(spread[name], _distance(sample[name], first[name]).max())
    differing = unexplained()
    return Verdict(
        [_difference(name, *pairs[name]) for name in differing],
        [
            name
            for name in excess
            if name not in differing
            and _MARGIN * spread[name] >= _TELLS_NOTHING * _size(pairs[name][0])
        ],
    )
