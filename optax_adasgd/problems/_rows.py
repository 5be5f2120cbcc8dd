"""A loss that is a mean over rows of data."""

import dataclasses
from collections.abc import Callable

import jax

from optax_adasgd import tracing
from optax_adasgd._numerics import PyTree
from optax_adasgd.problems._trees import Arrays


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Rows:
    """The mean loss over all rows, as a function of the parameters.

    It is a problem's `loss`, so a problem whose loss is replaced loses its rows too.

    Attributes:
        data: A pytree of arrays, rows first.
        count: The number of rows.
        loss: loss(params, batch), the mean over a batch of rows.
        sigmas: A proved (sigma0, sigma1) for the gradient of any single row, if known.
    """

    data: Arrays
    count: int
    loss: Callable[[PyTree, PyTree], jax.Array]
    sigmas: tuple[float, float] | None = None

    def __call__(self, params: PyTree) -> jax.Array:
        """The mean loss over all rows."""
        return self.loss(params, self.data.get())

    def batch_loss(self, params: PyTree, indices: jax.Array) -> jax.Array:
        """The mean loss over the rows at `indices`."""
        return tracing.mended(self.loss)(
            params, jax.tree.map(lambda x: x[indices], self.data.get())
        )
