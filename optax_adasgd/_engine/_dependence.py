"""Tells from the graphs whether the runs of a job can differ at all."""

from collections.abc import Sequence

import jax

from optax_adasgd._engine._traced import Traced
from optax_adasgd._jaxpr import Graph, Use, input_uses, needs_a_loop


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
    carry, logs = needed[:carried], needed[carried:]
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
