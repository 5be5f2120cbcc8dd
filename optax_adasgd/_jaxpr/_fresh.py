"""Traces that see the user's functions and arrays as they are now.

Two things in JAX outlive an edit. It remembers the trace of a jitted function, and of
the body of a loop, a branch or a checkpoint. And it converts a NumPy array to the
precision of the x64 mode once, and uses that copy for as long as any trace holds it.

Against the first, traces are made within a "scope": a new value of a user context,
which is part of the key of JAX's caches. Against the second, `trace_afresh` watches
whether such a copy outlives its trace: it drops the trace, and keeps a weak reference
to the copy. A copy that is still alive may be older than an edit, so JAX's caches are
then cleared and the function is traced again. A copy that outlives even that must equal
the array.
"""

import contextlib
import contextvars
import dataclasses
import functools
import gc
import itertools
import threading
import warnings
import weakref
from collections.abc import Callable, Iterator, Sequence
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend import core

from optax_adasgd._jaxpr import _graph, _meshes, _trace
from optax_adasgd._jaxpr._graph import Atom, Graph, Scalar, Var
from optax_adasgd._numerics import is_x64

_Make: TypeAlias = Callable[[], Sequence[Graph]]
# An array that JAX made of one of the user's, and may give to a later trace.
_Copy: TypeAlias = weakref.ref[Any]

# JAX remembers traces for each value of this. It must not be made while another thread
# uses it, so it is made here. A JAX that is too old for the engine has none.
_SCOPE: Any = jax.make_user_context() if hasattr(jax, "make_user_context") else None
_SCOPES = itertools.count(1)
# JAX would keep the traces of all past scopes, at some tenths of a megabyte each.
_SCOPES_TO_REMEMBER = 1024
_NOW: contextvars.ContextVar[int] = contextvars.ContextVar("now", default=0)
# Another thread's trace would keep a copy alive, as a jaxpr of the user's does.
_ONE_AT_A_TIME = threading.RLock()
# What traces have read within `in_float64`.
_READ_IN_FLOAT64: contextvars.ContextVar[list[weakref.ref[Any]] | None] = (
    contextvars.ContextVar("read_in_float64", default=None)
)
_HELD_ELSEWHERE = (
    "A function of this job reads a NumPy array, and JAX would use a copy of it from "
    "before an edit or from the other x64 mode. An earlier trace holds that copy: a "
    "jaxpr that your program keeps, a closure that a solver has cached, or a trace "
    "that raised an error. Let the function read a JAX array or array.copy()."
)


@contextlib.contextmanager
def new_trace_scope() -> Iterator[None]:
    """Starts a scope: traces within it reuse no trace from outside it."""
    scope = next(_SCOPES)
    if scope % _SCOPES_TO_REMEMBER == 0:
        jax.clear_caches()
    token = _NOW.set(scope)
    try:
        yield
    finally:
        _NOW.reset(token)


@contextlib.contextmanager
def shared_trace_scope() -> Iterator[None]:
    """Continues the scope under way, or starts one if there is none."""
    with contextlib.nullcontext() if _NOW.get() else new_trace_scope():
        yield


@contextlib.contextmanager
def _without_collections() -> Iterator[None]:
    """Pauses the garbage collector.

    A trace makes so many objects that Python would search its heap for cycles.
    """
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_enabled:
            gc.enable()


@contextlib.contextmanager
def _now() -> Iterator[None]:
    """Applies the present scope, so that JAX reuses no earlier trace."""
    with _SCOPE(_NOW.get()), _without_collections():
        yield


def _arrays(graph: Graph) -> Iterator[Any]:
    """Yields the constants and literals of a graph and of all graphs within it."""
    for each in _trace.nested(graph):
        yield from _graph.constant_values(each)
        atoms = [*each.outputs, *(x for e in each.equations for x in e.inputs)]
        yield from (atom.val for atom in atoms if not isinstance(atom, Var))


def _is_kept(array: Any) -> bool:
    """Whether JAX can find it again. Once the user's array is gone, it cannot."""
    return isinstance(array, np.ndarray) and weakref.getweakrefcount(array) > 0


def _is_view(array: Any) -> bool:
    """Whether it shares the memory of the user's array, and so shows every edit."""
    return isinstance(array.base, np.ndarray) and (
        _is_kept(array.base) or _is_view(array.base)
    )


def _copies_in(graphs: Sequence[Graph]) -> list[_Copy]:
    """Returns JAX's converted copies of NumPy arrays that the graphs read."""
    kept = {id(x): x for graph in graphs for x in _arrays(graph) if _is_kept(x)}
    copies = []
    for array in kept.values():
        is_too_wide = jax.dtypes.canonicalize_dtype(array.dtype) != array.dtype
        if is_too_wide or not _is_view(array):
            copies.append(weakref.ref(array))
    read = _READ_IN_FLOAT64.get()
    if read is not None:
        read += [weakref.ref(x) for x in kept.values() if x.dtype.itemsize >= 8]
    return copies


def _detached(graph: Graph, copies: Sequence[_Copy]) -> Graph:
    """Returns the graph with literals of its own, and with no hold on `copies`."""
    theirs = {id(copy()) for copy in copies}

    def own(atom: Atom) -> Atom:
        if isinstance(atom, Var) or not isinstance(atom.val, np.ndarray):
            return atom
        return core.Literal(atom.val.copy(), atom.aval)

    def own_constant(constant: Any, var: Var) -> Any:
        if isinstance(constant, Scalar):
            value = np.array(constant.value, var.aval.dtype)[()]
            return Scalar(constant.location, value)
        return constant.copy() if id(constant) in theirs else constant

    constants = tuple(map(own_constant, graph.constants, graph.inputs))
    return dataclasses.replace(_graph.with_atoms(graph, own), constants=constants)


def _attempt(make: _Make) -> tuple[list[Graph], list[_Copy]]:
    """Traces once. Returns the graphs, and the converted copies that they read."""
    with _now():
        graphs = _meshes.with_a_mesh_if_needed(make)
    copies = _copies_in(graphs)
    return [_meshes.on_one_device(_detached(g, copies)) for g in graphs], copies


def _alive(copies: Sequence[_Copy]) -> list[_Copy]:
    """Returns the copies that something still holds."""
    return [copy for copy in copies if copy() is not None]


def _held_elsewhere(copies: Sequence[_Copy]) -> list[_Copy]:
    """Lets go of the copies that JAX's caches hold, and returns the others."""
    jax.clear_caches()
    if _alive(copies):
        gc.collect()
    return _alive(copies)


def _is_up_to_date(copy: Any) -> bool:
    """Whether the array that JAX made this copy of is found, and has the same values.

    Some copies cannot be let go: JAX never frees a trace that raised an error.
    """
    heap = gc.get_referents(*gc.get_objects())
    # The collector does not list a dict or a tuple that holds only arrays.
    heap += gc.get_referents(*(x for x in heap if type(x) in (dict, tuple)))
    alike = {id(x): x for x in heap if type(x) is np.ndarray and x.shape == copy.shape}
    for array in filter(_is_kept, alike.values()):
        graph = _trace.trace(functools.partial(jnp.copy, array))
        if any(read is copy for read in _arrays(graph)):
            fresh = array.astype(jax.dtypes.canonicalize_dtype(array.dtype))
            return (fresh.dtype, fresh.tobytes()) == (copy.dtype, copy.tobytes())
    return False


def _mixes_precisions(error: TypeError) -> bool:
    """Whether a type error names both a 32-bit and a 64-bit type."""
    text = str(error)
    return any(f"{kind}32" in text and f"{kind}64" in text for kind in ("float", "int"))


def _is_held_in_the_other_mode(make: _Make) -> bool:
    """Whether a trace outside JAX's caches holds a copy in the other x64 mode."""
    try:
        # The arguments are those of this mode, which JAX warns of in the other.
        with jax.enable_x64(not is_x64()), warnings.catch_warnings(action="ignore"):
            graphs = make()
            wide = [x for g in graphs for x in _arrays(g) if _is_kept(x)]
            copies = [
                weakref.ref(x) for x in wide if x.dtype.itemsize >= 8 or not _is_view(x)
            ]
    except TypeError:
        return False
    del graphs, wide
    return bool(_held_elsewhere(copies))


def _first_attempt(make: _Make) -> tuple[list[Graph], list[_Copy]]:
    """Traces, and tries again with cleared caches if precisions get mixed.

    A copy in the other precision may stop a trace, and so never show in a graph.
    """
    try:
        return _attempt(make)
    except TypeError as error:
        if not _mixes_precisions(error):
            raise
    jax.clear_caches()
    gc.collect()
    if _is_held_in_the_other_mode(make):
        raise ValueError(_HELD_ELSEWHERE)
    return _attempt(make)


def trace_afresh(make: _Make) -> list[Graph]:
    """Returns the graphs that `make` traces, with nothing left from before.

    A converted copy that dies with the trace was made for it. One that lives on may be
    older than an edit, so JAX's caches are cleared and the trace is made again.
    """
    with _ONE_AT_A_TIME, shared_trace_scope(), _trace.own_settings():
        graphs, copies = _first_attempt(make)
        if _alive(copies):
            gc.collect(1)  # A trace's young cycles. The whole heap would take long.
        if not _alive(copies):
            return graphs
        del graphs
        if not all(_is_up_to_date(copy()) for copy in _held_elsewhere(copies)):
            raise ValueError(_HELD_ELSEWHERE)
        return _attempt(make)[0]


def trace_now(function: Callable[..., Any], *args: Any) -> Graph:
    """Traces one function afresh, and returns its graph."""
    return trace_afresh(lambda: [_trace.trace(function, *args)])[0]


@contextlib.contextmanager
def in_float64() -> Iterator[None]:
    """Turns x64 on, and leaves no 64-bit array behind for the caller's mode to meet."""
    was_on = is_x64()
    read: list[weakref.ref[Any]] = []
    token = _READ_IN_FLOAT64.set(read)
    try:
        with jax.enable_x64(True):
            yield
    finally:
        _READ_IN_FLOAT64.reset(token)
        if not was_on and (copies := _alive(read)):
            _held_elsewhere(copies)
