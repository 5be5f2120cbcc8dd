"""Finds the usual mistakes in a loss and a training function, without compiling."""

import inspect
import sys
import warnings
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from optax_adasgd import _numerics, tracing
from optax_adasgd._numerics import PyTree
from optax_adasgd.problems import _trainable
from optax_adasgd.problems._rows import Rows

_USE_TRAIN = (
    "For dropout or running statistics, use Problem.from_nnx, or pass train= and "
    "trainable= to Problem.from_data."
)


def check_function(
    name: str, function: Any, *arguments: str, unwrap: bool = False
) -> None:
    """Refuses anything but a function of these arguments.

    A decorator may supply arguments, so only `unwrap` one whose call has failed.
    """
    rule = f"{name} must be a function of {' and '.join(arguments)}"
    if not callable(function):
        raise ValueError(f"{rule}, got {function!r}.")
    try:
        signature = inspect.signature(function, follow_wrapped=unwrap)
    except (TypeError, ValueError):  # It has none to go by.
        return
    try:
        signature.bind(*arguments)
    except TypeError:
        advice = f" A loss gets no key. {_USE_TRAIN}" if name == "loss" else ""
        raise ValueError(f"{rule}, but it takes {signature}.{advice}") from None


def _check_scalar(name: str, value: Any) -> None:
    is_array = isinstance(value, jax.Array | np.ndarray | np.generic | float)
    if not is_array or jnp.shape(value) != () or not _numerics.is_float(value):
        raise ValueError(
            f"{name} must return one real scalar, got {value}. Take a sum or a mean."
        )


def _is_of_nnx(model: PyTree) -> bool:
    nnx = sys.modules.get("flax.nnx")
    return nnx is not None and isinstance(model, nnx.State | nnx.Module)


def trace_loss(loss: Callable[[PyTree], jax.Array], model: PyTree) -> tracing.Graph:
    """The graph of a loss, which must be a scalar and should change nothing."""
    changes: list[str] = []

    def checked(model: PyTree) -> jax.Array:
        before = jax.tree.leaves_with_path(model)
        value = loss(model)
        _check_scalar("loss", value)
        after = set(map(id, jax.tree.leaves(model)))
        changes[:] = [jax.tree_util.keystr(p) for p, x in before if id(x) not in after]
        return value

    (graph,) = tracing.fresh(lambda: [tracing.trace(tracing.mended(checked), model)])
    draws = any(each.primitive.name == "random_bits" for each in tracing.walk(graph))
    frozen = "loss draws the same random numbers at every step."
    if draws and changes and any(map(_numerics.is_key, jax.tree.leaves(model))):
        raise ValueError(f"{frozen} {_USE_TRAIN}")
    if changes:
        message = f"loss changes its argument at {changes[0]}, and the change is lost."
        warnings.warn(f"{message} {_USE_TRAIN}", stacklevel=5)
    elif draws and _is_of_nnx(model):
        warnings.warn(f"{frozen} {_USE_TRAIN}", stacklevel=5)
    return graph


def checked_pair(result: Any, model: PyTree) -> tuple[jax.Array, PyTree]:
    """What `train` returned for `model`, which must be a loss and a model like it."""
    if not isinstance(result, tuple | list) or len(result) != 2:
        raise ValueError(
            f"train must return a pair, the loss and the model, got {result}."
        )
    value, changed = result
    _check_scalar("train", value)
    if not _numerics.same_shapes(changed, model):
        raise ValueError(
            "train must return the model with its structure and shapes, "
            f"{_numerics.shapes(model)}, got {_numerics.shapes(changed)}."
        )
    return value, changed


def check_train(rows: Rows, trainable: _trainable.Trainable, model: PyTree) -> None:
    """Refuses a `train` that returns something else, or changes a trained leaf."""
    flags: list[bool] = []

    def changed(model: PyTree) -> PyTree:
        assert rows.train is not None
        flags[:] = _trainable.mask(trainable, model)
        result = rows.train(_numerics.copy(model), rows.batch(None), jax.random.key(0))
        return checked_pair(result, model)[1]

    (graph,) = tracing.fresh(lambda: [tracing.trace(tracing.mended(changed), model)])
    paths = [path for path, _ in jax.tree.leaves_with_path(model)]
    for path, flag, old, new in zip(
        paths, flags, graph.arguments, graph.outputs, strict=True
    ):
        if flag and new is not old:
            raise ValueError(
                f"train changes model{jax.tree_util.keystr(path)}, which the optimizer "
                "trains. Mark it as False in trainable."
            )
