"""Checks what the step of a loop with `has_aux=True` returns."""

from collections.abc import Mapping
from numbers import Real
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from optax_adasgd import _numerics


def _is_real_scalar(value: Any) -> bool:
    is_value = isinstance(value, jax.Array | np.ndarray | np.number | np.bool_ | Real)
    if not is_value or _numerics.is_key(value):
        return False
    return jnp.shape(value) == () and not jnp.iscomplexobj(value)


def describe(value: Any) -> str:
    """What a function returned, in a few words for an error."""
    if hasattr(value, "shape") and hasattr(value, "dtype"):
        return f"an array of shape {tuple(value.shape)} and dtype {value.dtype}"
    return "None" if value is None else f"a {type(value).__name__}"


def checked_logs(logs: Any) -> dict[str, jax.Array]:
    """The logs by name in sorted order, as `jit` returns them, each as a float."""
    if not isinstance(logs, Mapping):
        if not _is_real_scalar(logs):
            raise ValueError(
                "The step's logs must be one real scalar or a dict of them, got "
                f"{describe(logs)}."
            )
        logs = {"loss": logs}
    for name, value in logs.items():
        if not isinstance(name, str):
            raise ValueError(f"The names of logs must be strings, got {name!r}.")
        if not _is_real_scalar(value):
            raise ValueError(
                f"The log {name!r} must be a real scalar, got {describe(value)}. "
                "Log its mean, or each part under a name of its own."
            )
    if "final_loss" in logs:
        raise ValueError(
            "The log 'final_loss' has the name of the built-in metric, which is the "
            "loop's loss on all rows. Rename the log."
        )
    dtype = jnp.result_type(float)
    return {name: jnp.asarray(logs[name]).astype(dtype) for name in sorted(logs)}
