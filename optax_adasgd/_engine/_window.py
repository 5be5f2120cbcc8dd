"""The mean of each log over a window: the steps since the horizon before."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from optax_adasgd._numerics import Sum


class Window(NamedTuple):
    """One log's sum, and the steps that counted. All is zero in an empty window."""

    sum: Sum
    steps: jax.Array

    @classmethod
    def empty(cls, runs: int) -> "Window":
        """Returns a window with no step yet, for each of so many runs."""
        return cls(Sum.zeros_like(jnp.zeros(runs)), jnp.zeros(runs, jnp.int32))

    def add(self, value: jax.Array) -> "Window":
        """Returns the window after one more step. A NaN is left out."""
        counts = ~jnp.isnan(value)
        total, error = self.sum.add(jnp.where(counts, value, 0))
        # The compensation of an infinite sum is NaN, and would spoil the next term.
        error = jnp.where(jnp.isfinite(total), error, 0)
        return Window(Sum(total, error), self.steps + counts.astype(jnp.int32))

    def mean(self) -> jax.Array:
        """Returns the log's mean over the window; NaN if no step counted."""
        mean: jax.Array = self.sum.total / self.steps.astype(self.sum.total.dtype)
        return mean


LEAVES_OF_A_WINDOW = 3


def windows_in(leaves: Sequence[Any]) -> list[Window]:
    """Returns the windows that these leaves of a tile's carry make."""
    triples = zip(leaves[0::3], leaves[1::3], leaves[2::3], strict=True)
    return [Window(Sum(total, error), steps) for total, error, steps in triples]
