"""Finds the usual mistakes in a loss and a training function, without compiling."""

import inspect
import sys
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from optax_adasgd import _jaxpr, _numerics, _validate
from optax_adasgd._jaxpr import Graph, Var
from optax_adasgd._numerics import PyTree
from optax_adasgd.problems import _trainable
from optax_adasgd.problems._rows import Rows

_USE_TRAIN = (
    "For dropout or running statistics, use Problem.from_nnx, or pass train= and "
    "trainable= to Problem.from_data."
)
_SAME_DRAWS = "The loss draws the same random numbers at every step."
_DRAW_ONCE = "If they are meant to stay the same, draw them once, outside the loss."
_LEAKED = (
    "loss reads an array that was made with the model but is not in it, such as one in "
    "a closure. Store it in the model; in NNX, as an attribute or an nnx.Variable."
)


def binds(signature: inspect.Signature, *arguments: Any, **keywords: Any) -> bool:
    """Whether a function with this signature takes these arguments."""
    try:
        signature.bind(*arguments, **keywords)
    except TypeError:
        return False
    return True


def check_function(
    name: str, function: Any, *arguments: str, unwrap: bool = False
) -> None:
    """Refuses anything but a function of these arguments.

    A decorator may supply arguments, so only `unwrap` one whose call has failed.
    """
    rule = f"{name} must be a function of {' and '.join(arguments)}"
    if not callable(function):
        raise ValueError(f"{rule}, got {function!r}.")
    takes = _validate.signature(function, unwrap=unwrap)
    if not binds(takes, *arguments):
        advice = f" A loss gets no key. {_USE_TRAIN}" if name == "loss" else ""
        raise ValueError(f"{rule}, but it takes {takes}.{advice}")


def check_scalar(name: str, value: Any) -> None:
    """Refuses anything but one real number."""
    is_array = isinstance(value, jax.Array | np.ndarray | np.generic | float)
    if not is_array or jnp.shape(value) != () or not _numerics.is_float(value):
        raise ValueError(
            f"{name} must return one real scalar, got {value}. Take a sum or a mean."
        )


def _is_of_nnx(model: PyTree) -> bool:
    nnx = sys.modules.get("flax.nnx")
    return nnx is not None and isinstance(model, nnx.State | nnx.Module)


def _is_real(var: Var) -> bool:
    return jnp.issubdtype(getattr(var.aval, "dtype", float), jnp.inexact)


def check_loss(loss: Callable[[PyTree], jax.Array], model: PyTree) -> None:
    """A loss must be a scalar, and must change nothing."""
    changes: list[str] = []

    def checked(model: PyTree) -> jax.Array:
        before = jax.tree.leaves_with_path(model)
        with _jaxpr.user_code("loss"):
            value = loss(model)
        check_scalar("loss", value)
        after = set(map(id, jax.tree.leaves(model)))
        changes[:] = [jax.tree_util.keystr(p) for p, x in before if id(x) not in after]
        return value

    try:
        graph = _jaxpr.trace_now(checked, model)
    except jax.errors.UnexpectedTracerError as error:
        raise ValueError(_LEAKED) from error
    if any(map(_validate.is_traced, graph.constants)):
        raise ValueError(_LEAKED)
    has_streams = changes and any(map(_numerics.is_key, jax.tree.leaves(model)))
    if _jaxpr.draws(graph) and (has_streams or _is_of_nnx(model)):
        raise ValueError(f"{_SAME_DRAWS} {_USE_TRAIN} {_DRAW_ONCE}")
    if changes:
        raise ValueError(
            f"loss changes its argument at {changes[0]}, and the change would be lost. "
            f"{_USE_TRAIN} If the change is not meant to last, make it on a copy."
        )


def checked_pair(result: Any, model: PyTree) -> tuple[jax.Array, PyTree]:
    """What `train` returned for `model`, which must be a loss and a model like it."""
    if not isinstance(result, tuple | list) or len(result) != 2:
        raise ValueError(
            f"train must return a pair, the loss and the model, got {result}."
        )
    value, changed = result
    check_scalar("train", value)
    if not _numerics.same_shapes(changed, model):
        raise ValueError(
            "train must return the model with its structure and shapes, "
            f"{_numerics.shapes(model)}, got {_numerics.shapes(changed)}."
        )
    return value, changed


def _draws_the_same(graph: Graph, varying: list[Var]) -> bool:
    """Whether it draws with a key that owes nothing to any of the `varying` inputs."""
    # Keys are not made of floats, and nearly every float depends on the batch.
    new = {id(var) for var in varying if not _is_real(var)}
    for equation in graph.equations:
        if not new.isdisjoint(map(id, equation.inputs)):
            new.update(id(var) for var in equation.outputs if not _is_real(var))
        elif _jaxpr.draws(Graph((), (equation,), ())):
            return True
    return False


def check_train(rows: Rows, trainable: _trainable.Trainable, model: PyTree) -> None:
    """Refuses a `train` that returns something else, or changes a trained leaf."""
    flags: list[bool] = []

    def step(model: PyTree, batch: PyTree, key: jax.Array) -> PyTree:
        assert rows.train is not None
        flags[:] = _trainable.mask(trainable, model)
        with _jaxpr.user_code("train"):
            result = rows.train(_numerics.copy(model), batch, key)
        value, changed = checked_pair(result, model)
        return changed, value

    key = jax.eval_shape(lambda: jax.random.key(0))
    graph = _jaxpr.trace_now(step, model, jax.eval_shape(lambda: rows.batch(None)), key)
    paths = [path for path, _ in jax.tree.leaves_with_path(model)]
    varying = list(graph.arguments[len(paths) :])
    for path, flag, old, new in zip(
        paths, flags, graph.arguments, graph.outputs, strict=False
    ):
        if new is not old:
            varying.append(old)
            if flag and not rows.library.changes_params:
                raise ValueError(
                    f"train changes model{jax.tree_util.keystr(path)}, which the "
                    "optimizer trains. Mark it as False in trainable."
                )
    if _draws_the_same(graph, varying):
        raise ValueError(f"{_SAME_DRAWS} {rows.library.new_keys} {_DRAW_ONCE}")
