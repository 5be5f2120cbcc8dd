"""What the processes of a `jax.distributed` job tell each other."""

import hashlib
import io
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax.experimental import multihost_utils
from numpy.typing import NDArray

from optax_adasgd._numerics import PyTree
from optax_adasgd.results.files import is_leader


def gather(tree: PyTree) -> PyTree:
    """Every process's `tree`, stacked along a new first axis."""
    return multihost_utils.process_allgather(tree)


def joined(arrays: list[NDArray[Any]]) -> list[NDArray[Any]]:
    """Every process's arrays, in one list. They keep any shapes and dtypes."""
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


def leaders_number(number: int) -> int:
    """The leader's value of `number`."""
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
    """Calls `read` in the leader alone. All get its bytes, or raise its ValueError."""
    if jax.process_count() == 1:
        return read() or b""
    content, failed = b"", False
    if is_leader():
        try:
            content = read() or b""
        except ValueError as error:
            content, failed = str(error).encode(), True
    failed = bool(leaders_number(failed))
    # In pieces, so that no device has to hold a large file.
    pieces = []
    while size := leaders_number(min(len(content), 2**26)):
        piece = np.frombuffer(content[:size].ljust(size), np.uint8)
        pieces.append(
            multihost_utils.broadcast_one_to_all(piece).astype(np.uint8).tobytes()
        )
        content = content[size:]
    if failed:
        raise ValueError(b"".join(pieces).decode())
    return b"".join(pieces)
