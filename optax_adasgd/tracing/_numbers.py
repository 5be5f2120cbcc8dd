"""Tells whether two functions differ in their scalars alone, and in which.

A sweep asks this for every point, so it compares jaxprs as they come. A jitted function
that both call has one jaxpr, which is not looked into.
"""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
from jax.extend import core

from optax_adasgd._numerics import PyTree
from optax_adasgd.tracing import _fresh, _signature, _trace
from optax_adasgd.tracing._graph import Path
from optax_adasgd.tracing._trace import at


class _DifferentError(Exception):
    pass


def _require(condition: object) -> None:
    if not condition:
        raise _DifferentError


class _Comparison:
    """Walks two jaxprs side by side, along the paths that `Number`s have."""

    def __init__(self) -> None:
        self.changes: dict[Path, Any] = {}

    def _values(self, own: Any, other: Any, aval: Any, path: Path | None) -> None:
        if own is not other:
            # A copy that JAX keeps may be older than an edit; only `fresh` can tell.
            _require(_trace.is_a_number(aval) and not _fresh.is_kept(other))
            old, new = (np.array(each, aval.dtype)[()] for each in (own, other))
            if old.tobytes() != new.tobytes():
                if path is None:
                    raise _DifferentError
                self.changes[path] = new

    def _atoms(
        self, own: Sequence[Any], other: Sequence[Any], twins: Any, path: Path | None
    ) -> None:
        _require(len(own) == len(other))
        for index, (a, b) in enumerate(zip(own, other, strict=True)):
            if isinstance(a, core.Literal):
                _require(isinstance(b, core.Literal) and a.aval == b.aval)
                self._values(a.val, b.val, a.aval, at(path, index))
            else:
                _require(twins[a] is b)

    def _equations(self, own: Any, other: Any, path: Path | None) -> None:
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

    def jaxprs(self, own: Any, other: Any, path: Path | None) -> None:
        if own is other:
            return
        a, b = (getattr(each, "jaxpr", each) for each in (own, other))
        twins: dict[Any, Any] = {}

        def define(ours: Sequence[Any], theirs: Sequence[Any]) -> None:
            _require([var.aval for var in ours] == [var.aval for var in theirs])
            twins.update(zip(ours, theirs, strict=True))

        define(a.invars, b.invars)
        define(a.constvars, b.constvars)
        for index, var in enumerate(a.constvars):
            place = at(path, "constant", index)
            self._values(own.consts[index], other.consts[index], var.aval, place)
        _require(len(a.eqns) == len(b.eqns))
        for index, (ours, theirs) in enumerate(zip(a.eqns, b.eqns, strict=True)):
            self._atoms(ours.invars, theirs.invars, twins, at(path, index))
            self._equations(ours, theirs, at(path, index))
            define(ours.outvars, theirs.outvars)
        self._atoms(a.outvars, b.outvars, twins, at(path, "output"))


class Original:
    """The trace of `with_numbers(call, function)`, to compare others with."""

    def __init__(
        self, call: int, function: Callable[..., PyTree], args: PyTree
    ) -> None:
        self._call, (self._leaves, self._tree) = call, jax.tree.flatten(args)
        closed, self._structure = self._trace(_trace.with_numbers(call, function))
        self._jaxpr = None
        # JAX may take something out of a jitted function, where it would be no number.
        # And a jaxpr that is kept here must not keep a copy of an array alive.
        equations, graph = closed.jaxpr.eqns, _trace.from_jaxpr(closed)
        if len(equations) == 1 and not closed.consts and not _fresh.copies_in([graph]):
            (only,) = equations
            ends = [*closed.jaxpr.invars, *closed.jaxpr.outvars]
            if list(map(id, ends)) == list(map(id, [*only.invars, *only.outvars])):
                self._jaxpr = only.params["jaxpr"]

    def _trace(self, function: Callable[..., PyTree]) -> tuple[Any, Any]:
        # On flat lists, since JAX would take longer over the trees than over the trace.
        structure = None

        def flat(leaves: list[Any]) -> list[Any]:
            nonlocal structure
            results, structure = jax.tree.flatten(
                function(*jax.tree.unflatten(self._tree, leaves))
            )
            return results

        with _fresh.now():
            return jax.make_jaxpr(flat)(self._leaves), structure

    def changes(self, function: Callable[..., PyTree]) -> dict[Path, Any] | None:
        """The numbers in which a new function differs; None if maybe in more."""
        if self._jaxpr is None:
            return None
        closed, structure = self._trace(function)
        comparison = _Comparison()
        try:
            _require(structure == self._structure)
            comparison.jaxprs(self._jaxpr, closed, (self._call,))
        except _DifferentError:
            return None
        return comparison.changes
