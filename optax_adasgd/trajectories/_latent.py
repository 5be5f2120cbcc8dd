"""A run as a function of its whole noise."""

import collections
import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp

from optax_adasgd import oracles
from optax_adasgd._numerics import PyTree
from optax_adasgd.engine import Carry, Noise, Reading, Shared, Step, StepWithLogs
from optax_adasgd.graph import Equation, Graph, Var, bind, call_graph, trace
from optax_adasgd.trajectories._trajectory import Draw, Trajectory


def _key(words: jax.Array, kind: str) -> jax.Array:
    key: jax.Array = jax.random.wrap_key_data(words, impl=kind)
    return key


def _independent_draws(graph: Graph) -> set[int]:
    """The ids of the draws whose key comes from the run's, and serves no other draw.

    Only these may follow normals of their own. A draw from a fixed key is the same in
    all runs, and two draws from one key, as for a target network, are the same in one.
    """
    # Values that are computed alike from the same inputs get the same number.
    numbers: dict[Any, int] = {}
    number_of: dict[int, int] = {}
    of_the_run = set(map(id, graph.arguments))

    def number(atom: Any) -> Any:
        if isinstance(atom, Var):
            return number_of.get(id(atom), atom)
        return repr(atom.val)

    draws = collections.defaultdict(list)
    for equation in graph.equations:
        inputs = tuple(map(number, equation.inputs))
        for index, var in enumerate(equation.outputs):
            how = equation.primitive, repr(equation.params), inputs, index
            number_of[id(var)] = numbers.setdefault(how, len(numbers))
        if not of_the_run.isdisjoint(map(id, equation.inputs)):
            of_the_run.update(map(id, equation.outputs))
            if equation.primitive.name == "random_bits":
                draws[inputs].append(id(equation))
    return {same_key[0] for same_key in draws.values() if len(same_key) == 1}


def _steered(bits: jax.Array, normals: jax.Array) -> jax.Array:
    """Uniform words that rise with `normals`. The lowest bits stay those of `bits`."""
    width = 8 * bits.dtype.itemsize
    high = min(width, jnp.finfo(normals.dtype).nmant)
    # From the nearer end, so that both tails are resolved.
    tail = jax.scipy.special.ndtr(-jnp.abs(normals)) * 2.0**high
    rank = jnp.minimum(tail, 2.0 ** (high - 1) - 1).astype(bits.dtype)
    rank = jnp.where(normals > 0, jnp.asarray(2**high - 1, bits.dtype) - rank, rank)
    low = width - high
    return (rank << low) | (bits & jnp.asarray(2**low - 1, bits.dtype))


@dataclasses.dataclass(frozen=True)
class Latent:
    """An `engine.Run` with the steps and metrics of another, given by its `Noise`."""

    plain: Trajectory
    steps: int

    @property
    def transformation(self) -> Any:
        return self.plain.transformation

    @property
    def only_calls_it(self) -> bool:
        return False

    def using(self, stand_in: Any) -> "Latent":
        return Latent(self.plain.using(stand_in), self.steps)

    def moving_part(self, model: PyTree) -> PyTree:
        return self.plain.moving_part(model)

    def step(
        self, shared: Shared, t: jax.Array, carry: Carry, draw: Draw
    ) -> tuple[Carry, dict[str, jax.Array]]:
        return self.plain.step(shared, t, carry, draw)

    def transition(
        self, t: jax.Array, carry: Carry, draw: Draw, *, with_truth: bool
    ) -> tuple[Carry, Step | StepWithLogs]:
        return self.plain.transition(t, carry, draw, with_truth=with_truth)

    def measure(
        self,
        t: jax.Array,
        carry: Carry,
        logs: Mapping[str, jax.Array],
        is_read: Sequence[bool],
    ) -> Reading:
        return self.plain.measure(t, carry, logs, is_read)

    def describe(self, shapes: PyTree) -> dict[str, Any]:
        return self.plain.describe(shapes)

    def _start_graph(self) -> Graph:
        def start(words: jax.Array) -> PyTree:
            return self.plain.first_model(_key(words, "philox4x32"))

        return trace(start, jax.ShapeDtypeStruct((2,), jnp.uint32))

    def _form(self, shapes: PyTree) -> oracles.Form:
        plain = self.plain
        return oracles.latent_form(plain.oracle, plain.problem, shapes, self.steps)

    def identity_like(self) -> Noise:
        start = self._start_graph()
        steered = _independent_draws(start)
        words = sum(e.outputs[0].aval.size for e in start.equations if id(e) in steered)
        form = self._form(jax.eval_shape(self.moving_part, start.shapes))
        real, word = jnp.result_type(float), jnp.uint32
        return Noise(
            start_normals=jax.ShapeDtypeStruct((words,), real),
            start_keys=jax.ShapeDtypeStruct((2, 2), word),
            normals=jax.ShapeDtypeStruct((self.steps, form.normals), real),
            keys=jax.ShapeDtypeStruct((self.steps, 2, 2), word),
            row_keys=jax.ShapeDtypeStruct((self.steps, form.rows, 2), word),
            shuffles=jax.ShapeDtypeStruct(form.shuffles, word),
        )

    def start(self, shared: Shared, run: Any) -> Carry:
        """The words that `init` draws follow the normals."""
        graph, used = self._start_graph(), 0
        steered = _independent_draws(graph)

        def apply(equation: Equation, values: list[Any]) -> Sequence[Any]:
            nonlocal used
            results = bind(equation, values)
            if id(equation) not in steered:
                return results
            (bits,) = results
            normals = run.start_normals[used : used + bits.size].reshape(bits.shape)
            used += bits.size
            return [_steered(bits, normals)]

        leaves = call_graph(graph, [run.start_keys[0]], apply)
        model = jax.tree.unflatten(graph.structure, map(jnp.asarray, leaves))
        return self.plain.begin(model, _key(run.start_keys[1], "threefry2x32"))

    def draw(self, shared: Shared, run: Any, t: jax.Array, shapes: PyTree) -> Draw:
        def at(array: jax.Array, t: jax.Array) -> Any:
            return jax.lax.dynamic_index_in_dim(array, t - 1, keepdims=False)

        def keys(t: jax.Array) -> jax.Array:
            return _key(at(run.keys, t)[0], "philox4x32")

        parts = at(run.normals, t), at(run.row_keys, t), run.shuffles, keys, t
        noise = self._form(shapes).draw(oracles.Parts(*parts))
        if not self.plain.takes_a_key:
            return Draw(noise, None)
        return Draw(noise, _key(at(run.keys, t)[1], "threefry2x32"))
