"""Keeps the precision that one run's products have, when runs are batched.

A GPU or a TPU multiplies two float32 matrices in a lower precision by default, but a
matrix and a vector in float32. Under `vmap`, the vectors of all runs form a matrix. A
loss that one run takes down to 1e-13 would then stop at 1e-6.
"""

import math
from collections.abc import Sequence
from typing import Any

import jax

from optax_adasgd._jaxpr._graph import Equation, Graph, bind
from optax_adasgd._jaxpr._rewrite import replace_equations


def _multiplies_a_vector(equation: Equation) -> bool:
    """Whether this is a product with a vector, for which no precision was chosen."""
    if equation.primitive.name != "dot_general":
        return False
    if equation.params["precision"] is not None:
        return False
    summed, batched = equation.params["dimension_numbers"]
    for side, operand in enumerate(equation.inputs):
        taken = (*summed[side], *batched[side])
        free = [n for axis, n in enumerate(operand.aval.shape) if axis not in taken]
        if math.prod(free) == 1:
            return True
    return False


def _at_highest_precision(equation: Equation, values: list[Any]) -> Sequence[Any]:
    """Evaluates a product with no rounding of its operands."""
    highest = jax.lax.Precision.HIGHEST
    params = {**equation.params, "precision": (highest, highest)}
    return bind(equation._replace(params=params), values)


def keep_precision(graph: Graph) -> Graph:
    """Rewrites a graph so that `vmap` lowers the precision of none of its products."""
    return replace_equations(graph, _multiplies_a_vector, _at_highest_precision)
