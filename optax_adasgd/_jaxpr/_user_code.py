"""Watches a user's function while JAX traces it, for two signs that it is not pure.

One is an error that says that the function needed the value of an array. The other is
a draw from the global generator of `np.random` or `random`, which a trace would freeze.
"""

import contextlib
import contextvars
import pickle
import random
import traceback
from collections.abc import Iterator
from pathlib import Path

import jax
import numpy as np

_NEEDS_A_VALUE = (jax.errors.JAXTypeError, jax.errors.NonConcreteBooleanIndexError)
AS_THREEFRY = (
    "jax.random.wrap_key_data(jax.random.bits(key, (2,), 'uint32'), "
    "impl='threefry2x32')"
)
_DRAWING: contextvars.ContextVar[list[str] | None] = contextvars.ContextVar(
    "drawing", default=None
)


class NotJittableError(ValueError):
    """A user's function cannot be traced. JAX's own error is the cause."""


def _global_random_state() -> bytes:
    """Returns the state of the global generators of `random` and `np.random`."""
    return pickle.dumps((random.getstate(), np.random.get_state(legacy=False)))  # noqa: NPY002


def _error_of_jax(error: BaseException | None) -> BaseException | None:
    """Finds JAX's error for a missing value among an error and its causes."""
    while error is not None and not isinstance(error, NotJittableError):
        is_a_leak = isinstance(error, jax.errors.UnexpectedTracerError)
        if isinstance(error, _NEEDS_A_VALUE) and not is_a_leak:
            return error
        error = error.__cause__ or error.__context__
    return None


def _place(error: BaseException) -> str:
    """Names the innermost line of a traceback that is not JAX's or this package's."""
    place = ""
    for frame, line in traceback.walk_tb(error.__traceback__):
        package = frame.f_globals.get("__name__", "").partition(".")[0]
        if package not in ("jax", "contextlib", __name__.partition(".")[0]):
            place = f" at {Path(frame.f_code.co_filename).name}:{line}"
    return place


@contextlib.contextmanager
def user_code(name: str) -> Iterator[None]:
    """Wraps a call of the user's function that messages know as `name`."""
    drawing = _DRAWING.get()
    before = None if drawing is None else _global_random_state()
    try:
        yield
    except Exception as error:
        if all(kind in str(error) for kind in ("key<phx4>", "key<fry>")):
            raise ValueError(
                f"{name} mixes two kinds of key{_place(error)}: init gets a Philox "
                f"key, and a step a Threefry key. In init, convert it: {AS_THREEFRY}."
            ) from error
        of_jax = _error_of_jax(error)
        if of_jax is None:
            raise
        raise NotJittableError(
            f"{name} must be jittable, but it needs the value of a traced array"
            f"{_place(error)} ({type(of_jax).__name__}). Use jnp.where or lax.cond in "
            "place of `if`, and jax.numpy in place of NumPy, math or float(). For a "
            "library such as scikit-learn, use jax.pure_callback."
        ) from of_jax
    if drawing is not None and _global_random_state() != before:
        drawing.append(name)


@contextlib.contextmanager
def watching_global_generators() -> Iterator[list[str]]:
    """Yields a list that gets the name of each user's function that moves one."""
    drawing: list[str] = []
    token = _DRAWING.set(drawing)
    try:
        yield drawing
    finally:
        _DRAWING.reset(token)
