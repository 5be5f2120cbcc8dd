"""A problem in float64, where rounding cannot be taken for a wrong constant."""

import dataclasses

import jax
import numpy as np

from optax_adasgd._numerics import PyTree, is_float
from optax_adasgd.problems import Problem, has_random_start, start_of


def widened(problem: Problem) -> Problem:
    """The problem with float64 parameters. Call it under x64."""

    def widen(tree: PyTree) -> PyTree:
        return jax.tree.map(
            lambda leaf: leaf.astype(np.float64) if is_float(leaf) else leaf, tree
        )

    def random_init(key: jax.Array) -> PyTree:
        return widen(start_of(problem, key))

    init = random_init if has_random_start(problem) else widen(problem.init)
    return dataclasses.replace(problem, init=init)
