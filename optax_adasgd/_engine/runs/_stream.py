"""The random stream: a key for each seed, run and step."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import NDArray

from optax_adasgd import oracles, problems
from optax_adasgd._engine.runs._run import Carry, Draw
from optax_adasgd._jaxpr import user_code
from optax_adasgd._numerics import PyTree
from optax_adasgd.problems import Loop, Problem

# The name of the map from (seed, run, step) to draws. Results files record it, and it
# must change whenever `step_key` or a built-in oracle's draws do.
STREAM = "counter/1"


def seed_words(seed: int) -> NDArray[np.uint32]:
    """Returns 64 well-mixed bits for a seed of any size, as two words."""
    return np.random.SeedSequence(seed).generate_state(2).astype(np.uint32)


def step_key(words: jax.typing.ArrayLike, run: jax.Array, t: jax.Array) -> jax.Array:
    """Returns the key of run `run` at step t. Step 0 is the run's start.

    Counter-based generators give independent streams for any distinct keys (Salmon et
    al., 2011), so the run and the step are simply added to the key's two words. That
    costs no call of the generator, and no two steps of a seed's runs share a key. It
    is a Philox key because `jax.random` is fastest with those on the CPU.
    """
    shift = jnp.where(jnp.arange(2) == 0, run.astype(jnp.uint32), t.astype(jnp.uint32))
    key: jax.Array = jax.random.wrap_key_data(shift + words, impl="philox4x32")
    return key


def second_key(words: jax.typing.ArrayLike, run: jax.Array, t: jax.Array) -> jax.Array:
    """Returns the key that the user's step gets, or at step 0 the optimizer."""
    key = step_key(words, run, t.astype(jnp.uint32) + np.uint32(2**31))
    # With its rounds written out, Threefry makes a large mask faster than Philox does.
    own: jax.Array = jax.random.wrap_key_data(
        jax.random.key_data(key), impl="threefry2x32"
    )
    return own


def takes_a_key(problem: Problem | Loop) -> bool:
    """Whether a step gets a key of its own, as a loop's step and `train` do."""
    return isinstance(problem, Loop) or problems.trains_apart(problem)


def start(
    start_from: Callable[[jax.Array, jax.Array], Carry], words: Any, run: jax.Array
) -> Carry:
    """A run's `start`: calls its `start_from` with the keys of step 0."""
    zero = jnp.uint32(0)
    return start_from(step_key(words, run, zero), second_key(words, run, zero))


def draw(
    problem: Any,
    oracle: oracles.Oracle,
    words: Any,
    run: jax.Array,
    t: jax.Array,
    shapes: PyTree,
) -> Draw:
    """A run's `draw`: lets the oracle draw from the key of step t."""
    keys = functools.partial(step_key, words, run)
    with user_code("oracle.draw"):
        noise = oracles.draw_at(oracle, keys, t, problem, shapes)
    return Draw(noise, second_key(words, run, t) if takes_a_key(problem) else None)
