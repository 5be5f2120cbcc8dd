"""Estimates from its graphs how much memory one run takes."""

from collections.abc import Iterator
from typing import NamedTuple

import jax

from optax_adasgd import cpu
from optax_adasgd._numerics import nbytes
from optax_adasgd.engine._for_device import for_platform, is_plain
from optax_adasgd.engine._traced import Traced
from optax_adasgd.graph import Equation, Graph, is_all_known, largest_array, walk


class Footprint(NamedTuple):
    """The bytes that one run needs, and the traits that decide its tiling.

    Attributes:
        params: Its parameters.
        carry: All that it remembers between steps.
        draw: One step's randomness.
        step: The largest array that a step computes.
        other: The largest array that its start or a measurement computes.
        shared: The constants that a step reads whole, and not only some rows of.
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
    has_matrices: bool
    has_small_products: bool
    is_known: bool


def _per_run_equations(graph: Graph) -> Iterator[Equation]:
    """Yields the equations that depend on more than constants, such as the data."""
    per_run = set(map(id, graph.arguments))
    for equation in graph.equations:
        if not per_run.isdisjoint(map(id, equation.inputs)):
            per_run.update(map(id, equation.outputs))
            yield equation
            for body in equation.bodies:
                yield from walk(body)


def _bytes_read_whole(graph: Graph) -> int:
    """Returns the size of the constant arrays that more than a gather reads."""
    readers = (each for each in graph.equations if each.primitive.name != "gather")
    read = {id(atom) for equation in readers for atom in equation.inputs}
    constants = graph.inputs[: len(graph.constants)]
    return nbytes([var.aval for var in constants if id(var) in read and var.aval.shape])


def footprint_of(traced: Traced, platform: str) -> Footprint:
    """Returns the footprint of the graphs that this kind of device runs."""

    def make() -> Footprint:
        start, draw, step, measure = for_platform(traced, platform).graphs
        largest = [largest_array(_per_run_equations(x)) for x in (step, start, measure)]
        return Footprint(
            params=nbytes(traced.parameters),
            carry=nbytes(traced.carry),
            draw=nbytes(draw.shapes),
            step=largest[0],
            other=max(largest[1:]),
            shared=_bytes_read_whole(step),
            has_matrices=any(x.ndim > 1 for x in jax.tree.leaves(traced.parameters)),
            has_small_products=any(map(cpu.is_small_product, step.equations)),
            is_known=is_all_known(step),
        )

    return traced.compiled(("footprint", platform, is_plain()), make)
