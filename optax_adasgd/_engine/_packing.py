"""Turns records of arrays into what a file or another process can take, and back."""

import dataclasses
import json
import math
from collections.abc import Sequence
from typing import Any, TypeVar

import numpy as np

_Class = TypeVar("_Class", bound=type)

_RECORDS: dict[str, type] = {}


def packable(record: _Class) -> _Class:
    """Decorates a named tuple or a dataclass, so that `unpack` may build it."""
    _RECORDS[record.__name__] = record
    return record


def is_repeated(array: np.ndarray) -> bool:
    """Whether an array is a view that repeats one row, as a shared leaf is."""
    return array.ndim > 0 and array.strides[0] == 0


def pack(value: Any) -> list[np.ndarray]:
    """Returns a description of `value` in JSON, and then the bytes of its arrays.

    The value may be made of `packable` records, lists, arrays and JSON's own types.
    """
    arrays: list[np.ndarray] = []

    def describe(part: Any) -> Any:
        if isinstance(part, np.ndarray | np.generic):
            part = np.asarray(part)
            stored = part[:1] if is_repeated(part) else part
            # As bytes, since NumPy's files hold few of JAX's dtypes.
            arrays.append(np.ravel(stored).view(np.uint8))
            return {"array": len(arrays), "dtype": part.dtype.name, "shape": part.shape}
        if type(part) in _RECORDS.values():
            fields = list(
                vars(part).values() if dataclasses.is_dataclass(part) else part
            )
            return {"record": type(part).__name__, "fields": describe(fields)}
        if isinstance(part, list | tuple):
            return [describe(item) for item in part]
        return {"json": part}

    description = json.dumps(describe(value))
    return [np.frombuffer(description.encode(), np.uint8), *arrays]


def unpack(arrays: Sequence[np.ndarray]) -> Any:
    """Reverses `pack`. A plain tuple comes back as a list."""

    def build(part: Any) -> Any:
        if isinstance(part, list):
            return [build(item) for item in part]
        if "array" in part:
            entries = arrays[part["array"]].view(part["dtype"])
            shape = part["shape"]
            if entries.size < math.prod(shape):
                return np.broadcast_to(entries.reshape(shape[1:]), shape)
            return entries.reshape(shape)
        if "record" in part:
            return _RECORDS[part["record"]](*build(part["fields"]))
        return part["json"]

    return build(json.loads(arrays[0].tobytes()))
