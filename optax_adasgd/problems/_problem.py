"""An objective, where to start, and what is known about it."""

import dataclasses
from collections.abc import Callable
from typing import Any, Literal, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np

from optax_adasgd import _numerics, _validate, tracing
from optax_adasgd._numerics import PyTree
from optax_adasgd.problems import _trees
from optax_adasgd.problems._rows import Rows

Source: TypeAlias = Literal["proved", "supplied", "estimated"]


def check_source(source: str) -> None:
    """Refuses anything but the three origins that a constant can have."""
    if source not in ("proved", "supplied", "estimated"):
        raise ValueError(
            f"source must be 'proved', 'supplied' or 'estimated', got {source!r}."
        )


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Problem:
    """A function to minimize over any pytree of real parameters.

    Each constant is optional. A metric or a theorem that needs a missing one is left
    out, and `check_lemmas` tests the ones that are given.

    Attributes:
        loss: A JAX function from parameters to a scalar.
        init: The starting point w_1, or a function from a PRNG key to one, which gives
            each run its own. A list of numbers is one array; integers become floats.
        smoothness: A Lipschitz constant of the gradient.
        minimum: The smallest loss, f*. Without a minimizer, any lower bound will do.
        minimizer: A point w* where the loss is smallest.
        convex: Whether the loss is convex.
        name: What reports call the problem.
        source: Where the constants come from: "proved", "supplied" or "estimated".
            Replacing the loss or a constant turns "proved" into "supplied".

    Examples:
        >>> import jax.numpy as jnp, optax_adasgd as oa
        >>> oa.Problem(lambda w: jnp.sum(w**2), [1, 2], smoothness=2, minimum=0)
        Problem(name='custom', dimension=2, smoothness=2.0, minimum=0.0, convex=False)
    """

    loss: Callable[[PyTree], jax.Array]
    init: PyTree | Callable[[jax.Array], PyTree]
    _: dataclasses.KW_ONLY
    smoothness: float | None = None
    minimum: float | None = None
    minimizer: PyTree | None = None
    convex: bool = False
    name: str = "custom"
    source: Source = "supplied"
    # What "proved" was said of, so that `dataclasses.replace` cannot pass it on.
    _proved: dict[str, Any] | None = None

    def __post_init__(self) -> None:
        def settle(name: str, convert: Callable[[str, Any], Any]) -> None:
            if (value := getattr(self, name)) is not None:
                object.__setattr__(self, name, convert(name, value))

        if not callable(self.loss):
            raise ValueError(f"loss must be a function of params, got {self.loss!r}.")
        check_source(self.source)
        settle("name", lambda _, value: str(value))
        settle("convex", lambda _, value: bool(value))
        settle("smoothness", _validate.non_negative)
        settle("minimum", _validate.finite)
        if has_random_start(self):
            start = _trees.as_params("init(key)", tracing.jit(self._random_start)())
        else:
            start = _trees.as_params("init", self.init)
            object.__setattr__(self, "init", start)
        settle("minimizer", lambda name, w: _trees.as_params_like(name, w, start))
        self._check_start(start)
        self._check_proof()

    def _random_start(self) -> PyTree:
        return start_of(self, jax.random.key(0))

    def _check_proof(self) -> None:
        """Calls the constants supplied, once a proved one has been replaced."""
        names = ("loss", "smoothness", "minimum", "minimizer", "convex")
        claims = {name: getattr(self, name) for name in names}
        if self.source == "proved" and self._proved is not None:
            for name, claim in claims.items():
                is_withdrawn = claim is None or claim is False
                if not (is_withdrawn or _trees.are_equal(claim, self._proved[name])):
                    object.__setattr__(self, "source", "supplied")
        object.__setattr__(self, "_proved", claims if self.source == "proved" else None)

    def _check_start(self, start: PyTree) -> None:
        def loss(params: PyTree) -> jax.Array:
            out = self.loss(params)
            is_array = isinstance(out, jax.Array | np.ndarray | np.generic | float)
            if not is_array or jnp.shape(out) != () or not _numerics.is_float(out):
                raise ValueError(
                    f"loss must return one real scalar, got {out}. "
                    "Take a sum or a mean."
                )
            return out

        out = tracing.jit(loss, start)(start)
        value = float(out)
        if not np.isfinite(value):
            raise ValueError(f"loss must be finite at init, got {value}.")
        if self.minimum is not None:
            rounding = 100 * float(jnp.finfo(out.dtype).eps) * max(abs(value), 1)
            if value < self.minimum - rounding:
                raise ValueError(
                    f"minimum must not exceed the loss at init, {value:g}, "
                    f"got {self.minimum:g}."
                )

    @classmethod
    def from_data(
        cls,
        loss: Callable[[PyTree, PyTree], jax.Array],
        init: PyTree | Callable[[jax.Array], PyTree],
        data: PyTree,
        **constants: Any,
    ) -> "Problem":
        """The mean of a loss over rows of data, which `oracles.minibatch` can sample.

        Args:
            loss: loss(params, batch), the mean over a batch shaped like `data`.
            init: As for `Problem`.
            data: A pytree of arrays, lists of numbers or pandas frames, rows first.
            **constants: The keyword arguments of `Problem`.

        Examples:
            >>> import jax.numpy as jnp, optax_adasgd as oa
            >>> problem = oa.Problem.from_data(
            ...     lambda w, batch: jnp.mean((batch - w) ** 2), 0.0, [1.0, 3.0]
            ... )
            >>> print(problem.loss(2.0))
            1.0
        """
        if not callable(loss):
            raise ValueError(
                f"loss must be a function of params and batch, got {loss!r}."
            )
        arrays = _trees.as_arrays("data", data)
        rows = Rows(_trees.Arrays(arrays), _trees.count_rows(arrays), loss)
        return cls(rows, init, **constants)

    def __repr__(self) -> str:
        facts = describe(self, shapes_of(self))
        del facts["source"]
        return f"Problem({', '.join(f'{k}={v!r}' for k, v in facts.items())})"


def rows_of(problem: Problem) -> Rows | None:
    """The data behind the problem's loss, if it has any."""
    return problem.loss if isinstance(problem.loss, Rows) else None


def has_random_start(problem: Problem) -> bool:
    """Whether each run has a starting point of its own."""
    # Some libraries' models are callable pytrees; those are parameters.
    return callable(problem.init) and jax.tree_util.all_leaves([problem.init])


def start_of(problem: Problem, key: jax.Array) -> PyTree:
    """The starting point as JAX arrays. A fixed one ignores `key`."""
    if has_random_start(problem):
        start = problem.init(key)
    else:
        start = _trees.as_jax(problem.init)

    def as_float(leaf: Any) -> jax.Array:
        leaf = jnp.asarray(leaf) if isinstance(leaf, list) else leaf
        dtype = jnp.result_type(leaf)
        is_inexact = jnp.issubdtype(dtype, jnp.inexact)
        return jnp.asarray(leaf, dtype if is_inexact else jnp.result_type(float))

    return jax.tree.map(as_float, start, is_leaf=_trees.is_number_list)


def shapes_of(problem: Problem) -> PyTree:
    """The shapes and dtypes of the parameters in the current x64 mode."""
    return jax.eval_shape(lambda: start_of(problem, jax.random.key(0)))


def describe(problem: Problem, params: PyTree) -> dict[str, Any]:
    """What a results file records about the problem, given its parameters' shapes."""
    return {
        "name": problem.name,
        "dimension": sum(leaf.size for leaf in jax.tree.leaves(params)),
        "smoothness": problem.smoothness,
        "minimum": problem.minimum,
        "convex": problem.convex,
        "source": problem.source,
    }
