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
from collections.abc import Callable, Iterator
from typing import Any, ParamSpec, TypeVar

import jax
import numpy as np
from jax.experimental import multihost_utils
from numpy.typing import NDArray

from optax_adasgd._engine._packing import pack, unpack
from optax_adasgd._jaxpr import RUN_ERRORS, own_settings
from optax_adasgd.results.files import is_leader

_P = ParamSpec("_P")
_T = TypeVar("_T")

# A process that is pausing has arrived, and asks those that work to come too.
_WORKING, _ARRIVED, _PAUSING, _FAILED = range(4)
_MESSAGE_BYTES = 2047
_SECONDS_BETWEEN_LOOKS = 0.5
# Data travel through the devices, so each must have room for this much at a time.
_PIECE_BYTES = 2**26


class OtherProcessError(ValueError):
    """Another process of the job has failed. The message holds its error."""


@dataclasses.dataclass
class _Call(threading.local):
    """Whether this thread is within a verb, and when it last heard from the others."""

    is_open: bool = False
    last_exchange: float = 0.0


_CALL = _Call()


@contextlib.contextmanager
def _in_contact() -> Iterator[None]:
    """Turns the error of an exchange with a process that is gone into a clear one."""
    try:
        with own_settings():
            yield
    except RUN_ERRORS as error:
        raise OtherProcessError(
            "This process has lost contact with another one of the job, as when that "
            "is killed. Start all of them again; a checkpoint resumes. JAX may keep "
            "this process alive for the heartbeat_timeout_seconds of "
            "jax.distributed.initialize."
        ) from error


def _exchange(state: int, message: str = "") -> set[int]:
    """Tells all processes this one's state, and returns the states that they are in."""
    text = message.encode(errors="replace")[:_MESSAGE_BYTES].ljust(_MESSAGE_BYTES)
    with _in_contact():
        own = np.frombuffer(bytes([state]) + text, np.uint8)
        rows = multihost_utils.process_allgather(own)
    _CALL.last_exchange = time.monotonic()
    for index in np.flatnonzero(rows[:, 0] == _FAILED):
        error = rows[index, 1:].tobytes().decode(errors="replace").rstrip()
        raise OtherProcessError(f"Process {index} failed with {error}")
    return set(rows[:, 0].tolist())


def meet(wants_pause: Callable[[], bool] = lambda: False) -> bool:
    """Waits until every process has arrived, or raises the error of one that failed.

    Returns whether any of several processes wants a pause.
    """
    while jax.process_count() > 1:
        states = _exchange(_PAUSING if wants_pause() else _ARRIVED)
        if _WORKING not in states:
            return _PAUSING in states
    return False


def look_at_others() -> bool:
    """Returns whether another process wants a pause, and raises if one has failed.

    Long work calls it often.
    """
    is_due = time.monotonic() > _CALL.last_exchange + _SECONDS_BETWEEN_LOOKS
    return is_due and jax.process_count() > 1 and _PAUSING in _exchange(_WORKING)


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
        meet()
        return result

    return call


def _gather(array: Any) -> np.ndarray:
    """Returns every process's small array, stacked along a new first axis."""
    meet()
    with _in_contact():
        gathered: np.ndarray = multihost_utils.process_allgather(array)
    return gathered


def _pieces(
    content: bytes | memoryview, most: int
) -> Iterator[tuple[list[int], NDArray[np.uint8]]]:
    """Cuts each process's bytes into pieces, until none has any left.

    Yields the length of every process's piece, and this one's, padded to one size.
    """
    rest = np.frombuffer(content, np.uint8)
    while (lengths := _gather(np.uint32(min(len(rest), most)))).any():
        # A power of two, since each size is a compilation.
        piece = np.zeros(2 ** math.ceil(math.log2(lengths.max())), np.uint8)
        own = rest[:most]
        piece[: len(own)] = own
        yield lengths.tolist(), piece
        rest = rest[most:]


def _as_bytes(value: Any) -> memoryview:
    """Returns the bytes of any value that `pack` takes."""
    file = io.BytesIO()
    np.savez(file, *pack(value))
    return file.getbuffer()


def _value_in(file: io.BytesIO) -> Any:
    """Reverses `_as_bytes`, and frees the file."""
    file.seek(0)
    with file, np.load(file) as archive:
        return unpack(list(archive.values()))


def joined(value: _T, *, for_leader: bool = False) -> list[_T]:
    """Returns every process's value. With `for_leader`, only process 0 gets any."""
    if jax.process_count() == 1:
        return [value]
    is_wanted = is_leader() or not for_leader
    files = [io.BytesIO() for _ in range(jax.process_count())] if is_wanted else []
    most = _PIECE_BYTES // jax.process_count()
    for lengths, piece in _pieces(_as_bytes(value), most):
        for file, row, length in zip(files, _gather(piece), lengths, strict=False):
            file.write(row[:length].data)
    return [_value_in(file) for file in files]


def share_of(runs: int) -> int:
    """Returns how many of so many runs each process makes."""
    share: int = math.ceil(runs / jax.process_count())
    return share


def leaders_number(number: int) -> int:
    """Returns the value that `number` has in process 0, the leader."""
    return int(_gather(np.uint32(number))[0])


def largest(number: int) -> int:
    """Returns the largest value that `number` has in any process."""
    return number if jax.process_count() == 1 else int(_gather(np.uint32(number)).max())


def in_any_process(happened: bool) -> bool:
    """Whether `happened` is true here or in another process."""
    return bool(largest(happened))


def check_agreement(description: str) -> None:
    """Refuses to mix the runs of processes that were asked for different jobs."""
    if jax.process_count() > 1:
        digest = hashlib.sha256(description.encode()).digest()
        digests = _gather(np.frombuffer(digest, np.uint32))
        if (digests != digests[0]).any():
            raise ValueError(
                "Every process must make the same call, with the same problem, data, "
                "optimizer, oracle, metrics, seed, runs and steps, on the same "
                f"libraries and kind of device. The others differ from this one: "
                f"{description}."
            )


def from_leader(read: Callable[[], _T]) -> _T:
    """Calls `read` in process 0 alone, and returns its result in all."""
    if jax.process_count() == 1:
        return read()
    content = _as_bytes(read()) if is_leader() else b""
    file = io.BytesIO()
    for lengths, piece in _pieces(content, _PIECE_BYTES):
        with _in_contact():
            received = multihost_utils.broadcast_one_to_all(piece)
        file.write(received[: lengths[0]].astype(np.uint8).data)
    value: _T = _value_in(file)
    return value
