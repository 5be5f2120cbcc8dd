"""A Flax NNX module as a model, a loss and a training function."""

import copy
import dataclasses
import functools
import inspect
from collections.abc import Callable
from typing import Any, NamedTuple, cast

import jax
import optax
from flax import nnx

from optax_adasgd import _numerics, _validate
from optax_adasgd._jaxpr import trace_now
from optax_adasgd._numerics import PyTree
from optax_adasgd.problems import _inspect
from optax_adasgd.problems._rows import Library

# What `Module.train` sets to False.
_MODES = ("deterministic", "use_running_average")
_PLAIN = (bool, int, float, complex, str, type(None), list, tuple, dict)


class Split(NamedTuple):
    """A module in evaluation mode, as `nnx.split` gives it.

    A module is a pytree itself, but as one it would forget which weights are tied.
    """

    graphdef: Any
    state: Any


def as_module(model: Any) -> Any:
    """A module whose changes reach nothing else. Metrics may hand one back."""
    if isinstance(model, nnx.Module):
        return nnx.clone(model)
    return nnx.merge(model.graphdef, _numerics.copy(model.state))


def _name(path: tuple[Any, ...]) -> str:
    return ".".join(["model", *map(str, path)])


def _matches(state: Any, which: Any) -> PyTree:
    """For each leaf, whether the filter `which` takes it."""
    taken = {
        path for path, _ in jax.tree.leaves_with_path(nnx.filter_state(state, which))
    }
    return jax.tree.map_with_path(lambda path, _: path in taken, state)


def _reseeded(state: Any, key: jax.Array) -> Any:
    """A key for each stream. `nnx.reseed` gives all streams of a name the same."""
    leaves, structure = jax.tree.flatten(state)
    for index, is_stream in enumerate(jax.tree.leaves(_matches(state, nnx.RngKey))):
        if is_stream:
            own = jax.random.fold_in(key, index)
            shape = leaves[index].shape
            leaves[index] = jax.random.split(own, shape) if shape else own
    return jax.tree.unflatten(structure, leaves)


def _mark_arrays(module: Any) -> None:
    """NNX takes a bare array for data, but misses one that is being traced."""
    for _, layer in list(nnx.iter_modules(module)):
        for name, value in list(vars(layer).items()):
            is_bare = isinstance(value, jax.Array) or type(value) in (list, tuple, dict)
            if is_bare and any(map(_validate.is_traced, jax.tree.leaves(value))):
                setattr(layer, name, nnx.data(value))


def split_all(objects: list[Any]) -> tuple[Any, Any]:
    """`nnx.split` of several objects at once, so that what they share stays shared."""
    _mark_arrays(objects)
    graphdef, state = nnx.split(objects)
    return graphdef, state


def _check_variables(before: Any, after: Any) -> None:
    old, new = (dict(nnx.to_flat_state(state)) for state in (before, after))
    for path in (*new, *old):
        if not _numerics.same_shapes(old.get(path), new.get(path)):
            raise ValueError(
                f"loss adds, removes or reshapes {_name(path)}, and a model must keep "
                "its variables. If it was sown, end loss, and make_model if that calls "
                "the model, with nnx.pop(model, nnx.Intermediate). Otherwise create it "
                "in make_model."
            )


def _attributes(module: Any) -> dict[tuple[Any, ...], Any]:
    """The plain Python values on all layers, by path, but for their modes."""
    return {
        (*path, name): copy.copy(value)
        for path, layer in nnx.iter_modules(module)
        for name, value in vars(layer).items()
        if name not in _MODES
        and isinstance(value, _PLAIN)
        and all(isinstance(leaf, _PLAIN) for leaf in jax.tree.leaves(value))
    }


def _check_attributes(before: dict[Any, Any], after: dict[Any, Any]) -> None:
    for path in (*after, *before):
        # By their text, since a NaN does not equal itself.
        if repr(before.get(path)) != repr(after.get(path)):
            raise ValueError(
                f"loss changes {_name(path)}, which is a plain Python attribute, so "
                "the next step would not see the change. Make it an nnx.Variable."
            )


def _with_rngs(loss: Any) -> Callable[[Any, PyTree, Callable[[], Any]], jax.Array]:
    """The loss as a function of the module, the batch and a maker of `nnx.Rngs`."""
    # A decorator may supply the argument, or pass it on.
    outer, inner = (_validate.signature(loss, unwrap=each) for each in (False, True))
    if not _inspect.binds(inner, "model", "batch"):
        if all(_inspect.binds(s, "model", "batch", rngs=None) for s in (outer, inner)):
            return lambda module, batch, rngs: loss(module, batch, rngs=rngs())
        if not _inspect.binds(outer, "model", "batch"):
            if _inspect.binds(outer, "model", "batch", "rngs"):
                return lambda module, batch, rngs: loss(module, batch, rngs())
            raise ValueError(
                "loss must be a function of model and batch, and of rngs if it needs "
                f"them, but it takes {outer}."
            )
    return lambda module, batch, rngs: loss(module, batch)


class Model:
    """The arguments of `Problem.from_nnx`, as the functions that a problem needs."""

    def __init__(
        self, make_model: Any, loss: Any, wrt: Any, keep_modes: bool | None
    ) -> None:
        _inspect.check_function("make_model", make_model, "rngs")
        if not callable(loss):
            raise ValueError(
                f"loss must be a function of model and batch, got {loss!r}."
            )
        if not isinstance(keep_modes, bool | None):
            raise ValueError(f"keep_modes must be True or False, got {keep_modes!r}.")
        self._make_model = make_model
        self._loss = _with_rngs(loss)
        self._wrt = nnx.Param if wrt is None else wrt
        self._keep_modes = keep_modes
        if keep_modes is None:
            trace_now(self._check_modes)

    def _built(self, key: jax.Array) -> Any:
        # Each device makes whole runs, so no variable is split over a mesh.
        with nnx.use_eager_sharding(False):
            module = self._make_model(nnx.Rngs(key))
        if not isinstance(module, nnx.Module):
            raise ValueError(f"make_model must return an nnx.Module, got {module!r}.")
        _mark_arrays(module)
        # It may be the user's own, such as a pretrained one.
        return as_module(Split(*nnx.split(module)))

    def _check_modes(self) -> None:
        layers = [
            f"{_name(path)} ({type(layer).__name__}, {mode}=True)"
            for path, layer in nnx.iter_modules(self._built(jax.random.key(0)))
            for mode in _MODES
            if getattr(layer, mode, None) is True
        ]
        if layers:
            more = f" and {len(layers) - 3} more" if len(layers) > 3 else ""
            raise ValueError(
                f"The model was built with {', '.join(layers[:3])}{more} in evaluation "
                "mode. Pass keep_modes=True to train each layer in the mode that it "
                "has, or keep_modes=False to switch all layers to training mode."
            )

    def start(self, key: jax.Array) -> Split:
        """A new module."""
        module = self._built(key)
        module.eval()
        return Split(*nnx.split(module))

    def trainable(self, model: Split) -> Split:
        """For each leaf, whether it is trained."""
        flags = _matches(model.state, self._wrt)
        pairs = zip(jax.tree.leaves(flags), jax.tree.leaves(model), strict=True)
        if not any(flag and not _numerics.is_key(x) and x.size for flag, x in pairs):
            raise ValueError(
                f"wrt must take a parameter of the model, but {self._wrt!r} takes "
                "none. Store each array to train as an nnx.Param."
            )
        return Split(model.graphdef, flags)

    def evaluate(self, model: Any, batch: PyTree) -> jax.Array:
        """The loss in evaluation mode. Its `rngs` are always the same."""
        return self._loss(as_module(model), batch, lambda: nnx.Rngs(0))

    def train(
        self, model: Split, batch: PyTree, key: jax.Array
    ) -> tuple[jax.Array, Split]:
        """The loss in training mode, and the model as that leaves it."""
        state = _reseeded(model.state, key)
        if self._keep_modes:
            built = jax.eval_shape(lambda: nnx.graphdef(self._built(jax.random.key(0))))
            module = nnx.merge(built, state)
        else:
            module = nnx.merge(model.graphdef, state)
            module.train()
        attributes = _attributes(module)
        # The streams in the model have the numbers below this.
        spare = len(jax.tree.leaves(state))
        value = self._loss(
            module, batch, lambda: nnx.Rngs(jax.random.fold_in(key, spare))
        )
        streams = nnx.filter_state(model.state, nnx.RngState)
        changed = nnx.merge_state(nnx.state(module, nnx.Not(nnx.RngState)), streams)
        _check_variables(model.state, changed)
        _check_attributes(attributes, _attributes(module))
        return value, Split(model.graphdef, changed)


@dataclasses.dataclass(frozen=True)
class _Translation:
    """Turns each tree like `source`, within any other, into one like `target`."""

    kind: type
    source: Any
    target: Any

    def __call__(self, tree: PyTree) -> PyTree:
        def translate(node: Any) -> Any:
            if not isinstance(node, self.kind):
                return node
            try:
                return self.target.unflatten(self.source.flatten_up_to(node))
            except ValueError:  # It is shaped like something else.
                return node

        return jax.tree.map(translate, tree, is_leaf=lambda x: isinstance(x, self.kind))


def _translations(params: PyTree) -> tuple[_Translation, _Translation]:
    """From trained parameters to the tree that `nnx.Optimizer` shows, and back."""
    own = jax.tree.leaves(params, lambda node: isinstance(node, Split))[0]
    trained = [(p, x) for p, x in nnx.to_flat_state(own.state) if jax.tree.leaves(x)]
    ours = jax.tree.structure(own)
    theirs = jax.tree.structure(nnx.as_pure(nnx.from_flat_state(trained)))
    return _Translation(Split, ours, theirs), _Translation(nnx.State, theirs, ours)


def _as_under_nnx(optimizer: Any) -> optax.GradientTransformationExtraArgs:
    """The optimizer, seeing the paths that masks and labels are written for."""

    def init(params: PyTree) -> PyTree:
        there, back = _translations(params)
        return back(optimizer.init(there(params)))

    def update(updates: PyTree, state: PyTree, params: PyTree, **extra: Any) -> Any:
        there, back = _translations(params)

        def argument(value: Any) -> Any:
            if not inspect.isfunction(value):
                return there(value)
            return functools.wraps(value)(lambda *a, **k: there(value(*back(a), **k)))

        named = {name: argument(value) for name, value in extra.items()}
        return back(optimizer.update(*there((updates, state, params)), **named))

    return optax.GradientTransformationExtraArgs(init, cast(Any, update))


LIBRARY = Library(
    present=as_module,
    adapt=_as_under_nnx,
    start_name="make_model(rngs)",
    new_keys="Write it as loss(model, batch, rngs), and use those rngs.",
    changes_params=True,
)
