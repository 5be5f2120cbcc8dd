"""Estimates from its graphs how much memory one run takes."""

import itertools
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax

from optax_adasgd._engine._for_device import for_device, is_plain
from optax_adasgd._engine._sharing import varying_leaves
from optax_adasgd._engine._traced import Place, Traced
from optax_adasgd._engine._traits import Traits
from optax_adasgd._jaxpr import (
    Equation,
    Graph,
    cpu,
    inputs_read_whole,
    is_all_known,
    largest_array,
    multiply_adds,
    varying_ids,
    walk,
    without_skipped,
)
from optax_adasgd._numerics import nbytes


class Footprint(NamedTuple):
    """The bytes that one run needs, and the traits that decide its tiling.

    What all runs share, such as frozen weights, counts only under `shared`.

    Attributes:
        params: Its parameters.
        carry: All that it remembers between steps.
        draw: One step's randomness.
        step: The largest array that every step computes.
        other: The largest array of its start, of a measurement, or of a branch that
            all runs take or skip together.
        shared: The shared arrays that a step reads whole, and not only some rows of.
        work: The multiply-adds of a step, roughly.
        has_matrices: Whether a parameter has more than one axis.
        has_small_products: Whether a step multiplies small matrices.
        is_known: Whether shortcuts are known to be right for all of a step.
    """

    params: int
    carry: int
    draw: int
    step: int
    other: int
    shared: int
    work: float
    has_matrices: bool
    has_small_products: bool
    is_known: bool


def _where(items: Sequence[Any], flags: Sequence[bool]) -> list[Any]:
    """Returns the items whose flag is set."""
    return list(itertools.compress(items, flags))


def _largest(equations: Sequence[Equation]) -> int:
    """Returns the size of the largest array of these equations and their bodies."""
    within = walk(Graph((), tuple(equations), ()))
    return largest_array(each for each in within if not each.bodies)


def _per_run(graph: Graph, inputs: Sequence[bool]) -> list[Equation]:
    """Returns the equations that each run computes for itself."""
    varying = varying_ids(graph, inputs)
    return [e for e in graph.equations if not varying.isdisjoint(map(id, e.outputs))]


def _bytes_read_whole(
    step: Graph, inputs: Sequence[bool], equations: Sequence[Equation]
) -> int:
    """Returns the size of the shared input arrays that more than a gather reads."""
    read = inputs_read_whole(equations)
    shared = _where(step.inputs, [not varies for varies in inputs])
    return nbytes([var.aval for var in shared if id(var) in read and var.aval.shape])


def _parameter_bytes(traced: Traced, leaves: Sequence[Any]) -> int:
    """Returns the size of these leaves, less the optimizer's state in a loop's."""
    starts = [x.args for x in traced.optimizer_calls or () if x.method == "init"]
    return min(nbytes(leaves), nbytes(starts) or nbytes(leaves))


def footprint_of(
    traced: Traced, traits: Traits, varying: tuple[Place, ...] = ()
) -> Footprint:
    """Returns the footprint on this kind of device, if these scalars vary in a tile."""

    def make() -> Footprint:
        start, draw, step, measure = for_device(traced, traits).graphs
        leaves = varying_leaves(traced, varying)
        inputs = leaves.inputs
        carry = _where(jax.tree.leaves(traced.carry), leaves.carry)
        params = _where(carry, _where(traced.is_parameter, leaves.carry))
        usual, own = without_skipped(step, inputs.step), _per_run(step, inputs.step)
        others = _per_run(start, inputs.start) + _per_run(measure, inputs.measure)
        is_usual = set(map(id, usual))
        return Footprint(
            params=max(1, _parameter_bytes(traced, params)),
            carry=max(1, nbytes(carry)),
            draw=nbytes(draw.shapes),
            step=_largest([each for each in own if id(each) in is_usual]),
            other=_largest(others + [each for each in own if id(each) not in is_usual]),
            shared=_bytes_read_whole(step, inputs.step, usual),
            work=multiply_adds(Graph((), tuple(usual), ())),
            has_matrices=any(x.ndim > 1 for x in params),
            has_small_products=any(map(cpu.is_small_product, walk(step))),
            is_known=is_all_known(step),
        )

    return traced.compiled(("footprint", traits, varying, is_plain()), make)
