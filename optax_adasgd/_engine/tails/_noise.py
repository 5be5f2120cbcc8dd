"""A run as a function of its whole noise, and moves that keep that noise's law."""

import functools
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from optax_adasgd import _jaxpr, oracles
from optax_adasgd._engine import packable
from optax_adasgd._engine.runs import Carry, Draw, MakeRun, Mark, Run, takes_a_key
from optax_adasgd._jaxpr import Equation, Graph
from optax_adasgd._numerics import PyTree
from optax_adasgd._threefry import word_pairs


@packable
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
        shuffles: For each epoch, a normal for each row. A run gets their order.
    """

    start_normals: Any
    start_keys: Any
    normals: Any
    keys: Any
    row_keys: Any
    shuffles: Any


def as_key(words: jax.Array, kind: str) -> jax.Array:
    """Returns the key of this implementation that has these words."""
    key: jax.Array = jax.random.wrap_key_data(words, impl=kind)
    return key


def _moved(
    leaf: jax.Array, key: jax.Array, strength: jax.Array, axis: int
) -> jax.Array:
    """Moves one part of a tile's noise: it nudges normals, or draws some keys again."""
    if jnp.issubdtype(leaf.dtype, jnp.floating):
        fresh = oracles.normals(key, leaf.shape).astype(leaf.dtype)
        return jnp.sqrt(1 - strength**2) * leaf + strength * fresh
    # A key's two words are drawn again together. Only the runs can follow their axis.
    words = leaf.ndim - (2 if axis == -1 else 1)
    shape = (*leaf.shape[:words], *leaf.shape[words + 1 :])
    count = math.prod(shape)
    pair = [x.reshape(shape) for x in word_pairs(key, count)]
    uniform, _ = word_pairs(key, count, count)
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
    """Proposes a reversible move of a tile's noise; None for a part not `used`.

    Normals become sqrt(1 - r^2) z + r z', and keys are drawn again with probability
    r^2, where r is the `strength`. At 1, all is new. `words` has a key for each part.
    """
    return [
        _moved(leaf, as_key(own, "threefry2x32"), strength, axis) if is_used else None
        for leaf, own, is_used in zip(noise, words, used, strict=True)
    ]


@functools.partial(jax.jit, static_argnames="axis")
def choose(accepted: jax.Array, new: Noise, old: Noise, axis: int) -> Noise:
    """For each run of a tile, the new noise if it was accepted."""

    def pick(first: jax.Array, second: jax.Array) -> jax.Array:
        others = [a for a in range(first.ndim) if a != axis % first.ndim]
        return jnp.where(jnp.expand_dims(accepted, others), first, second)

    return Noise(*map(pick, new, old))


def _steered(bits: jax.Array, normals: jax.Array) -> jax.Array:
    """Returns uniform words that rise with `normals`, with the low bits of `bits`."""
    width = 8 * bits.dtype.itemsize
    high = min(width, jnp.finfo(normals.dtype).nmant)
    # From the nearer end, so that both tails are resolved.
    tail = jax.scipy.special.ndtr(-jnp.abs(normals)) * 2.0**high
    rank = jnp.minimum(tail, 2.0 ** (high - 1) - 1).astype(bits.dtype)
    rank = jnp.where(normals > 0, jnp.asarray(2**high - 1, bits.dtype) - rank, rank)
    low = width - high
    return (rank << low) | (bits & jnp.asarray(2**low - 1, bits.dtype))


def _start_graph(run: Run) -> Graph:
    """Traces the run's start, as a function of the words of its two keys."""

    def start(for_model: jax.Array, for_optimizer: jax.Array) -> Carry:
        keys = as_key(for_model, "philox4x32"), as_key(for_optimizer, "threefry2x32")
        return run.start_from(*keys)

    words = jax.ShapeDtypeStruct((2,), jnp.uint32)
    return _jaxpr.trace(start, words, words)


def _steered_start(graph: Graph, noise: Noise) -> Carry:
    """Evaluates the start, with the words that `init` draws following the normals."""
    steered = _jaxpr.independent_draws(graph)
    used = 0

    def apply(equation: Equation, values: list[Any]) -> Sequence[Any]:
        nonlocal used
        results = _jaxpr.bind(equation, values)
        if id(equation) not in steered:
            return results
        (bits,) = results
        normals = noise.start_normals[used : used + bits.size].reshape(bits.shape)
        used += bits.size
        return [_steered(bits, normals)]

    leaves = _jaxpr.call_graph(graph, list(noise.start_keys), apply)
    carry: Carry = jax.tree.unflatten(graph.structure, map(jnp.asarray, leaves))
    return carry


def _of_noise(run: Run, problem: Any, oracle: oracles.Oracle, steps: int) -> Run:
    """Returns `run` with a `Noise` as its `run_id`, from which it starts and draws."""
    graph = _start_graph(run)
    shapes = jax.eval_shape(run.parameters, graph.shapes.model)
    form = oracles.latent_form(oracle, problem, shapes, steps)

    def draw(seed_words: Any, noise: Noise, t: jax.Array, shapes: PyTree) -> Draw:
        def at(array: jax.Array, t: jax.Array) -> Any:
            return jax.lax.dynamic_index_in_dim(array, t - 1, keepdims=False)

        def keys(t: jax.Array) -> jax.Array:
            return as_key(at(noise.keys, t)[0], "philox4x32")

        parts = at(noise.normals, t), at(noise.row_keys, t), noise.shuffles, keys, t
        key = as_key(at(noise.keys, t)[1], "threefry2x32")
        drawn = form.draw(oracles.Parts(*parts))
        return Draw(drawn, key if takes_a_key(problem) else None)

    steered = _jaxpr.independent_draws(graph)
    words = sum(e.outputs[0].aval.size for e in graph.equations if id(e) in steered)
    real = jnp.result_type(float)
    word = jnp.uint32
    return run._replace(
        start=lambda seed_words, noise: _steered_start(graph, noise),
        draw=draw,
        run_id=Noise(
            start_normals=jax.ShapeDtypeStruct((words,), real),
            start_keys=jax.ShapeDtypeStruct((2, 2), word),
            normals=jax.ShapeDtypeStruct((steps, form.normals), real),
            keys=jax.ShapeDtypeStruct((steps, 2, 2), word),
            row_keys=jax.ShapeDtypeStruct((steps, form.rows, 2), word),
            shuffles=jax.ShapeDtypeStruct(form.shuffles, word),
        ),
    )


def as_function_of_noise(
    make_run: MakeRun, problem: Any, oracle: oracles.Oracle, steps: int
) -> MakeRun:
    """Returns a maker of the same runs of so many steps, given by their `Noise`."""

    def make(optimizer: Any, mark: Mark) -> Run:
        return _of_noise(make_run(optimizer, mark), problem, oracle, steps)

    return make
