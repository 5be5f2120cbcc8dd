"""Gradients from a random batch of a problem's rows."""

import dataclasses
from collections.abc import Callable
from typing import Any, ClassVar, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np

from optax_adasgd import _validate
from optax_adasgd._numerics import PyTree
from optax_adasgd._threefry import word_pairs
from optax_adasgd.oracles._additive import Additive
from optax_adasgd.oracles._oracle import Guarantee, Oracle, Variance
from optax_adasgd.problems import Loop, Problem, Rows, rows_of


def rounds(count: int) -> int:
    """Enough rounds for `count` items. Each halves an item's chance to be unmoved."""
    return 24 + 2 * count.bit_length()


def _coin(x: jax.Array) -> jax.Array:
    """One well-mixed bit of each word, by the finalizer of Appleby's MurmurHash3."""
    x = (x ^ (x >> 16)) * np.uint32(0x85EBCA6B)
    x = (x ^ (x >> 13)) * np.uint32(0xC2B2AE35)
    return x >= np.uint32(2**31)


def shuffled(key: jax.Array, positions: jax.Array, count: int) -> jax.Array:
    """The items at `positions` in the shuffle of 0 .. count - 1 that `key` chooses.

    This is the swap-or-not shuffle of Hoang, Morris and Rogaway (2012). A round pairs x
    with pivot - x modulo `count`, and a coin for each pair says whether it swaps.
    Unlike a Feistel network it suits any count, and reaches odd permutations too.
    """
    n = np.uint32(count)
    words, salts = word_pairs(key, rounds(count))

    def swap(
        x: jax.Array, drawn: tuple[jax.Array, jax.Array]
    ) -> tuple[jax.Array, None]:
        pivot, salt = drawn
        partner = jnp.where(pivot >= x, pivot - x, pivot + n - x)
        return jnp.where(_coin(jnp.maximum(x, partner) ^ salt), partner, x), None

    pivots = jax.lax.mulhi(words, n)
    # Two rounds in one kernel take half the time. With more, XLA repeats work.
    items, _ = jax.lax.scan(swap, positions.astype(n.dtype), (pivots, salts), unroll=2)
    return items


Keys: TypeAlias = Callable[[jax.Array], jax.Array]


def _uniform_indices(high: jax.Array, low: jax.Array, count: int) -> jax.Array:
    """floor(count * u) for uniform u of 64 bits, so the bias is below count / 2**64.

    `jax.random.randint` takes twice the calls of the generator and three divisions.
    """
    n = np.uint32(count)
    middle = high * n
    carry = middle + jax.lax.mulhi(low, n) < middle
    return jax.lax.mulhi(high, n) + carry.astype(jnp.uint32)


@dataclasses.dataclass(frozen=True, repr=False)
class Batches:
    """An oracle that draws the numbers of some rows: the step's batch."""

    name: ClassVar[str]
    batch_size: int

    def __post_init__(self) -> None:
        size = _validate.whole("batch_size", self.batch_size)
        object.__setattr__(self, "batch_size", size)

    def rows(self, problem: Problem) -> Rows:
        """Those that it draws from."""
        rows = rows_of(problem)
        if rows is None:
            raise ValueError(
                f"oracle {self.name} needs a problem with data, and "
                f"{problem.name!r} has none, or a loss that was replaced. Build it "
                "with Problem.from_data, or use an oracle such as sphere. For a "
                "problem with train, this oracle cannot stand inside another."
            )
        return rows

    def apply(
        self, draw: PyTree, problem: Problem, params: PyTree, gradient: PyTree
    ) -> PyTree:
        """See `Oracle.apply`."""
        return jax.grad(self.rows(problem).batch_loss)(params, draw)

    def __repr__(self) -> str:
        return f"{self.name}(batch_size={self.batch_size})"


class Minibatch(Batches):
    """Rows drawn uniformly with replacement."""

    name = "minibatch"

    def draw(self, key: jax.Array, problem: Problem, shapes: PyTree) -> jax.Array:
        """See `Oracle.draw`."""
        words = word_pairs(key, self.batch_size)
        return _uniform_indices(*words, self.rows(problem).count)

    def rows_at(self, words: jax.Array, problem: Problem) -> jax.Array:
        """The draw for a pair of random words per row."""
        return _uniform_indices(words[:, 0], words[:, 1], self.rows(problem).count)

    def guarantee(self, problem: Problem) -> Guarantee | None:
        """See `Oracle.guarantee`."""
        noise = self.rows(problem).noise
        if noise is None or problem.trainable is not None:
            return None
        variance = Variance(noise.limit, noise.rms, self.batch_size)
        return Guarantee("bounded", *noise.sigmas, "proved", variance)


class Epochs(Batches):
    """Rows in the order of a shuffle."""

    name = "epochs"

    def draw(self, key: jax.Array, problem: Problem, shapes: PyTree) -> jax.Array:
        raise ValueError(
            "oracle epochs needs the number of the step, so it cannot stand inside "
            "another oracle. Use minibatch there."
        )

    def draw_at(self, keys: Keys, t: jax.Array, problem: Problem) -> jax.Array:
        count = self.rows(problem).count
        size = self.batch_size
        within = (t - 1) % (count // size)
        positions = within * size + jnp.arange(size, dtype=t.dtype)
        return shuffled(keys(t - within), positions, count)

    def guarantee(self, problem: Problem) -> Guarantee | None:
        count = self.rows(problem).count
        if self.batch_size > count:
            raise ValueError(
                f"batch_size must not exceed the {count:,} rows of the data in epochs, "
                f"got {self.batch_size:,}. Only minibatch can repeat rows."
            )
        return None


def draw_at(
    oracle: Oracle, keys: Keys, t: jax.Array, problem: Problem, shapes: PyTree
) -> PyTree:
    """The randomness of step t, from 1, of a run whose steps have the keys `keys`."""
    if isinstance(oracle, Epochs):
        return oracle.draw_at(keys, t, problem)
    return oracle.draw(keys(t), problem, shapes)


def minibatch(batch_size: int) -> Oracle:
    """Returns an oracle that gives the gradient on a random batch of the data.

    The rows of each batch are drawn uniformly, with replacement. The problem or the
    `Loop` must have data; see `Problem.from_data`.

    On `problems.least_squares` and `problems.logistic`, the oracle declares a proved
    `Guarantee` of bounded noise. Its sigma0 and sigma1 do not shrink with the batch
    size, because a batch may repeat the worst row, but its variance does. On other
    problems the oracle declares no guarantee, and `estimate_constants` can estimate the
    sigmas.

    Args:
        batch_size: The number of rows in a batch.
    """
    return Minibatch(batch_size)


def epochs(batch_size: int) -> Oracle:
    """Returns an oracle that passes through the shuffled data, one batch per step.

    Each run shuffles the rows anew for each epoch, which takes rows // batch_size
    steps. Rows that are left over are skipped in that epoch. The shuffle is computed as
    needed, and is not stored. The problem or the `Loop` must have data; see
    `Problem.from_data`.

    The oracle declares no `Guarantee`, because its gradients are biased given the
    earlier batches of the epoch.

    Args:
        batch_size: The number of rows in a batch, at most the number of rows in the
            data.

    Examples:
        >>> import jax.numpy as jnp, optax, optax_adasgd as oa
        >>> problem = oa.Problem.from_data(lambda w, x: w * jnp.sum(x), 0.0, [1, 2, 4])
        >>> job = problem, optax.sgd(1.0), oa.oracles.epochs(1)
        >>> sorted(oa.replay(*job, run=0, steps=3).stochastic_gradient.tolist())
        [1.0, 2.0, 4.0]
    """
    return Epochs(batch_size)


def check_for_loop(loop: Loop, oracle: object) -> None:
    """Refuses an oracle that does more than choose rows, or has none to choose."""
    if isinstance(oracle, Batches):
        if rows_of(loop) is None:
            raise ValueError(
                f"oracle {oracle.name} needs data, and the loop {loop.name!r} has "
                "none. Pass Loop(init, step, data), or use oracles.exact()."
            )
        with_rows: Any = oracle
        with_rows.guarantee(loop)  # It checks the size of a batch.
    elif not isinstance(oracle, Additive) or oracle.sigma0 or oracle.sigma1:
        raise ValueError(
            "oracle must be minibatch, epochs or exact() for a loop, which takes its "
            f"own gradients, got {oracle!r}. The step can add noise from its key."
        )
