"""Keeps JAX's outdated copies of NumPy arrays out of graphs.

When JAX 0.10 to 0.12 read a NumPy array of 64-bit numbers, they convert it to the
precision of the x64 mode. They use that copy again for as long as any trace holds it,
the caller's own included, even if the array has been edited or the mode has changed.
So a fresh trace alone can read old entries, or mix precisions and fail to lower.
"""

import contextlib
import contextvars
import dataclasses
import gc
import weakref
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple, TypeVar

import jax
import numpy as np
from jax.extend import core
from numpy.typing import NDArray

from optax_adasgd._numerics import is_x64
from optax_adasgd.tracing import _trace
from optax_adasgd.tracing._graph import Graph

_T = TypeVar("_T")
_CONVERTED = (np.float64, np.complex128, np.int64, np.uint64)
_WAY_OUT = (
    "JAX holds a NumPy array that a traced function reads in the precision of the "
    "other x64 mode, for a jaxpr that is still in use. Delete that jaxpr, or let the "
    "function read a copy of the array."
)


class _Outdated(NamedTuple):
    copy: NDArray[Any]
    current: NDArray[Any]


# The outdated copies that outlived JAX's caches, during the second attempt of `fresh`.
_HELD: contextvars.ContextVar[dict[int, _Outdated] | None] = contextvars.ContextVar(
    "held", default=None
)


def _outdated(shapes: set[tuple[int, ...]] | None) -> dict[int, _Outdated]:
    """The outdated copies of these shapes, or of any, by their ids."""
    found = {}
    # A copy does not know its source, but JAX keeps a weak reference to each source.
    for reference in [x for x in gc.get_objects() if type(x) is weakref.ref]:
        source = reference()
        if type(source) is not np.ndarray or source.dtype not in _CONVERTED:
            continue
        if source.ndim == 0 or (shapes is not None and source.shape not in shapes):
            continue
        (copy,) = _trace.trace(lambda x=source: jax.lax.add(x, x)).constants
        with np.errstate(all="ignore"):
            current = np.array(source, jax.dtypes.canonicalize_dtype(source.dtype))
        is_same = copy.dtype == current.dtype and np.array_equal(copy, current, True)
        if not is_same:
            found[id(copy)] = _Outdated(copy, current)
    return found


def _read_by(graphs: Sequence[Graph]) -> dict[int, _Outdated]:
    arrays = [x for g in graphs for x in g.constants if isinstance(x, np.ndarray)]
    if not arrays:
        return {}
    outdated = _outdated({x.shape for x in arrays})
    return {id(x): outdated[id(x)] for x in arrays if id(x) in outdated}


def _in_another_precision(outdated: dict[int, _Outdated]) -> bool:
    return any(each.copy.dtype != each.current.dtype for each in outdated.values())


def _forget_traces() -> None:
    jax.clear_caches()
    gc.collect()


def _with_current_entries(graph: Graph, outdated: dict[int, _Outdated]) -> Graph:
    arrays = [
        outdated[id(x)].current if id(x) in outdated else x for x in graph.constants
    ]
    return dataclasses.replace(graph, constants=tuple(arrays))


def _evaluate_with(held: dict[int, _Outdated], closed: Any, args: list[Any]) -> Any:
    """Evaluates a jaxpr with the current arrays, and so in their precision."""
    jaxpr = closed.jaxpr
    values = dict(
        zip([*jaxpr.constvars, *jaxpr.invars], [*closed.consts, *args], strict=True)
    )

    def read(atom: Any) -> Any:
        value = atom.val if isinstance(atom, core.Literal) else values[atom]
        return held[id(value)].current if id(value) in held else value

    for eqn in jaxpr.eqns:
        operands = [read(atom) for atom in eqn.invars]
        # A literal follows the operand that it was typed after.
        pairs = list(zip(eqn.invars, operands, strict=True))
        changed = {
            a.aval.dtype: x.dtype
            for a, x in pairs
            if jax.typeof(x).dtype != a.aval.dtype
        }
        for index, (atom, value) in enumerate(pairs):
            dtype = changed.get(atom.aval.dtype)
            if dtype is not None and isinstance(atom, core.Literal):
                operands[index] = np.asarray(value, dtype)
        with eqn.ctx.manager:
            out = eqn.primitive.bind(
                *operands, **eqn.primitive.get_bind_params(eqn.params)
            )
        outputs = out if eqn.primitive.multiple_results else [out]
        values.update(zip(eqn.outvars, outputs, strict=True))
    return [read(atom) for atom in jaxpr.outvars]


def mended(function: Callable[..., _T]) -> Callable[..., _T]:
    """`function`, for use within `fresh`. Wrap a user's before differentiating it.

    It is `function` itself, unless the caller holds a copy in another precision.
    """
    held = _HELD.get()
    if not held:
        return function

    def in_this_precision(*args: Any) -> _T:
        closed, shapes = jax.make_jaxpr(lambda *a: function(*a), return_shape=True)(
            *args
        )
        outputs = _evaluate_with(held, closed, jax.tree.leaves(args))
        result: _T = jax.tree.unflatten(jax.tree.structure(shapes), outputs)
        return result

    return in_this_precision


def _attempt(make: Callable[[], Sequence[Graph]]) -> list[Graph] | None:
    """The graphs, or None if a copy in another precision got in the way."""
    try:
        graphs = make()
    except TypeError:
        if _in_another_precision(_outdated(None)):
            return None
        raise
    outdated = _read_by(graphs)
    if _in_another_precision(outdated):
        return None
    return [_with_current_entries(graph, outdated) for graph in graphs]


def fresh(make: Callable[[], Sequence[Graph]]) -> list[Graph]:
    """The graphs that `make` traces, reading each NumPy array as it is now."""
    if (graphs := _attempt(make)) is not None:
        return graphs
    _forget_traces()
    token = _HELD.set(_outdated(None))
    try:
        remade = make()
    finally:
        _HELD.reset(token)
    outdated = _read_by(remade)
    if _in_another_precision(outdated):
        raise ValueError(_WAY_OUT)
    return [_with_current_entries(graph, outdated) for graph in remade]


@contextlib.contextmanager
def in_float64() -> Iterator[None]:
    """Turns x64 on, and leaves no float64 copy behind for the caller's mode to meet."""
    was_on = is_x64()
    try:
        with jax.enable_x64(True):
            yield
    finally:
        if not was_on and _in_another_precision(_outdated(None)):
            _forget_traces()
