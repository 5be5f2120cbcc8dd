"""What the processes of a `jax.distributed` job tell each other.

Before any data, they exchange how they stand, until all have arrived. So one that
fails can tell the others, wherever they wait or work.
"""

import contextlib
import dataclasses
import functools
import hashlib
import io
import math
import threading
import time
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar

import jax
import numpy as np
from jax.experimental import multihost_utils
from numpy.typing import NDArray

from optax_adasgd._numerics import PyTree
from optax_adasgd.graph import own_settings
from optax_adasgd.results.files import is_leader

_P = ParamSpec("_P")
_T = TypeVar("_T")

_WORKING, _ARRIVED, _FAILED = range(3)
_MESSAGE_BYTES = 2047
_SECONDS_BETWEEN_LOOKS = 1.0


class OtherProcessError(ValueError):
    """Another process of the job has failed. The message holds its error."""


@dataclasses.dataclass
class _Call(threading.local):
    """Whether this thread is within a verb, and when it last heard from the others."""

    is_open: bool = False
    last_exchange: float = 0.0


_CALL = _Call()


def _exchange(state: int, message: str = "") -> bool:
    """Tells all processes this one's state. Returns whether all have arrived."""
    text = message.encode(errors="replace")[:_MESSAGE_BYTES].ljust(_MESSAGE_BYTES)
    with own_settings():
        own = np.frombuffer(bytes([state]) + text, np.uint8)
        rows = multihost_utils.process_allgather(own)
    _CALL.last_exchange = time.monotonic()
    for index in np.flatnonzero(rows[:, 0] == _FAILED):
        error = rows[index, 1:].tobytes().decode(errors="replace").rstrip()
        raise OtherProcessError(f"Process {index} failed with {error}")
    return bool((rows[:, 0] == _ARRIVED).all())


def _wait_for_all() -> None:
    """Waits until every process has arrived, or raises the error of one that failed."""
    while not _exchange(_ARRIVED):
        pass


def look_for_failures() -> None:
    """Raises if another process has failed. Long work calls it often."""
    is_due = time.monotonic() > _CALL.last_exchange + _SECONDS_BETWEEN_LOOKS
    if is_due and jax.process_count() > 1:
        _exchange(_WORKING)


def failing_together(function: Callable[_P, _T]) -> Callable[_P, _T]:
    """Decorates a verb, so that if it raises in one process, it does in all."""

    @functools.wraps(function)
    def call(*args: _P.args, **kwargs: _P.kwargs) -> _T:
        if _CALL.is_open or not jax.distributed.is_initialized():
            return function(*args, **kwargs)
        _CALL.is_open = True
        try:
            result = function(*args, **kwargs)
        except OtherProcessError:
            raise
        except BaseException as error:
            # The others may be gone, and this error is the one to show.
            with contextlib.suppress(Exception):
                _exchange(_FAILED, f"{type(error).__name__}: {error}")
            raise
        finally:
            _CALL.is_open = False
        _wait_for_all()
        return result

    return call


def gather(tree: PyTree) -> PyTree:
    """Returns every process's `tree`, stacked along a new first axis."""
    _wait_for_all()
    return multihost_utils.process_allgather(tree)


def joined(arrays: list[NDArray[Any]]) -> list[NDArray[Any]]:
    """Returns every process's arrays in one list. They keep any shapes and dtypes."""
    if jax.process_count() == 1:
        return arrays
    np.savez(buffer := io.BytesIO(), *arrays)
    content = np.frombuffer(buffer.getvalue(), np.uint8)
    longest = int(gather(np.uint32(len(content))).max())
    sizes, contents = gather((np.uint32(len(content)), np.resize(content, longest)))
    found = []
    for size, each in zip(sizes, contents, strict=True):
        with np.load(io.BytesIO(each[:size].tobytes())) as archive:
            found += [archive[f"arr_{index}"] for index in range(len(archive))]
    return found


def share_of(runs: int) -> int:
    """Returns how many of so many runs each process makes."""
    share: int = math.ceil(runs / jax.process_count())
    return share


def leaders_number(number: int) -> int:
    """Returns the value that `number` has in process 0, the leader."""
    return int(gather(np.uint32(number))[0])


def in_any_process(happened: bool) -> bool:
    """Whether `happened` is true here or in another process."""
    if jax.process_count() == 1:
        return happened
    return bool(gather(np.bool_(happened)).any())


def check_agreement(description: str) -> None:
    """Refuses to mix the runs of processes that were asked for different jobs."""
    if jax.process_count() > 1:
        digest = hashlib.sha256(description.encode()).digest()
        digests = gather(np.frombuffer(digest, np.uint32))
        if (digests != digests[0]).any():
            raise ValueError(
                "Every process must make the same call, with the same problem, data, "
                "optimizer, oracle, metrics, seed, runs and steps, on the same "
                f"libraries. The others differ from this one: {description}."
            )


def from_leader(read: Callable[[], bytes | None]) -> bytes:
    """Calls `read` in process 0 alone, and returns its bytes in all."""
    if jax.process_count() == 1:
        return read() or b""
    content = (read() or b"") if is_leader() else b""
    # In pieces, so that no device has to hold a large file.
    pieces = []
    while size := leaders_number(min(len(content), 2**26)):
        piece = np.frombuffer(content[:size].ljust(size), np.uint8)
        pieces.append(
            multihost_utils.broadcast_one_to_all(piece).astype(np.uint8).tobytes()
        )
        content = content[size:]
    return b"".join(pieces)
