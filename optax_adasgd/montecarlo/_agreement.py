"""Judges whether rounding errors explain how two computations of some arrays differ."""

from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from numpy.typing import NDArray

from optax_adasgd import _numerics
from optax_adasgd.results import Difference

# Two entries agree without more ado if they are within one unit in the last place.
# They may also differ by so many times the range that rounding errors give the entry.
_MARGIN = 4
# If that excuses this share of what a step changes, comparing the array tells nothing.
_TELLS_NOTHING = 0.5


class Verdict(NamedTuple):
    """The arrays that differ beyond rounding, and those that rounding decides."""

    differences: list[Difference]
    uncompared: list[str]


def as_floats(leaf: Any) -> NDArray[np.float64]:
    """Converts an array, a key or a number to float64. Complex parts get an axis."""
    array = _numerics.on_host(leaf)
    if np.iscomplexobj(array):
        array = np.stack([array.real, array.imag], -1)
    return array.astype(np.float64)


def _distance(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    """Returns the absolute differences: 0 between two NaNs, and inf from one."""
    are_equal = (left == right) | (np.isnan(left) & np.isnan(right))
    with np.errstate(invalid="ignore"):
        distance = np.abs(left - right)
    return np.where(are_equal, 0, np.where(np.isnan(distance), np.inf, distance))


def _size(array: np.ndarray) -> float:
    """Returns the largest finite magnitude in an array."""
    return float(np.abs(array[np.isfinite(array)]).max(initial=0))


def _epsilon(*leaves: Any) -> float:
    """Returns the machine epsilon of the coarsest float among these; 0 if none is."""
    dtypes = (leaf.dtype for leaf in leaves if hasattr(leaf, "dtype"))
    floats = (dtype for dtype in dtypes if jnp.issubdtype(dtype, jnp.inexact))
    return max((float(jnp.finfo(dtype).eps) for dtype in floats), default=0.0)


def _difference(
    name: str, plain: np.ndarray, engine: np.ndarray, differs: NDArray[np.bool_]
) -> Difference:
    """Returns the entry in which two arrays differ most, of those that are marked."""
    distance = np.where(differs, _distance(plain, engine), -1)
    at = np.unravel_index(distance.argmax(), plain.shape)
    entry = f"{name} at {list(map(int, at))}" if at else name
    return Difference(entry, float(plain[at]), float(engine[at]))


def _is_too_coarse(plain: np.ndarray, engine: np.ndarray, before: Any) -> bool:
    """Whether two arrays differ about as much as they have moved from `before`."""
    moved = max(_size(_distance(each, as_floats(before))) for each in (plain, engine))
    distance = _distance(plain, engine).max(initial=0)
    return bool(distance > 0 and distance >= _TELLS_NOTHING * moved)


def judge(
    plain: Mapping[str, Any],
    engine: Mapping[str, Any],
    with_rounding_errors: Iterator[Mapping[str, Any]],
    before: Mapping[str, Any],
) -> Verdict:
    """Compares the arrays that both have, by name and entry by entry.

    Args:
        plain: Those of the Python loop.
        engine: Those of the engine's program.
        with_rounding_errors: The same computed again and again, with rounding errors
            put in. Only their spread among each other counts, so they cannot excuse a
            fault of the engine's. No more are taken than are needed.
        before: Those of the arrays that a step has changed, as they were before it.
    """
    pairs = {
        name: (as_floats(plain[name]), as_floats(engine[name]))
        for name in engine
        if name in plain
    }
    excess = {}
    for name, (ours, theirs) in pairs.items():
        if ours.shape != theirs.shape:
            difference = Difference(f"the size of {name}", ours.size, theirs.size)
            return Verdict([difference], [])
        sizes = np.nan_to_num(np.abs(ours), posinf=0)
        last_place = _epsilon(plain[name], engine[name]) * sizes
        excess[name] = _distance(ours, theirs) - last_place
    spread = {name: np.zeros_like(each) for name, each in excess.items()}
    first = None

    def differs(name: str) -> NDArray[np.bool_]:
        return np.asarray(excess[name] > _MARGIN * spread[name])

    differing = [name for name in pairs if differs(name).any()]
    while differing and (again := next(with_rounding_errors, None)) is not None:
        sample = {name: as_floats(again[name]) for name in differing}
        first = first or sample
        for name in differing:
            spread[name] = np.maximum(
                spread[name], _distance(sample[name], first[name])
            )
        differing = [name for name in differing if differs(name).any()]
    return Verdict(
        [_difference(name, *pairs[name], differs(name)) for name in differing],
        [
            name
            for name, pair in pairs.items()
            if name not in differing and _is_too_coarse(*pair, before.get(name, 0))
        ],
    )
