"""An oracle's randomness in a form that `rare_tail` can move by small steps."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax

from optax_adasgd._numerics import PyTree
from optax_adasgd.oracles import _batches
from optax_adasgd.oracles._additive import Additive, Vector, count_entries
from optax_adasgd.oracles._oracle import Oracle
from optax_adasgd.problems import Problem

# Shuffles are stored while they have at most so many entries in a run. Past the few
# that cost nothing, the run must also read one in so many.
_MOST_ENTRIES = 2**14
_FEW_ENTRIES = 256
_ENTRIES_PER_READ = 4


class Parts(NamedTuple):
    """What step t's draw is made from. `shuffles` and `keys` are the whole run's."""

    normals: jax.Array
    row_words: jax.Array
    shuffles: jax.Array
    keys: _batches.Keys
    t: jax.Array


class LatentForm(NamedTuple):
    """How one step's draw comes from independent parts.

    Attributes:
        draw: The function that makes it.
        normals: How many standard normals it takes.
        rows: How many keys it takes, beside the step's own.
        shuffles: How many shuffles a run takes, and of how many items.
    """

    draw: Callable[[Parts], PyTree]
    normals: int = 0
    rows: int = 0
    shuffles: tuple[int, int] = 0, 0


def _of_epochs(
    oracle: _batches.Epochs, problem: Problem, steps: int
) -> LatentForm | None:
    """A shuffle is the order of a normal for each row, so a nudge swaps neighbours."""
    count = oracle.rows(problem).count
    size = oracle.batch_size
    length = count // size
    epochs = math.ceil(steps / length)
    worthwhile = max(_FEW_ENTRIES, _ENTRIES_PER_READ * steps * size)
    if epochs * count > min(_MOST_ENTRIES, worthwhile):
        return None

    def draw(parts: Parts) -> jax.Array:
        epoch, within = divmod(parts.t - 1, length)
        first = epoch * count + within * size
        return jax.lax.dynamic_slice_in_dim(parts.shuffles.ravel(), first, size)

    return LatentForm(draw, shuffles=(epochs, count))


def latent_form(
    oracle: Oracle, problem: Problem, shapes: PyTree, steps: int
) -> LatentForm:
    """The oracle's form. One that has none is drawn from the step's key as usual."""
    if isinstance(oracle, Additive) and (oracle.sigma0 or oracle.sigma1):
        latent = oracle.law.latent
        size = count_entries(shapes)
        if latent is not None:
            return LatentForm(
                lambda x: Vector(latent.vector(x.normals, x.keys(x.t), size)),
                normals=latent.count(size),
            )
    if isinstance(oracle, _batches.Minibatch):
        # Neighbouring rows are not alike, so the small step is to draw one row again.
        return LatentForm(
            lambda x: oracle.rows_at(x.row_words, problem), rows=oracle.batch_size
        )
    if isinstance(oracle, _batches.Epochs):
        form = _of_epochs(oracle, problem, steps)
        if form:
            return form
    own: Any = oracle
    if hasattr(own, "from_normals"):
        return LatentForm(
            lambda x: own.from_normals(x.normals, problem, shapes),
            normals=own.count_normals(problem, shapes),
        )
    return LatentForm(lambda x: _batches.draw_at(oracle, x.keys, x.t, problem, shapes))
