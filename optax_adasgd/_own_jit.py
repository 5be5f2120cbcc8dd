"""`jax.jit` for the library's own functions, whose traces never go stale.

Each call of a verb traces in a new scope, in which JAX reuses no earlier trace, since
a user's function may have changed (see `graph/_fresh.py`). A function of this library
that reads nothing but arrays and numbers cannot change, and need not pay for that.
"""

import contextlib
import contextvars
import functools
from collections.abc import Callable, Sequence
from typing import Any, TypeVar, cast

import jax

_Function = TypeVar("_Function", bound=Callable[..., Any])

# Returns a context that leaves the present scope. `graph/_fresh.py` sets it.
LEAVE_SCOPE: contextvars.ContextVar[
    Callable[[], contextlib.AbstractContextManager[Any]]
] = contextvars.ContextVar("leave_scope", default=contextlib.nullcontext)


def own_jit(static_argnums: Sequence[int] = ()) -> Callable[[_Function], _Function]:
    """Jits a function so that all scopes share its traces.

    The function must call no code of the user's, and take no pytree class of theirs.
    """

    def decorate(function: _Function) -> _Function:
        jitted = jax.jit(function, static_argnums=static_argnums)

        @functools.wraps(function)
        def call(*args: Any) -> Any:
            with LEAVE_SCOPE.get()():
                return jitted(*args)

        return cast(_Function, call)

    return decorate
