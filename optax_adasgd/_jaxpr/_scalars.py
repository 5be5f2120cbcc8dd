"""Makes an optimizer's scalars, such as its learning rate, arguments of the program.

A run is traced with the optimizer that the user gave, and `Recorder` marks each call of
it, so that the scalars within become inputs of the graph. Another optimizer can then be
traced alone, for the same calls. If its jaxprs differ in scalars only, the whole run
would too, and one compiled program serves both. That needs each call to stand in the
run's jaxpr as it was made, which it does not if the step differentiates or maps it.
"""

import copy
import dataclasses
import functools
import weakref
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
import optax

from optax_adasgd import _numerics, _validate
from optax_adasgd._jaxpr import _fresh, _signature, _trace
from optax_adasgd._jaxpr._graph import Graph, Location, Scalar
from optax_adasgd._numerics import PyTree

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
        return cls(leaf, str(_validate.signature(leaf)) if callable(leaf) else id(leaf))


def _is_static(node: Any) -> bool:
    """Whether a node of a pytree is a `_Static`."""
    return isinstance(node, _Static)


def _unwrapped(leaf: Any) -> Any:
    """Returns the value of a `_Static`, and any other leaf as it is."""
    return leaf.value if _is_static(leaf) else leaf


def _recorded(leaf: Any) -> Any:
    """Returns an array's type, or for a function one that raises if it is called.

    An optimizer that evaluates the loss, as a line search does, cannot be traced alone.
    And the function itself would hold on to a trace.
    """

    def refuse(*args: Any, **keywords: Any) -> None:
        raise ValueError("The optimizer calls a function of the step's.")

    if not _is_static(leaf):
        return jax.typeof(leaf)
    if not callable(leaf.value):
        return leaf
    refuse.__signature__ = _validate.signature(leaf.value)  # type: ignore[attr-defined]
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
            optimizer.init = init
            optimizer.update = update
        return optimizer

    def mark(self, optimizers: Any) -> Any:
        """Returns what a run calls in place of an optimizer, or of a loop's several.

        The same optimizers get the same stand-ins again. So a step that is jitted with
        a static optimizer is traced once, as in the user's own loop.
        """
        each, structure = _transformations(optimizers)
        key = tuple(map(id, each))
        if key not in self._stand_ins:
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


def _with_kinds(optimizers: Any) -> tuple[list[Any], Any]:
    """Flattens optimizers. Also returns what a step can see of them without a call."""
    each, structure = _transformations(optimizers)
    # A structure has a dict's keys sorted, and the step sees them as they were given.
    numbered = _numerics.in_order_of(optimizers, structure.unflatten(range(len(each))))
    return each, (structure, repr(numbered), list(map(type, each)))


class OptimizerTrace:
    """The graph of some calls of an optimizer, to compare other optimizers with."""

    def __init__(self, optimizer: Any, calls: Sequence[Call]) -> None:
        self._calls = calls
        each, self._kinds = _with_kinds(optimizer)
        self._graph = self._trace(each)
        self._signature = self._graph and _signature.signature_of([self._graph])

    def _trace(self, optimizers: Sequence[Any]) -> Graph | None:
        """Returns one graph of all the calls; None if they cannot be made alone."""

        def all_calls(arguments: list[PyTree]) -> list[PyTree]:
            return [
                call.marked(number, optimizers)(*arguments[number])
                for number, call in enumerate(self._calls)
            ]

        arguments = [(call.args, call.keywords) for call in self._calls]
        try:
            return _fresh.trace_now(all_calls, arguments)
        # They may need the loss, a fixed start, or the mesh of the run's trace. A real
        # fault raises again in the whole trace.
        except Exception:
            return None

    def changed_scalars(self, other: Any) -> dict[Location, Any] | None:
        """Returns the scalars of `other`; None if it may differ in more than those."""
        each, kinds = _with_kinds(other)
        if self._graph is None or kinds != self._kinds:
            return None
        graph = self._trace(each)
        if graph is None or graph.structure != self._graph.structure:
            return None
        signature = _signature.signature_of([graph])
        if signature != self._signature or not signature.complete:
            return None
        scalars = {}
        for own, theirs in zip(self._graph.constants, graph.constants, strict=True):
            if isinstance(own, Scalar) and isinstance(theirs, Scalar):
                scalars[own.location] = theirs.value
            elif not _signature.are_equal_constants(own, theirs):
                return None
        return scalars
