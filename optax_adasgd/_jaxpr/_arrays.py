"""The arrays that graphs read: hashed, safe from edits, and on each device once."""

import hashlib
import weakref
from concurrent import futures
from typing import Any

import jax
import numpy as np

from optax_adasgd import _numerics
from optax_adasgd._jaxpr._graph import Scalar

# The hashes of arrays that nothing can edit, by their ids, for as long as they live.
_IN_ADVANCE: dict[int, futures.Future[str]] = {}


def hash_in_advance(array: jax.Array, entries: np.ndarray) -> None:
    """Hashes a private array once, on a core that tracing and compiling leave idle."""
    pool = futures.ThreadPoolExecutor(1, "optax_adasgd")
    _IN_ADVANCE[id(array)] = pool.submit(content_hash, entries)
    pool.shutdown(wait=False)
    weakref.finalize(array, _IN_ADVANCE.pop, id(array))


def content_hash(array: Any) -> str:
    """Returns a text that two arrays share only if dtype, shape and entries do."""
    if id(array) in _IN_ADVANCE:
        return _IN_ADVANCE[id(array)].result()
    label = f"{array.dtype} {array.shape}"
    entries = np.ravel(_numerics.on_host(array)).view(np.uint8)
    return f"{label} {hashlib.sha256(entries.data).hexdigest()}"


class Constant:
    """A snapshot of an array that a graph reads, as it was during the trace.

    Attributes:
        hash: Its `content_hash`.
    """

    def __init__(self, array: Any, content: str) -> None:
        self.hash = content
        # JAX's arrays cannot change. A NumPy array can, even while a job runs.
        is_jax = isinstance(array, jax.Array)
        self._array = array if is_jax else _numerics.aligned_copy(array)
        self._placed: dict[Any, jax.Array] = {}

    def on(self, device: jax.Device) -> jax.Array:
        """Returns the array on `device`, where it is placed once."""
        if device not in self._placed:
            self._placed[device] = jax.device_put(self._array, device)
        return self._placed[device]


class ConstantPool:
    """The constants of one call. Equal arrays are kept once for all its jobs."""

    def __init__(self) -> None:
        self._by_content: dict[str, Constant] = {}
        # The JAX arrays that the constants hold, so that each id stays its array's.
        self._by_id: dict[int, Constant] = {}

    def keep(self, array: Any) -> Constant | Scalar:
        """Returns the snapshot of `array` as it is now. A `Scalar` stays."""
        if isinstance(array, Scalar):
            return array
        if id(array) in self._by_id:
            return self._by_id[id(array)]
        if not isinstance(array, jax.Array | np.ndarray | np.generic):
            raise ValueError(
                f"A traced function reads {array!r} from outside, which runs cannot "
                "share. Keep what changes in the parameters or in a state."
            )
        content = content_hash(array)
        if content not in self._by_content:
            self._by_content[content] = Constant(array, content)
            if isinstance(array, jax.Array):
                self._by_id[id(array)] = self._by_content[content]
        return self._by_content[content]
