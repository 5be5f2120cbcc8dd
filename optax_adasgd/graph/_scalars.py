"""Makes an optimizer's scalars, such as its learning rate, arguments of the program.

A run is traced with the optimizer that the user gave, and `Recorder` marks each call of
it, so that the scalars within become inputs of the graph. Another optimizer can then be
traced alone, for the same calls. If its jaxprs differ in scalars only, the whole run
would too, and one compiled program serves both. That needs each call to stand in the
run's jaxpr as it was made, which it does not if the step differentiates or maps it.

A sweep asks this for every point, so jaxprs are compared as they come. A jitted
function that both optimizers call has one jaxpr, which is not looked into.
"""

import copy
import dataclasses
import functools
import inspect
import weakref
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
import optax
from jax.extend import core

from optax_adasgd import _numerics, _validate
from optax_adasgd._numerics import PyTree
from optax_adasgd.graph import _fresh, _signature, _trace
from optax_adasgd.graph._graph import Location
from optax_adasgd.graph._trace import at

_PLAIN_KINDS = optax.GradientTransformation, optax.GradientTransformationExtraArgs


def _transformations(optimizers: Any) -> tuple[list[Any], Any]:
    """Flattens an optimizer, or a loop's dict or tuple of several."""
    return jax.tree.flatten(optimizers, is_leaf=_validate.is_transformation)


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class _Static:
    """A leaf of a call's arguments that is no array, such as a module's activation.

    Functions are equal if their signatures are, since no recorded call runs one.
    """

    value: Any = dataclasses.field(compare=False)
    identity: Any

    @classmethod
    def unless_array(cls, leaf: Any) -> Any:
        """Wraps a leaf that `jit` would not take."""
        if isinstance(
            leaf, jax.Array | np.ndarray | np.generic | int | float | complex
        ):
            return leaf
        return cls(leaf, str(_signature_of(leaf)) if callable(leaf) else id(leaf))


def _is_static(node: Any) -> bool:
    """Whether a node of a pytree is a `_Static`."""
    return isinstance(node, _Static)


def _unwrapped(leaf: Any) -> Any:
    """Returns the value of a `_Static`, and any other leaf as it is."""
    return leaf.value if _is_static(leaf) else leaf


def _signature_of(function: Any) -> inspect.Signature | None:
    """Returns a function's signature, if it has one."""
    try:
        return inspect.signature(function)
    except (TypeError, ValueError):
        return None


def _recorded(leaf: Any) -> Any:
    """Returns an array's type, or for a function one that raises if it is called.

    An optimizer that evaluates the loss, as a line search does, cannot be traced alone.
    And the function itself would hold on to a trace.
    """

    def refuse(*args: Any, **keywords: Any) -> None:
        raise _DifferentError

    if not _is_static(leaf):
        return jax.typeof(leaf)
    if not callable(leaf.value):
        return leaf
    refuse.__signature__ = _signature_of(leaf.value)  # type: ignore[attr-defined]
    return _Static(refuse, leaf.identity)


class Call(NamedTuple):
    """One call of an optimizer, `method(*args, **keywords)`.

    `which` is the index of that optimizer, among the several that a loop may have.
    """

    which: int
    method: str
    args: PyTree
    keywords: dict[str, PyTree]

    def of(self, optimizers: Sequence[Any]) -> Callable[[PyTree, PyTree], PyTree]:
        """Returns this call of other optimizers, as a function of its arguments."""
        method = getattr(optimizers[self.which], self.method)
        return lambda args, keywords: method(*args, **keywords)

    def marked(self, number: int, optimizers: Sequence[Any]) -> Any:
        """As `of`, but under `with_scalars`, for arguments with `_Static` leaves."""

        def call(*wrapped: PyTree) -> PyTree:
            plain = jax.tree.map(_unwrapped, wrapped, is_leaf=_is_static)
            return self.of(optimizers)(*plain)

        return _trace.with_scalars(number, call)


class Recorder:
    """Marks and records the calls of an optimizer while one run is traced."""

    def __init__(self) -> None:
        self._calls: list[Call] = []
        self._descriptions: list[Any] = []
        # By the ids of the optimizers, which their stand-ins keep alive.
        self._stand_ins: dict[tuple[int, ...], list[Any]] = {}
        # The jaxpr of each call as it was made. JAX makes another to transform one.
        self._jaxprs: weakref.WeakSet[Any] = weakref.WeakSet()
        self._are_all_plain = True

    @property
    def calls(self) -> tuple[Call, ...] | None:
        """The distinct calls, with shapes for arrays; None if one is not plain.

        A plain call is marked, and `look_at` has found it unchanged.
        """
        return tuple(self._calls) if self._are_all_plain else None

    def _number_of(self, call: Call) -> int:
        """Records a call unless an equal one was made before, and returns its index."""
        args, keywords = jax.tree.map(_recorded, call[2:], is_leaf=_is_static)
        call = call._replace(args=args, keywords=keywords)
        description = call.which, call.method, jax.tree.flatten((args, keywords))
        if description not in self._descriptions:
            self._calls.append(call)
            self._descriptions.append(description)
        return self._descriptions.index(description)

    def _call(
        self,
        optimizers: list[Any],
        which: int,
        method: str,
        /,
        *args: Any,
        **extra: Any,
    ) -> Any:
        """Calls a method of one of the optimizers under `with_scalars`."""
        wrapped = jax.tree.map(_Static.unless_array, (args, extra))
        call = Call(which, method, *wrapped)
        try:
            marked = call.marked(self._number_of(call), optimizers)
            jaxpr = marked.trace(*wrapped).jaxpr
            self._jaxprs.add(jaxpr)
            return marked(*wrapped)
        # Its `init` may look at the entries of a fixed start, and it may return leaves
        # that are no arrays. A real fault raises again.
        except TypeError:
            self._are_all_plain = False
        return call.of(optimizers)(args, extra)

    def _marked(self, optimizers: list[Any], which: int) -> Any:
        """Returns a transformation of the same type, whose calls are recorded."""
        optimizer = optimizers[which]
        init, update = (
            functools.partial(self._call, optimizers, which, method)
            for method in ("init", "update")
        )
        if type(optimizer) in _PLAIN_KINDS and not getattr(optimizer, "__dict__", None):
            return type(optimizer)(init, update)
        self._are_all_plain = False  # A step may use more of it than these two.
        if type(optimizer) is optax.MultiSteps:
            optimizer = copy.copy(optimizer)
            optimizer.init, optimizer.update = init, update
        return optimizer

    def mark(self, optimizers: Any) -> Any:
        """Returns what a run calls in place of an optimizer, or of a loop's several.

        The same optimizers get the same stand-ins again. So a step that is jitted with
        a static optimizer is traced once, as in the user's own loop.
        """
        each, structure = _transformations(optimizers)
        if (key := tuple(map(id, each))) not in self._stand_ins:
            self._stand_ins[key] = [self._marked(each, i) for i in range(len(each))]
        marked = structure.unflatten(self._stand_ins[key])
        return _numerics.in_order_of(optimizers, marked)

    def look_at(self, closed: Any, *, is_in_graph: bool = True) -> None:
        """Notes whether each marked call in one of the run's jaxprs is as it was made.

        `is_in_graph` is false within a parameter, where a graph gets no `Scalar`.
        """
        for eqn in getattr(closed, "jaxpr", closed).eqns:
            if _trace.is_marked(eqn):
                is_plain = is_in_graph and eqn.params["jaxpr"] in self._jaxprs
                self._are_all_plain &= is_plain
                continue
            bodies, params = _trace.parts(eqn)
            for body in bodies:
                self.look_at(body, is_in_graph=is_in_graph)
            for inner in _trace.jaxprs_in(params):
                self.look_at(inner, is_in_graph=False)


class _DifferentError(Exception):
    """Two optimizers may differ in more than their scalars."""


def _require(condition: object) -> None:
    """Ends a comparison as "different" unless the condition holds."""
    if not condition:
        raise _DifferentError


class _Stretch(NamedTuple):
    """A jaxpr, or a part of one."""

    inputs: Sequence[Any]
    equations: Sequence[Any]
    outputs: Sequence[Any]
    constants: Mapping[Any, Any]

    def split(self, like: "_Stretch") -> tuple["_Stretch", "_Stretch"]:
        """Splits off a first part as long as `like`, and returns both parts."""
        i, e, o = len(like.inputs), len(like.equations), len(like.outputs)
        inputs, equations, outputs, constants = self
        return (
            _Stretch(inputs[:i], equations[:e], outputs[:o], constants),
            _Stretch(inputs[i:], equations[e:], outputs[o:], constants),
        )


def _whole(closed: Any) -> _Stretch:
    """Returns a whole jaxpr as a `_Stretch`."""
    jaxpr = getattr(closed, "jaxpr", closed)
    constants = {var: closed.consts[i] for i, var in enumerate(jaxpr.constvars)}
    return _Stretch(jaxpr.invars, jaxpr.eqns, jaxpr.outvars, constants)


class _Comparison:
    """Walks two jaxprs side by side, and collects the scalars that differ."""

    def __init__(self) -> None:
        self.changes: dict[Location, Any] = {}

    def _values(
        self, own: Any, other: Any, aval: Any, location: Location | None
    ) -> None:
        """Compares two literals or constants. Only scalars may differ."""
        if own is not other:
            # A copy that JAX keeps may be older than an edit.
            _require(_trace.is_a_scalar(aval) and not _fresh.is_kept(other))
            old, new = (np.array(each, aval.dtype)[()] for each in (own, other))
            if old.tobytes() != new.tobytes():
                if location is None:
                    raise _DifferentError
                self.changes[location] = new

    def _equations(self, own: Any, other: Any, location: Location | None) -> None:
        """Compares the primitives, parameters and bodies of two equations."""
        _require(own.primitive is other.primitive and own.ctx == other.ctx)
        (inner, params), (other_inner, other_params) = map(_trace.parts, (own, other))
        _require(
            len(inner) == len(other_inner) and params.keys() == other_params.keys()
        )
        _require(
            all(_signature.are_equal(v, other_params[k]) for k, v in params.items())
        )
        for index, pair in enumerate(zip(inner, other_inner, strict=True)):
            self.jaxprs(*pair, _trace.location_within(own, location, index))

    def jaxprs(self, own: Any, other: Any, location: Location | None) -> None:
        """Compares two jaxprs."""
        if own is not other:
            self.stretches(own, _whole(other), location)

    def stretches(self, own: Any, other: _Stretch, location: Location | None) -> None:
        """Compares a jaxpr with a part of another, equation by equation."""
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
                    self._values(a.val, b.val, a.aval, at(location, place, index))
                elif a in unmet:
                    _require(not isinstance(b, core.Literal) and b in other.constants)
                    define([a], [b])
                    values = ours.constants[a], other.constants[b]
                    self._values(
                        *values, a.aval, at(location, "constant", unmet.pop(a))
                    )
                else:
                    _require(twins[a] is b)

        define(ours.inputs, other.inputs)
        _require(len(ours.equations) == len(other.equations))
        for index, (a, b) in enumerate(
            zip(ours.equations, other.equations, strict=True)
        ):
            read(a.invars, b.invars, index)
            self._equations(a, b, at(location, index))
            define(a.outvars, b.outvars)
        read(ours.outputs, other.outputs, "output")


def _with_kinds(optimizers: Any) -> tuple[list[Any], Any]:
    """Flattens optimizers. Also returns what a step can see of them without a call."""
    each, structure = _transformations(optimizers)
    # A structure has a dict's keys sorted, and the step sees them as they were given.
    numbered = _numerics.in_order_of(optimizers, structure.unflatten(range(len(each))))
    return each, (structure, repr(numbered), list(map(type, each)))


class OptimizerTrace:
    """The jaxprs of some calls of an optimizer, to compare other optimizers with."""

    def __init__(self, optimizer: Any, calls: Sequence[Call]) -> None:
        self._calls, self._jaxprs = calls, None
        each, self._kinds = _with_kinds(optimizer)
        arguments = [(call.args, call.keywords) for call in calls]
        self._leaves, self._tree = jax.tree.flatten(arguments, is_leaf=_is_static)
        marked = [call.marked(number, each) for number, call in enumerate(calls)]
        try:
            closed, self._structure = self._trace(marked, self._leaves)
        # Besides the loss, it may need a fixed start, or the mesh of the run's trace.
        except Exception:
            return
        # JAX may take something out of a jitted function, where it would be no scalar.
        # And a jaxpr that is kept here must not keep a copy of an array alive.
        whole = _whole(closed)
        inputs = [id(var) for eqn in whole.equations for var in eqn.invars]
        outputs = [id(var) for eqn in whole.equations for var in eqn.outvars]
        if (
            len(whole.equations) == len(calls)
            and inputs == list(map(id, whole.inputs))
            and outputs == list(map(id, whole.outputs))
            and not _fresh.copies_in([_trace.from_jaxpr(closed)])
        ):
            self._jaxprs = [eqn.params["jaxpr"] for eqn in whole.equations]

    def _trace(
        self, functions: Sequence[Callable[..., PyTree]], leaves: list[Any]
    ) -> tuple[Any, Any]:
        """Returns one jaxpr of all the calls, and the structure of their results.

        `leaves` are those of all the calls' arguments. Each array is given by its type.
        """
        # All in one trace and on flat lists, since JAX takes longer to begin a trace
        # and to name its arguments than to make it.
        places = [i for i, leaf in enumerate(self._leaves) if not _is_static(leaf)]
        structure = None

        def flat(arrays: list[Any]) -> list[Any]:
            nonlocal structure
            given = dict(enumerate(leaves)) | dict(zip(places, arrays, strict=True))
            arguments = jax.tree.unflatten(self._tree, given.values())
            calls = zip(functions, arguments, strict=True)
            results, structure = jax.tree.flatten([f(*args) for f, args in calls])
            return results

        with _fresh.now():
            return jax.make_jaxpr(flat)([leaves[i] for i in places]), structure

    def changed_scalars(self, other: Any) -> dict[Location, Any] | None:
        """Returns the scalars in which `other` differs; None if it may in more."""
        if self._jaxprs is None:
            return None
        comparison = _Comparison()
        try:
            each, kinds = _with_kinds(other)
            _require(kinds == self._kinds)
            functions = [call.of(each) for call in self._calls]
            leaves = list(map(_unwrapped, self._leaves))
            closed, structure = self._trace(functions, leaves)
            _require(structure == self._structure)
            left = _whole(closed)
            for index, jaxpr in enumerate(self._jaxprs):
                first, left = left.split(_whole(jaxpr))
                comparison.stretches(jaxpr, first, (index,))
            _require(not left.equations)
        # If it is no difference but a real fault, it raises again in the whole trace.
        except Exception:
            return None
        return comparison.changes
