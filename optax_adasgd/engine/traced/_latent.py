"""A run as a function of its whole noise, and moves of that noise that keep its law."""

import dataclasses
import functools
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from optax_adasgd import oracles, problems, tracing
from optax_adasgd._numerics import PyTree
from optax_adasgd.engine.traced._trajectory import Carry, Draw, Shared, Trajectory


class Noise(NamedTuple):
    """All that is random in a run: standard normals, and the two words of some keys.

    A move nudges the normals, which can take one far into its tail by small steps. A
    key can only be drawn again.

    Attributes:
        start_normals: One for each random word that `init` draws.
        start_keys: That of `init`, and that of the optimizer.
        normals: For each step, those of the oracle's latent form.
        keys: For each step, that of the oracle and that of `train`.
        row_keys: For each step, one for each row of a minibatch.
    """

    start_normals: Any
    start_keys: Any
    normals: Any
    keys: Any
    row_keys: Any


def _key(words: jax.Array, kind: str) -> jax.Array:
    key: jax.Array = jax.random.wrap_key_data(words, impl=kind)
    return key


def _start_graph(problem: problems.Problem) -> tracing.Graph:
    def start(words: jax.Array) -> PyTree:
        return problems.start_of(problem, _key(words, "philox4x32"))

    return tracing.trace(start, jax.ShapeDtypeStruct((2,), jnp.uint32))


def _draws_bits(equation: tracing.Equation) -> bool:
    return bool(equation.primitive.name == "random_bits")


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
class LatentTrajectory(Trajectory):
    """The same steps and metrics, for a run that is given by its `Noise`."""

    steps: int

    def run_like(self) -> Noise:
        """The shapes and dtypes of one run's noise."""
        start = _start_graph(self.problem)
        words = sum(e.outputs[0].aval.size for e in start.equations if _draws_bits(e))
        part = functools.partial(problems.trained_part, self.problem)
        form = oracles.latent_form(
            self.oracle, self.problem, jax.eval_shape(part, start.shapes)
        )
        real, word = jnp.result_type(float), jnp.uint32
        return Noise(
            start_normals=jax.ShapeDtypeStruct((words,), real),
            start_keys=jax.ShapeDtypeStruct((2, 2), word),
            normals=jax.ShapeDtypeStruct((self.steps, form.normals), real),
            keys=jax.ShapeDtypeStruct((self.steps, 2, 2), word),
            row_keys=jax.ShapeDtypeStruct((self.steps, form.rows, 2), word),
        )

    def start(self, shared: Shared, run: Any) -> Carry:
        """As in `Trajectory`, but the words that `init` draws follow the normals."""
        graph, used = _start_graph(self.problem), 0

        def apply(equation: tracing.Equation, values: list[Any]) -> Sequence[Any]:
            nonlocal used
            results = tracing.bind(equation, values)
            if not _draws_bits(equation):
                return results
            (bits,) = results
            normals = run.start_normals[used : used + bits.size].reshape(bits.shape)
            used += bits.size
            return [_steered(bits, normals)]

        leaves = tracing.evaluate(graph, [*graph.constants, run.start_keys[0]], apply)
        model = jax.tree.unflatten(graph.structure, map(jnp.asarray, leaves))
        return self.begin(model, _key(run.start_keys[1], "threefry2x32"))

    def draw(self, shared: Shared, run: Any, t: jax.Array, shapes: PyTree) -> Draw:
        """As in `Trajectory`."""

        def at(array: jax.Array, t: jax.Array) -> Any:
            return jax.lax.dynamic_index_in_dim(array, t - 1, keepdims=False)

        def keys(t: jax.Array) -> jax.Array:
            return _key(at(run.keys, t)[0], "philox4x32")

        form = oracles.latent_form(self.oracle, self.problem, shapes)
        noise = form.draw(at(run.normals, t), at(run.row_keys, t), keys, t)
        if not problems.trains_apart(self.problem):
            return Draw(noise, None)
        return Draw(noise, _key(at(run.keys, t)[1], "threefry2x32"))


def _moved(
    leaf: jax.Array, key: jax.Array, strength: jax.Array, axis: int
) -> jax.Array:
    if jnp.issubdtype(leaf.dtype, jnp.floating):
        fresh = oracles.normals(key, leaf.shape).astype(leaf.dtype)
        return jnp.sqrt(1 - strength**2) * leaf + strength * fresh
    # A key's two words are drawn again together. Only the runs can follow their axis.
    words = leaf.ndim - (2 if axis == -1 else 1)
    shape = (*leaf.shape[:words], *leaf.shape[words + 1 :])
    count = math.prod(shape)
    pair = [x.reshape(shape) for x in oracles.word_pairs(key, count)]
    uniform, _ = oracles.word_pairs(key, count, count)
    chance = uniform.reshape(shape).astype(strength.dtype)
    again = jnp.expand_dims(chance <= strength**2 * 2.0**32, words)
    return jnp.where(again, jnp.stack(pair, words), leaf)


@functools.partial(jax.jit, static_argnames=("used", "axis"))
def propose(
    noise: Noise,
    words: jax.Array,
    strength: jax.Array,
    used: tuple[bool, ...],
    axis: int,
) -> list[jax.Array | None]:
    """A tile's noise after a reversible move; None for each part that is not `used`.

    Normals become sqrt(1 - r^2) z + r z', and keys are drawn again with probability
    r^2, where r is the `strength`. At 1, all is new. `words` has a key for each part.
    """
    return [
        _moved(leaf, _key(own, "threefry2x32"), strength, axis) if is_used else None
        for leaf, own, is_used in zip(noise, words, used, strict=True)
    ]


@functools.partial(jax.jit, static_argnames="axis")
def choose(accepted: jax.Array, new: Noise, old: Noise, axis: int) -> Noise:
    """For each run of a tile, the new noise if it was accepted."""

    def pick(first: jax.Array, second: jax.Array) -> jax.Array:
        others = [a for a in range(first.ndim) if a != axis % first.ndim]
        return jnp.where(jnp.expand_dims(accepted, others), first, second)

    return Noise(*map(pick, new, old))
