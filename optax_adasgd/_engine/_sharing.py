"""Finds the leaves that all runs of a tile share, and that so need no run axis.

A step counter that stays a scalar lets a `cond` skip its branch. Frozen weights are
stored once, and their products with all runs' activations become one wide product.
"""

from collections.abc import Collection, Sequence
from typing import NamedTuple

import jax

from optax_adasgd._engine._traced import Place, Stages, Traced
from optax_adasgd._jaxpr import Graph, Use, input_uses, needs_a_loop, varying_outputs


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
    seed = False
    t = False
    run = [True] * len(jax.tree.leaves(traced.run_id))
    start = [*start, seed, *run]
    draw = [*draw, seed, *run, t]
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


def _last_inputs_needed(
    graph: Graph, outputs: Sequence[bool], count: int
) -> list[bool]:
    """For each of the last `count` inputs, whether the marked outputs depend on it."""
    uses = input_uses(graph, [Use.READ if x else Use.NONE for x in outputs])
    return list(map(bool, uses[len(uses) - count :]))


def results_depend_on_the_run(traced: Traced) -> bool:
    """Follows the results back through any number of steps, to the run's number."""
    start, draw, step, measure = traced.graphs
    identity, carried = (len(jax.tree.leaves(x)) for x in (traced.run_id, traced.carry))
    needed = _last_inputs_needed(measure, [True], len(step.outputs))
    carry = needed[:carried]
    logs = needed[carried:]
    while not any(_last_inputs_needed(start, carry, identity)):
        needed = _last_inputs_needed(step, carry + logs, carried + len(draw.outputs))
        # The last input of a draw is the step.
        if any(_last_inputs_needed(draw, needed[carried:], identity + 1)[:-1]):
            break
        more = [a or b for a, b in zip(carry, needed, strict=False)]
        if more == carry:
            # A callback or a stateful generator may bring randomness of its own.
            return any(map(needs_a_loop, traced.graphs))
        carry = more
    return True
