"""Remembers what was compiled for which objects, and knows when to forget it."""

import dataclasses
import functools
import gc
import inspect
from collections.abc import Callable, Hashable
from typing import Any, TypeVar

import jax

from optax_adasgd._numerics import is_x64

_T = TypeVar("_T")
_last_x64: bool | None = None


class Same:
    """Compares an object by identity, and keeps it alive so that the identity lasts."""

    def __init__(self, value: Any) -> None:
        self.value = value

    def __hash__(self) -> int:
        return id(self.value)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Same) and other.value is self.value


def fingerprint(value: Any, depth: int = 4) -> object:
    """Equal for two calls only if tracing `value` would give the same program.

    It sees an attribute that was set anew, as in `oracle.sigma = 2`. Like `jax.jit`,
    it cannot see a change in what a function reads from outside, or inside an array.
    """
    if isinstance(value, int | float | str | None):
        return type(value), value
    if depth == 0:
        return Same(value)
    if isinstance(value, dict):
        return tuple((k, fingerprint(item, depth - 1)) for k, item in value.items())
    if type(value) is list:
        return tuple(fingerprint(item, depth - 1) for item in value)
    if inspect.ismethod(value):
        return Same(value.__func__), fingerprint(value.__self__, depth)
    if type(value) is functools.partial:  # A sweep makes these anew at each call.
        return Same(value.func), fingerprint(value.keywords, depth), Same(value.args)
    attributes = getattr(value, "__dict__", None)
    if not isinstance(attributes, dict):
        return Same(value)
    identity = type(value) if dataclasses.is_dataclass(value) else Same(value)
    return identity, fingerprint(attributes, depth)


@dataclasses.dataclass(frozen=True)
class _Request:
    key: Hashable
    make: Callable[[], Any] = dataclasses.field(compare=False)


@functools.lru_cache(maxsize=16)
def _remembered(request: _Request) -> Any:
    return request.make()


def mind_x64() -> None:
    """Forgets all traces if the x64 mode has changed. Call it before tracing user code.

    While any trace that read a NumPy array is alive, JAX 0.10 to 0.12 give that array
    the same precision in the other mode too. A loss that closes over one would then
    fail, or compute with float32 values under x64.
    """
    global _last_x64
    if _last_x64 not in (None, is_x64()):
        _remembered.cache_clear()
        jax.clear_caches()
        gc.collect()
    _last_x64 = is_x64()


def remember(key: Hashable, make: Callable[[], _T]) -> _T:
    """`make()`, or what it returned for a recent equal key in this x64 mode."""
    mind_x64()
    made: _T = _remembered(_Request((key, is_x64()), make))
    return made
