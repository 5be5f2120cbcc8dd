"""An oracle's randomness in a form that `rare_tail` can move by small steps."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax

from optax_adasgd._numerics import PyTree
from optax_adasgd.oracles import _batches
from optax_adasgd.oracles._additive import Additive, Vector, count_entries
from optax_adasgd.oracles._oracle import Oracle
from optax_adasgd.problems import Problem


class Form(NamedTuple):
    """How one step's draw comes from independent parts.

    Attributes:
        normals: How many standard normals it takes.
        rows: How many keys it takes, beside the step's own.
        draw: draw(normals, the words of those keys, keys, t), as for `draw_at`.
    """

    normals: int
    rows: int
    draw: Callable[[jax.Array, jax.Array, _batches.Keys, jax.Array], PyTree]


def latent_form(oracle: Oracle, problem: Problem, shapes: PyTree) -> Form:
    """The oracle's form. One that has none is drawn from the step's key as usual."""
    if isinstance(oracle, Additive) and (oracle.sigma0 or oracle.sigma1):
        latent, size = oracle.law.latent, count_entries(shapes)
        if latent is not None:
            return Form(
                latent.count(size),
                0,
                lambda z, _, keys, t: Vector(latent.vector(z, keys(t), size)),
            )
    if isinstance(oracle, _batches.Minibatch):
        # Neighbouring rows are not alike, so the small step is to draw one row again.
        return Form(
            0, oracle.batch_size, lambda _, words, *__: oracle.rows_at(words, problem)
        )
    own: Any = oracle
    if hasattr(own, "from_normals"):
        return Form(
            own.count_normals(problem, shapes),
            0,
            lambda z, *_: own.from_normals(z, problem, shapes),
        )
    return Form(
        0, 0, lambda _, __, keys, t: _batches.draw_at(oracle, keys, t, problem, shapes)
    )
