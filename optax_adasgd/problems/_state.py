"""The state of a user's loop, as arrays and a frame that holds all else."""

import contextlib
import dataclasses
import inspect
import io
import itertools
import pickle
import sys
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from optax_adasgd import _validate
from optax_adasgd._jaxpr import trace, work_on
from optax_adasgd._numerics import PyTree, is_key

# Refuses a Python float of an Equinox module that would not survive being an array.
#
# A number that steps change has to become an array. But Equinox tells parameters from
# settings by whether they are arrays, so `filter_grad` would then train it.


def names_of_modules(state: PyTree) -> tuple[str, ...]:
    """How the names of the leaves within the state's Equinox modules begin."""
    equinox = sys.modules.get("equinox")
    if equinox is None:
        return ()
    nodes = jax.tree.leaves_with_path(state, lambda x: isinstance(x, equinox.Module))
    return tuple(
        f"state{jax.tree_util.keystr(path)}."
        for path, node in nodes
        if isinstance(node, equinox.Module)
    )


def check_same_work(
    name: str, step: Callable[[Any], Any], as_numbers: Any, as_arrays: Any
) -> None:
    """Refuses a step that works otherwise once the float `name` is an array.

    Args:
        name: The field.
        step: A step, as a function of a packed state.
        as_numbers: The packed state, in which that field is a Python float.
        as_arrays: The same state, in which it is an array.
    """
    refusal = ValueError(
        f"{name} is a Python float that the step changes, so it has to become an "
        "array, and then Equinox's filters take it for a parameter. Keep it outside "
        "the module, or make it an array and leave it out with eqx.partition."
    )
    before = trace(step, as_numbers)
    try:
        after = trace(step, as_arrays)
    except (TypeError, ValueError) as error:  # As when Adam has no moments for it.
        raise refusal from error
    inputs = zip(sorted(as_arrays.arrays), after.arguments, strict=True)
    same_arrays = [var for index, var in inputs if index in as_numbers.arrays]
    if work_on(before, before.arguments) != work_on(after, same_arrays):
        raise refusal


_NUMBERS = (bool, int, float, complex)


def _is_array(leaf: Any) -> bool:
    is_numpy = isinstance(leaf, np.ndarray | np.generic)
    if is_numpy:
        return leaf.dtype.kind in "biufcV"
    return isinstance(leaf, jax.Array) and not isinstance(leaf, jax.Ref)


def _is_nnx(node: Any) -> bool:
    nnx = sys.modules.get("flax.nnx")
    return nnx is not None and isinstance(node, nnx.Pytree | nnx.Variable)


def _name(path: tuple[Any, ...]) -> str:
    return "state" + jax.tree_util.keystr(path)


class _Layout(NamedTuple):
    """How leaves make a state. Those within NNX objects come last.

    The objects are pytrees too, but as such they would forget what they share.
    """

    outer: Any
    is_object: tuple[bool, ...]
    graphdef: Any = None
    inner: Any = None

    def state(self, leaves: list[Any]) -> PyTree:
        count = self.is_object.count(False)
        plain = iter(leaves[:count])
        objects = iter(())
        if self.graphdef is not None:
            inner = self.inner.unflatten(leaves[count:])
            objects = iter(sys.modules["flax.nnx"].merge(self.graphdef, inner))
        return self.outer.unflatten(
            next(objects if flag else plain) for flag in self.is_object
        )


def _outer(state: PyTree) -> tuple[list[Any], Any]:
    """Flattens a state with paths, but leaves its NNX objects whole."""
    return jax.tree.flatten_with_path(
        state, is_leaf=lambda node: _is_nnx(node) or isinstance(node, Iterator)
    )


def _flatten(state: PyTree) -> tuple[_Layout, list[str], list[Any]]:
    """The layout, and the name and the value of each leaf."""
    nodes, outer = _outer(state)
    layout = _Layout(outer, tuple(_is_nnx(node) for _, node in nodes))
    leaves = [(_name(path), node) for path, node in nodes if not _is_nnx(node)]
    objects = [(path, node) for path, node in nodes if _is_nnx(node)]
    if objects:
        from optax_adasgd.problems import _nnx

        graphdef, variables = _nnx.split_all([node for _, node in objects])
        within, inner = jax.tree.flatten_with_path(variables)
        layout = layout._replace(graphdef=graphdef, inner=inner)
        for (first, *rest), leaf in within:
            more = jax.tree_util.keystr(tuple(rest), simple=True, separator=".")
            leaves.append((f"{_name(objects[first.key][0])}.{more}", leaf))
    return layout, [name for name, _ in leaves], [leaf for _, leaf in leaves]


def named_leaves(state: PyTree) -> dict[str, Any]:
    """The leaves of a loop's state, under the names that messages give them."""
    _, names, leaves = _flatten(state)
    return dict(zip(names, leaves, strict=True))


def _first_difference(old: Any, new: Any, path: tuple[Any, ...] = ()) -> str | None:
    """The name of the first node that is built otherwise, if there is one."""

    def children(node: Any) -> tuple[list[Any], Any]:
        return jax.tree.flatten_with_path(node, is_leaf=lambda x: x is not node)

    olds, before = children(old)
    news, after = children(new)
    if before != after:
        keys = [[key for key, _ in each] for each in (olds, news)]
        odd = [k for k in itertools.chain(*keys) if (k in keys[0]) != (k in keys[1])]
        return _name(path + odd[0] if odd and type(old) is type(new) else path)
    for (key, one), (_, other) in zip(olds, news, strict=True):
        if key and (found := _first_difference(one, other, path + key)):
            return found
    return None


class _Snapshot(pickle.Pickler):
    """What a Python object holds just now. It is compared, and never loaded."""

    def __init__(self, leaf: Any) -> None:
        self._file = io.BytesIO()
        self.is_traced = False
        super().__init__(self._file)
        # It may hold what has no pickle, such as a lock.
        with contextlib.suppress(Exception):
            self.dump(leaf)
        self.content = self._file.getvalue()

    def persistent_id(self, obj: Any) -> int | None:
        self.is_traced |= _validate.is_traced(obj)
        is_code = inspect.isroutine(obj) and not inspect.ismethod(obj)
        is_fixed = inspect.isclass(obj) or inspect.ismodule(obj) or is_code
        return id(obj) if is_fixed or isinstance(obj, jax.Array) else None


def _snapshot(name: str, leaf: Any) -> bytes:
    if isinstance(leaf, jax.Ref):
        raise ValueError(
            f"{name} is a jax.Ref, which a jitted step cannot return. Keep its array "
            "in the state, and let the step make the reference with jax.new_ref."
        )
    snapshot = _Snapshot(leaf)
    if snapshot.is_traced or isinstance(leaf, Iterator):
        raise ValueError(
            f"{name} is a {type(leaf).__name__}, which is no pytree, so JAX cannot "
            "follow what it holds. Keep arrays in a dict, a NamedTuple or a dataclass "
            "under jax.tree_util.register_dataclass."
        )
    return snapshot.content


def _is_same(old: Any, new: Any) -> bool:
    return old is new or (type(old) is type(new) and (old == new) is True)


@dataclasses.dataclass(frozen=True, eq=False)
class _Frame:
    """All of a state but its arrays.

    Attributes:
        layout: How the leaves make the state.
        names: What messages call each leaf.
        static: The leaves that are no arrays, by their indices.
    """

    layout: _Layout
    names: list[str]
    static: dict[int, Any]


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Packed:
    """A loop's state as a pytree of arrays. `arrays` has them by their indices."""

    arrays: dict[int, Any]
    frame: _Frame = dataclasses.field(metadata={"static": True})

    @classmethod
    def of(cls, state: PyTree) -> "Packed":
        """The state that a loop starts with."""
        if state is None:
            raise ValueError("init must return the state, but it returned nothing.")
        layout, names, leaves = _flatten(state)
        arrays = {i: jnp.asarray(x) for i, x in enumerate(leaves) if _is_array(x)}
        static = {i: leaf for i, leaf in enumerate(leaves) if i not in arrays}
        for index, leaf in static.items():
            _snapshot(names[index], leaf)
        return cls(arrays, _Frame(layout, names, static))

    def named(self) -> dict[str, Any]:
        """The arrays by their names, in the order of this pytree's leaves."""
        return {self.frame.names[i]: self.arrays[i] for i in sorted(self.arrays)}

    def is_built_like(self, state: PyTree) -> bool:
        """Whether `state` has the structure of this state."""
        return bool(_outer(state)[1] == self.frame.layout.outer)

    def unpacked(self) -> PyTree:
        """The state as the user knows it. Its containers and NNX objects are new."""
        leaves = {**self.frame.static, **self.arrays}
        return self.frame.layout.state([leaves[i] for i in range(len(leaves))])

    def _leaves_after(self, step: Any) -> tuple[list[str], list[Any]]:
        """Those of `step(state)`, which must be built like the state."""
        static = self.frame.static
        before = {index: _Snapshot(leaf).content for index, leaf in static.items()}
        state = step(self.unpacked())
        if state is None:
            raise ValueError(
                "step must return the state, but it returned nothing. Return it even "
                "if it was changed in place."
            )
        layout, names, leaves = _flatten(state)
        if layout != self.frame.layout:
            raise ValueError(_other_structure(self.unpacked(), state))
        for index, leaf in static.items():
            if _Snapshot(leaf).content != before[index]:
                raise ValueError(_changed(names[index], "in place"))
        return names, leaves

    def _arrays_after(self, step: Any) -> list[Any]:
        return list(filter(_is_array, self._leaves_after(step)[1]))

    def after(self, step: Any) -> "Packed":
        """`step(state)`, packed in the same frame."""
        names, leaves = self._leaves_after(step)
        for index, old in self.frame.static.items():
            new = leaves[index]
            if not _is_same(old, new):
                shown = "an array" if _is_array(new) else f"{new!r:.40}"
                raise ValueError(_changed(names[index], f"from {old!r:.40} to {shown}"))
        arrays = {i: _next(names[i], x, leaves[i]) for i, x in self.arrays.items()}
        return Packed(arrays, self.frame)

    def with_moving_numbers(self, step: Any) -> "Packed":
        """With arrays for the Python numbers that steps change, such as a count."""
        numbers = {i: x for i, x in self.frame.static.items() if type(x) in _NUMBERS}
        if not numbers:
            return self
        moving: dict[int, Any] = {}

        def look(packed: Packed) -> None:
            _, leaves = packed._leaves_after(step)
            moving.update(
                {i: x for i, x in numbers.items() if not _is_same(x, leaves[i])}
            )

        jax.eval_shape(look, self)
        static = {i: x for i, x in self.frame.static.items() if i not in moving}
        arrays = {**self.arrays, **{i: jnp.asarray(x) for i, x in moving.items()}}
        packed = Packed(arrays, dataclasses.replace(self.frame, static=static))
        at_risk = _floats_of_equinox(self, moving)
        if at_risk:
            check_same_work(at_risk[0], lambda x: x._arrays_after(step), self, packed)
        # One number may move only because another does.
        is_done = len(moving) in (0, len(numbers))
        return packed if is_done else packed.with_moving_numbers(step)


def _floats_of_equinox(packed: Packed, moving: dict[int, Any]) -> list[str]:
    """The names of the moving Python floats that are fields of an Equinox module."""
    floats = [packed.frame.names[i] for i, x in moving.items() if type(x) is float]
    modules = names_of_modules(packed.unpacked()) if floats else ()
    return [name for name in floats if name.startswith(modules)]


def _next(name: str, old: jax.Array, new: Any) -> jax.Array:
    """What a step made of an array. The start is given the dtype that steps lead to."""
    is_value = _is_array(new) or type(new) in _NUMBERS
    if not is_value or np.shape(new) != old.shape:
        shown = f"one of shape {np.shape(new)}" if is_value else f"{new!r:.40}"
        raise ValueError(
            f"step turns {name} from an array of shape {old.shape} into {shown}. The "
            "state must keep its shapes."
        )
    array = jnp.asarray(new)
    if array.dtype == old.dtype or (is_key(old) and is_key(array)):
        return array
    if not (is_key(old) or is_key(array)):
        wide = jnp.result_type(old, array)
        if array.dtype == wide:
            return array
        if jax.typeof(array).weak_type:
            return array.astype(wide)
    raise ValueError(
        f"step turns {name} from {old.dtype} into {array.dtype}, which cannot hold "
        "its first value. Let init give it that dtype."
    )


def _changed(name: str, how: str) -> str:
    return (
        f"step changes {name} {how}. A leaf that is no array or number must stay as "
        "it is."
    )


def _other_structure(old: PyTree, new: PyTree) -> str:
    name = _first_difference(old, new)
    if name is None:
        return (
            "step changes which NNX variables the state shares. If two parts are to "
            "differ, let init copy one with nnx.clone."
        )
    return (
        f"step must return a state built like the one it got, but {name} differs in "
        "its type, its parts or a static field. Let init make all that the state "
        "will hold."
    )
