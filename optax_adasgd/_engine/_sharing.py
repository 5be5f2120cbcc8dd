"""Finds the leaves that all runs of a tile share, and that so need no run axis.

A step counter that stays a scalar lets a `cond` skip its branch. Frozen weights are
stored once, and their products with all runs' activations become one wide product.
"""

from collections.abc import Collection
from typing import NamedTuple

import jax

from optax_adasgd._engine._traced import Place, Stages, Traced
from optax_adasgd._jaxpr import varying_outputs


class Varying(NamedTuple):
    """Whether each value can differ between the runs of a tile.

    Attributes:
        carry: A flag for each leaf of the carry.
        draw: A flag for each leaf of a draw.
        inputs: For each graph, a flag for each of its inputs.
    """

    carry: list[bool]
    draw: list[bool]
    inputs: Stages[list[bool]]


def _find(traced: Traced, scalars: Collection[Place]) -> Varying:
    """Follows the run's number and these scalars forwards, through any steps."""
    start, draw, step, measure = (
        [(stage, index) in scalars for index in range(len(graph.constants))]
        for stage, graph in enumerate(traced.graphs)
    )
    # The seed and the step t are the same for all.
    seed, t, run = False, False, [True] * len(jax.tree.leaves(traced.run_id))
    start, draw = [*start, seed, *run], [*draw, seed, *run, t]
    carry = varying_outputs(traced.graphs.start, start)
    drawn = varying_outputs(traced.graphs.draw, draw)
    while True:
        after = varying_outputs(traced.graphs.step, [*step, t, *carry, *drawn])
        more = [a or b for a, b in zip(carry, after[: len(carry)], strict=True)]
        if more == carry:
            break
        carry = more
    step = [*step, t, *carry, *drawn]
    measure = [*measure, t, *carry, *[True] * len(traced.logs)]
    return Varying(carry, drawn, Stages(start, draw, step, measure))


def varying_leaves(traced: Traced, scalars: Collection[Place] = ()) -> Varying:
    """Returns what varies in a tile whose points differ in these scalars."""
    return traced.compiled(("varying", *scalars), lambda: _find(traced, scalars))
