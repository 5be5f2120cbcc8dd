"""Tells whether two functions differ in their scalars alone, and in which.

A sweep asks this for every point, so it compares jaxprs as they come. A jitted function
that both call has one jaxpr, which is not looked into.
"""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple, TypeAlias

import jax
import numpy as np
from jax.extend import core

from optax_adasgd._numerics import PyTree
from optax_adasgd.graph import _fresh, _signature, _trace
from optax_adasgd.graph._graph import Location
from optax_adasgd.graph._trace import at

_Functions: TypeAlias = Sequence[Callable[..., PyTree]]


class _DifferentError(Exception):
    pass


def _require(condition: object) -> None:
    if not condition:
        raise _DifferentError


class _Stretch(NamedTuple):
    """A jaxpr, or a part of one."""

    inputs: Sequence[Any]
    equations: Sequence[Any]
    outputs: Sequence[Any]
    constants: Mapping[Any, Any]

    def split(self, like: "_Stretch") -> tuple["_Stretch", "_Stretch"]:
        """A first part as long as `like`, and the rest."""
        i, e, o = len(like.inputs), len(like.equations), len(like.outputs)
        inputs, equations, outputs, constants = self
        return (
            _Stretch(inputs[:i], equations[:e], outputs[:o], constants),
            _Stretch(inputs[i:], equations[e:], outputs[o:], constants),
        )


def _whole(closed: Any) -> _Stretch:
    jaxpr = getattr(closed, "jaxpr", closed)
    constants = {var: closed.consts[i] for i, var in enumerate(jaxpr.constvars)}
    return _Stretch(jaxpr.invars, jaxpr.eqns, jaxpr.outvars, constants)


class _Comparison:
    """Walks two jaxprs side by side, along the paths that `Scalar`s have."""

    def __init__(self) -> None:
        self.changes: dict[Location, Any] = {}

    def _values(self, own: Any, other: Any, aval: Any, path: Location | None) -> None:
        if own is not other:
            # A copy that JAX keeps may be older than an edit.
            _require(_trace.is_a_scalar(aval) and not _fresh.is_kept(other))
            old, new = (np.array(each, aval.dtype)[()] for each in (own, other))
            if old.tobytes() != new.tobytes():
                if path is None:
                    raise _DifferentError
                self.changes[path] = new

    def _equations(self, own: Any, other: Any, path: Location | None) -> None:
        _require(own.primitive is other.primitive and own.ctx == other.ctx)
        (inner, params), (other_inner, other_params) = map(_trace.parts, (own, other))
        _require(
            len(inner) == len(other_inner) and params.keys() == other_params.keys()
        )
        _require(
            all(_signature.are_equal(v, other_params[k]) for k, v in params.items())
        )
        for index, pair in enumerate(zip(inner, other_inner, strict=True)):
            self.jaxprs(*pair, _trace.path_into(own, path, index))

    def jaxprs(self, own: Any, other: Any, path: Location | None) -> None:
        if own is not other:
            self.stretches(own, _whole(other), path)

    def stretches(self, own: Any, other: _Stretch, path: Location | None) -> None:
        ours = _whole(own)
        twins: dict[Any, Any] = {}
        unmet = {var: index for index, var in enumerate(ours.constants)}

        def define(mine: Sequence[Any], theirs: Sequence[Any]) -> None:
            _require([var.aval for var in mine] == [var.aval for var in theirs])
            twins.update(zip(mine, theirs, strict=True))

        def read(mine: Sequence[Any], theirs: Sequence[Any], place: int | str) -> None:
            _require(len(mine) == len(theirs))
            for index, (a, b) in enumerate(zip(mine, theirs, strict=True)):
                if isinstance(a, core.Literal):
                    _require(isinstance(b, core.Literal) and a.aval == b.aval)
                    self._values(a.val, b.val, a.aval, at(path, place, index))
                elif a in unmet:
                    _require(not isinstance(b, core.Literal) and b in other.constants)
                    define([a], [b])
                    values = ours.constants[a], other.constants[b]
                    self._values(*values, a.aval, at(path, "constant", unmet.pop(a)))
                else:
                    _require(twins[a] is b)

        define(ours.inputs, other.inputs)
        _require(len(ours.equations) == len(other.equations))
        for index, (a, b) in enumerate(
            zip(ours.equations, other.equations, strict=True)
        ):
            read(a.invars, b.invars, index)
            self._equations(a, b, at(path, index))
            define(a.outvars, b.outvars)
        read(ours.outputs, other.outputs, "output")


class Original:
    """The trace of each `with_scalars(i, functions[i])(*args[i])`, to compare with."""

    def __init__(self, functions: _Functions, args: Sequence[PyTree]) -> None:
        self._leaves, self._tree = jax.tree.flatten(list(args))
        marked = [_trace.with_scalars(*each) for each in enumerate(functions)]
        closed, self._structure = self._trace(marked)
        whole, self._jaxprs = _whole(closed), None
        # JAX may take something out of a jitted function, where it would be no number.
        # And a jaxpr that is kept here must not keep a copy of an array alive.
        inputs = [id(var) for eqn in whole.equations for var in eqn.invars]
        outputs = [id(var) for eqn in whole.equations for var in eqn.outvars]
        if (
            len(whole.equations) == len(functions)
            and inputs == list(map(id, whole.inputs))
            and outputs == list(map(id, whole.outputs))
            and not _fresh.copies_in([_trace.from_jaxpr(closed)])
        ):
            self._jaxprs = [eqn.params["jaxpr"] for eqn in whole.equations]

    def _trace(self, functions: _Functions) -> tuple[Any, Any]:
        # All in one trace and on flat lists, since JAX takes longer to begin a trace
        # and to name its arguments than to make it.
        structure = None

        def flat(leaves: list[Any]) -> list[Any]:
            nonlocal structure
            calls = zip(functions, jax.tree.unflatten(self._tree, leaves), strict=True)
            results, structure = jax.tree.flatten([f(*args) for f, args in calls])
            return results

        with _fresh.now():
            return jax.make_jaxpr(flat)(self._leaves), structure

    def changes(self, functions: _Functions) -> dict[Location, Any] | None:
        """The numbers in which new functions differ; None if maybe in more."""
        if self._jaxprs is None:
            return None
        closed, structure = self._trace(functions)
        left, comparison = _whole(closed), _Comparison()
        try:
            _require(structure == self._structure)
            for call, jaxpr in enumerate(self._jaxprs):
                first, left = left.split(_whole(jaxpr))
                comparison.stretches(jaxpr, first, (call,))
            _require(not left.equations)
        except _DifferentError:
            return None
        return comparison.changes
