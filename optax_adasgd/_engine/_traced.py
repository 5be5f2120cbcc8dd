"""The `Traced` record: a run as graphs, with the arrays that they read."""

import dataclasses
import functools
import hashlib
import json
from collections.abc import Callable, Collection, Hashable, Mapping, Sequence
from typing import Any, Generic, NamedTuple, Self, TypeAlias, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from optax_adasgd import _jaxpr, _numerics
from optax_adasgd._engine.runs import Carry, Column, seed_words
from optax_adasgd._jaxpr import Call, Constant, Graph, Scalar, Signature
from optax_adasgd._numerics import PyTree
from optax_adasgd.results.files import Settings

_T = TypeVar("_T")


class Stages(NamedTuple, Generic[_T]):
    """One item for each of the four functions of a `Run` that become graphs."""

    start: _T
    draw: _T
    step: _T
    measure: _T


Leaves: TypeAlias = list[Any]
# The first inputs of each graph, which stay the same during a job: its constants, and
# for `start` and `draw` the seed.
Inputs: TypeAlias = Stages[Leaves]
# The index of a stage, and that of a constant in its graph.
Place: TypeAlias = tuple[int, int]
# The values of a trace's scalars, such as a learning rate.
Scalars: TypeAlias = Mapping[Place, Any]


@functools.lru_cache(maxsize=4096)
def _scalar_on(device: jax.Device, dtype: Any, content: bytes) -> jax.Array:
    """Returns a scalar on a device. Most recur, and placing one takes its time."""
    placed: jax.Array = jax.device_put(np.frombuffer(content, dtype)[0], device)
    return placed


def _as_type(leaf: Any, like: Any) -> Any:
    """Returns `leaf` with the dtype of `like`, be that a kind of key."""
    if not _numerics.is_key(like):
        return jnp.asarray(leaf, like.dtype)
    if leaf.dtype == like.dtype:
        return leaf
    # A loop's step may put its own key in the place of one from the start.
    return jax.random.wrap_key_data(jax.random.key_data(leaf), dtype=like.dtype)


@dataclasses.dataclass(frozen=True, eq=False)
class Traced:
    """A `Run` after tracing. Of the user's Python code, only callbacks still run.

    Python objects change and closures read globals, so nothing identifies a job but its
    trace. A `Traced` is a snapshot: four graphs, and copies of the arrays that they
    read. Three things follow from it, from the coarsest to the finest:

    - Its `signature` is the graphs' structure. Equal signatures share a compilation.
    - Its arrays, such as the data, are arguments of the compiled program.
    - So are the optimizer's `scalars`. They are passed beside a `Traced`, so that one
      serves all points of a sweep. `digest` hashes all three, for checkpoints.

    Attributes:
        graphs: Each takes its constants, and then the leaves of its function's
            arguments. A constant is a `Constant` or a `Scalar`. `step` returns the
            leaves of the carry and then the logs. `measure` returns one vector: the
            columns, and then the number of a cause from 1, or 0 if all is well.
        run_id: The shapes and dtypes of what tells runs apart.
        carry: The shapes and dtypes that the carry settles on.
        model_from: Returns the model with given leaves, as users know it.
        parameters: The shapes and dtypes of the leaves that steps work on.
        is_parameter: For each leaf of the carry, whether it is one of those.
        logs: The names of the logs that are measured.
        columns: The measured values, by name.
        causes: The names of the leaves and metrics that can mark a run as diverged.
        metadata: What a results file records of the run.
        optimizer_calls: The calls with which another optimizer can be traced alone;
            None if that would not tell whether this trace fits it.

    Examples:
        >>> import optax, optax_adasgd as oa
        >>> from optax_adasgd import _engine
        >>> from optax_adasgd._engine import runs
        >>> problem = oa.problems.quadratic([1.0], [8.0])
        >>> metrics = runs.resolve_metrics("final_loss", problem)
        >>> make_run = runs.maker(problem, oa.oracles.exact(), metrics)
        >>> slow = _engine.trace_run(make_run, optax.sgd(0.25))
        >>> fast = _engine.trace_run(make_run, optax.sgd(0.5))
        >>> slow.is_like(fast), [float(value) for value in fast.scalars.values()]
        (True, [-0.5])
        >>> slow.digest(fast.scalars) == fast.digest(fast.scalars)
        True
    """

    graphs: Stages[Graph]
    run_id: PyTree
    carry: Carry
    model_from: Callable[[Leaves], PyTree]
    parameters: PyTree
    is_parameter: tuple[bool, ...]
    logs: tuple[str, ...]
    columns: Mapping[str, Column]
    causes: tuple[str, ...]
    metadata: Settings
    optimizer_calls: tuple[Call, ...] | None
    _derived: dict[Hashable, Any] = dataclasses.field(default_factory=dict, init=False)

    @functools.cached_property
    def signature(self) -> Signature:
        """The structure of the graphs, without the entries of their constants."""
        return _jaxpr.signature_of(self.graphs)

    def _constants(self, kind: type[_T]) -> dict[Place, _T]:
        """Returns the constants of one type, by their places."""
        return {
            (stage, index): constant
            for stage, graph in enumerate(self.graphs)
            for index, constant in enumerate(graph.constants)
            if isinstance(constant, kind)
        }

    @functools.cached_property
    def _hashes(self) -> list[tuple[Place, str]]:
        """The hash of each constant that is not one of the optimizer's scalars."""
        return [(place, x.hash) for place, x in self._constants(Constant).items()]

    @functools.cached_property
    def _marked(self) -> dict[Place, Scalar]:
        """The optimizer's scalars, each with its location within the optimizer."""
        return self._constants(Scalar)

    @property
    def scalars(self) -> Scalars:
        """The scalars of the optimizer that was traced."""
        return self.scalars_with({})

    def scalars_with(self, changes: Mapping[Any, Any]) -> Scalars:
        """Returns the scalars of an optimizer that differs at these locations."""
        marked = self._marked.items()
        return {place: changes.get(each.location, each.value) for place, each in marked}

    def digest(self, scalars: Scalars) -> str:
        """Returns a hash of all that a run depends on, but its seed and its number."""
        values = b"".join(scalars[place].tobytes() for place in self._marked)
        text = json.dumps([self.signature.text, self._hashes, values.hex()])
        return hashlib.sha256(text.encode()).hexdigest()

    def is_like(self, other: "Traced") -> bool:
        """Whether the two are proved to differ in their scalars alone."""
        ours, theirs = (
            (each.signature, each._hashes, each.columns, each.causes)
            for each in (self, other)
        )
        return self.signature.complete and ours == theirs

    @functools.cached_property
    def shared_bytes(self) -> int:
        """The size of the constants. Graphs that read the same one share it."""
        avals = {}
        for graph in self.graphs:
            for constant, var in zip(graph.constants, graph.inputs, strict=False):
                avals[id(constant)] = var.aval
        return _numerics.nbytes(avals)

    def with_floats_as_scalars(self, places: Collection[Place] | None = None) -> Self:
        """Turns float literals into scalars: all, or those that got these places so."""
        graphs = []
        for stage, graph in enumerate(self.graphs):
            count = len(graph.constants)
            chosen = None
            if places is not None:
                chosen = {("float", i - count) for at, i in places if at == stage}
            graphs.append(_jaxpr.with_floats_as_scalars(graph, chosen))
        return dataclasses.replace(self, graphs=Stages(*graphs))

    def inputs_on(self, device: jax.Device, seed: int, scalars: Scalars) -> Inputs:
        """Returns the first inputs of each graph, placed on `device`."""

        def placed(place: Place, constant: Any) -> Any:
            if place not in scalars:
                return constant.on(device)
            return _scalar_on(device, scalars[place].dtype, scalars[place].tobytes())

        start, draw, step, measure = (
            [placed((stage, index), x) for index, x in enumerate(graph.constants)]
            for stage, graph in enumerate(self.graphs)
        )
        words = jax.device_put(seed_words(seed), device)
        return Stages([*start, words], [*draw, words], step, measure)

    def as_carry(self, leaves: Sequence[Any]) -> Leaves:
        """Gives each leaf of a carry the dtype that it settles on, and no weak type."""
        pairs = zip(leaves, jax.tree.leaves(self.carry), strict=True)
        return [_as_type(leaf, like) for leaf, like in pairs]

    def derived(self, name: Hashable, make: Callable[[], _T]) -> _T:
        """Returns `make()`, which is computed once for each name."""
        if name not in self._derived:
            self._derived[name] = make()
        made: _T = self._derived[name]
        return made

    def forget_derived(self) -> None:
        """Lets go of all that `derived` has kept, such as compiled programs."""
        self._derived.clear()

    def compiled(self, name: Hashable, make: Callable[[], _T]) -> _T:
        """As `derived`, but later traces with this signature get the result too."""
        return self.derived(
            name, lambda: _jaxpr.cached_program(self.signature, name, make)
        )


class TracedPoint(NamedTuple):
    """One setting of a job, after tracing.

    Attributes:
        traced: A trace that may serve other points too.
        scalars: The values that make it this point's.
        settings: What this point's results record of it, such as its digest.
        model_from: That of its own trace, since a loop's state may hold its optimizer.
    """

    traced: Traced
    scalars: Scalars
    settings: Settings
    model_from: Callable[[Leaves], PyTree]

    @classmethod
    def of(cls, traced: Traced, scalars: Scalars | None = None) -> "TracedPoint":
        """Returns the point that was traced, or one with other scalars."""
        scalars = traced.scalars if scalars is None else scalars
        settings: Settings = {**traced.metadata, "digest": traced.digest(scalars)}
        return cls(traced, scalars, settings, traced.model_from)


def varying_scalars(scalars: Sequence[Scalars]) -> tuple[Place, ...]:
    """Returns the places in which the scalars of some points differ."""
    # By their bits, so that a NaN equals itself and -0.0 is not 0.0.
    return tuple(
        place
        for place in scalars[0]
        if len({each[place].tobytes() for each in scalars}) > 1
    )
