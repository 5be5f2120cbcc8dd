"""An optimizer's numbers, such as its learning rate, as arguments of the program.

An optimizer is traced with the values that the user gave it, and its scalars then
become inputs of the graph. Another optimizer is traced alone, for the same arguments.
If it does the same with them, the whole run would be the same too, but for those
numbers. That holds if the run only calls it; a user's loop is traced whole for each.
"""

import contextlib
import functools
import inspect
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import optax

from optax_adasgd import _numerics, _validate
from optax_adasgd._numerics import PyTree
from optax_adasgd.graph import Location, Original, with_scalars

_PLAIN_KINDS = optax.GradientTransformation, optax.GradientTransformationExtraArgs


class _NotAloneError(Exception):
    """The optimizer evaluates the loss, as a line search does."""


def _stand_in(function: Any) -> Callable[..., Any]:
    def refuse(*args: Any, **keywords: Any) -> None:
        raise _NotAloneError

    # An optimizer may go by its signature. The function itself would hold on to a
    # trace.
    refuse.__signature__ = inspect.signature(function)  # type: ignore[attr-defined]
    return refuse


class _Call(NamedTuple):
    """`method(*args, **arrays, **functions)` of an optimizer."""

    method: str
    args: PyTree
    arrays: dict[str, PyTree]
    functions: dict[str, Any]

    def of(self, optimizer: Any) -> Callable[[PyTree, PyTree], PyTree]:
        method = getattr(optimizer, self.method)
        return lambda args, arrays: method(*args, **arrays, **self.functions)


class Calls:
    """Those of one optimizer, while a run is traced."""

    def __init__(self, optimizer: Any) -> None:
        self._optimizer = optimizer
        self._made: list[_Call] = []
        self._are_all_marked = type(optimizer) in _PLAIN_KINDS
        self._original: Original | None = None

    def _call(
        self, optimizer: Any, method: str, /, *args: PyTree, **extra: Any
    ) -> PyTree:
        functions = {k: v for k, v in extra.items() if inspect.isfunction(v)}
        arrays = {k: v for k, v in extra.items() if k not in functions}
        function = _Call(method, args, arrays, functions).of(optimizer)
        try:
            stand_ins = {name: _stand_in(each) for name, each in functions.items()}
            likes = jax.tree.map(jax.typeof, args), jax.tree.map(jax.typeof, arrays)
            self._made.append(_Call(method, *likes, stand_ins))
            return with_scalars(len(self._made) - 1, function)(args, arrays)
        # Its `init` may look at the entries of a fixed start, and a loop may hand it
        # leaves that are no arrays. A real fault raises again.
        except TypeError:
            self._are_all_marked = False
        return function(args, arrays)

    def _recording(self, optimizer: Any) -> Any:
        kind = type(optimizer)
        if kind not in _PLAIN_KINDS:  # It may have more to offer, as `MultiSteps` does.
            return optimizer
        methods = ("init", "update")
        return kind(*(functools.partial(self._call, optimizer, m) for m in methods))

    @property
    def optimizer(self) -> Any:
        """What the run uses in place of its optimizer, or of a loop's several."""
        is_one = _validate.is_transformation
        recording = jax.tree.map(self._recording, self._optimizer, is_leaf=is_one)
        return _numerics.in_order_of(self._optimizer, recording)

    def trace_alone(self) -> None:
        """Prepares for `changes`, while the optimizer still is what the run saw."""
        if not self._are_all_marked:
            return
        # Besides the loss, it may need a fixed start, or the mesh of the run's trace.
        with contextlib.suppress(Exception):
            self._original = Original(
                [call.of(self._optimizer) for call in self._made],
                [(call.args, call.arrays) for call in self._made],
            )

    def changes(self, other: Any) -> dict[Location, Any] | None:
        """The numbers in which another optimizer differs; None if maybe in more."""
        if self._original is None:
            return None
        try:
            return self._original.changes([call.of(other) for call in self._made])
        # A real fault raises again when its own run is traced.
        except Exception:
            return None
