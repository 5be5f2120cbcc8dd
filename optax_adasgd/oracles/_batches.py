"""Gradients from a random batch of a problem's rows."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np

from optax_adasgd import _validate
from optax_adasgd._numerics import PyTree
from optax_adasgd.oracles import _random
from optax_adasgd.oracles._oracle import Guarantee, Oracle
from optax_adasgd.problems import Problem, Rows, rows_of


def _rows(problem: Problem) -> Rows:
    rows = rows_of(problem)
    if rows is None:
        raise ValueError(
            f"oracle minibatch needs a problem with data, and {problem.name!r} has "
            "none, or a loss that was replaced. Build it with Problem.from_data, or "
            "use an oracle such as sphere."
        )
    return rows


def _uniform_indices(key: jax.Array, size: int, count: int) -> jax.Array:
    """floor(count * u) for uniform u of 64 bits, so the bias is below count / 2**64.

    `jax.random.randint` takes twice the calls of the generator and three divisions.
    """
    high, low = _random.word_pairs(key, size)
    n = np.uint32(count)
    middle = high * n
    carry = middle + jax.lax.mulhi(low, n) < middle
    return jax.lax.mulhi(high, n) + carry.astype(jnp.uint32)


@dataclasses.dataclass(frozen=True, repr=False)
class _Minibatch:
    batch_size: int

    def draw(self, key: jax.Array, problem: Problem, shapes: PyTree) -> jax.Array:
        return _uniform_indices(key, self.batch_size, _rows(problem).count)

    def apply(
        self, draw: PyTree, problem: Problem, params: PyTree, gradient: PyTree
    ) -> PyTree:
        return jax.grad(_rows(problem).batch_loss)(params, draw)

    def guarantee(self, problem: Problem) -> Guarantee | None:
        sigmas = _rows(problem).sigmas
        return None if sigmas is None else Guarantee("bounded", *sigmas, "proved")

    def __repr__(self) -> str:
        return f"minibatch(batch_size={self.batch_size})"


def minibatch(batch_size: int) -> Oracle:
    """The gradient over `batch_size` rows, drawn uniformly with replacement.

    On `problems.least_squares` and `problems.logistic` it declares proved bounded
    noise. The sigmas do not shrink with the batch size, because a batch may repeat
    the worst row. On other problems it declares nothing; see `estimate_constants`.
    """
    return _Minibatch(_validate.whole("batch_size", batch_size))
