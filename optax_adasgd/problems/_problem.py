"""An objective, where to start, and what is known about it."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, Literal, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np

from optax_adasgd import _extras, _validate, tracing
from optax_adasgd._numerics import PyTree
from optax_adasgd.problems import _chunks, _inspect, _trainable, _trees
from optax_adasgd.problems._rows import Rows, Train
from optax_adasgd.problems._trainable import Trainable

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
            each run its own. A list of numbers is one array; trained integers become
            floats.
        trainable: Which leaves the optimizer and the norms see: a pytree of bools that
            is a prefix of the model, or a function from the model to one. By default
            all of them. Booleans and keys are never trained.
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
    trainable: Trainable = None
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

        _inspect.check_function("loss", self.loss, "params")
        check_source(self.source)
        settle("name", lambda _, value: str(value))
        settle("convex", lambda _, value: bool(value))
        settle("smoothness", _validate.non_negative)
        settle("minimum", _validate.finite)
        with tracing.own_settings():
            if not has_random_start(self):
                model = _trees.as_arrays("init", self.init)
                model = _trainable.with_float_params(self.trainable, model)
                object.__setattr__(self, "init", model)
            shapes = shapes_of(self)
            settle("minimizer", lambda name, w: _trees.as_params_like(name, w, shapes))
            self._check_functions(shapes)
        self._check_proof()

    def _any_start(self) -> PyTree:
        return start_of(self, jax.random.key(0))

    def _one_start(self) -> PyTree:
        if not has_random_start(self):
            return self._any_start()
        # A network starts several times sooner from a Philox key, which runs get too.
        try:
            start = tracing.jit(
                lambda: start_of(self, jax.random.key(0, impl="philox4x32"))
            )()
        except NotImplementedError:  # The engine says how to mend that.
            start = tracing.jit(self._any_start)()
        _trees.as_arrays("init(key)", start)
        return start

    def _check_functions(self, shapes: PyTree) -> None:
        rows = rows_of(self)
        try:
            graph = _inspect.trace_loss(self.loss, shapes)
        except TypeError:
            if rows is None:
                _inspect.check_function("loss", self.loss, "params", unwrap=True)
            else:
                _inspect.check_function(
                    "loss", rows.loss, "params", "batch", unwrap=True
                )
            raise
        if rows is not None and rows.train is not None:
            _inspect.check_train(rows, self.trainable, shapes)
        start = self._one_start()
        if rows is not None and rows.chunks is None:
            largest = tracing.largest_array(tracing.walk(graph))
            chunks = _chunks.decide(rows, start, largest)
            object.__setattr__(self, "loss", dataclasses.replace(rows, chunks=chunks))
        self._check_start(start)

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
        out = tracing.jit(self.loss, start)(start)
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
        *,
        train: Train | None = None,
        trainable: Trainable = None,
        **constants: Any,
    ) -> "Problem":
        """The mean of a loss over rows of data, for `oracles.minibatch` and `epochs`.

        Args:
            loss: loss(model, batch), the mean over a batch shaped like `data`. It is
                deterministic and changes nothing. Metrics evaluate this.
            init: As for `Problem`.
            data: A pytree of arrays, lists of numbers or pandas frames, rows first.
            train: train(model, batch, key) returns the loss that a step minimizes, and
                the model. It may use the key, which is new for each run and step, and
                change leaves that are not trainable. By default, steps minimize `loss`.
            trainable: As for `Problem`.
            **constants: The other keyword arguments of `Problem`.

        Examples:
            >>> import jax.numpy as jnp, optax_adasgd as oa
            >>> problem = oa.Problem.from_data(
            ...     lambda w, batch: jnp.mean((batch - w) ** 2), 0.0, [1.0, 3.0]
            ... )
            >>> print(problem.loss(2.0))
            1.0
        """
        _inspect.check_function("loss", loss, "params", "batch")
        if train is not None:
            _inspect.check_function("train", train, "model", "batch", "key")
        return cls(
            Rows.of(loss, data, train=train), init, trainable=trainable, **constants
        )

    @classmethod
    def from_nnx(
        cls,
        make_model: Callable[[Any], Any],
        loss: Callable[[Any, PyTree], jax.Array],
        data: PyTree,
        *,
        wrt: Any = None,
        **constants: Any,
    ) -> "Problem":
        """A Flax NNX module on rows of data. Each run makes its own.

        Steps use the module in training mode, with new keys in its random streams.
        Metrics get it in evaluation mode.

        Args:
            make_model: make_model(rngs) returns an `nnx.Module`.
            loss: loss(module, batch), the mean over a batch shaped like `data`.
            data: As for `from_data`.
            wrt: An NNX filter for what the optimizer trains; by default `nnx.Param`.
            **constants: The keyword arguments of `Problem`, but for `trainable`.

        Examples:
            >>> import numpy as np, optax_adasgd as oa
            >>> from flax import nnx
            >>> oa.Problem.from_nnx(
            ...     lambda rngs: nnx.Linear(2, 1, rngs=rngs),
            ...     lambda model, x: (model(x) ** 2).mean(),
            ...     np.eye(2),
            ... )
            Problem(name='custom', dimension=3, ...)
        """
        _extras.require("examples", "Problem.from_nnx", "flax")
        from optax_adasgd.problems import _nnx

        _inspect.check_function("make_model", make_model, "rngs")
        _inspect.check_function("loss", loss, "model", "batch")
        rows = Rows.of(
            lambda model, batch: loss(_nnx.as_module(model), batch),
            data,
            train=functools.partial(_nnx.train, loss),
            present=_nnx.as_module,
        )
        init = functools.partial(_nnx.start, make_model)
        trainable = functools.partial(_nnx.trainable, wrt)
        return cls(rows, init, trainable=trainable, **constants)

    def __repr__(self) -> str:
        def trained() -> PyTree:
            model = self._any_start()
            return _trainable.select(_trainable.mask(self.trainable, model), model)

        facts = describe(self, jax.eval_shape(trained))
        del facts["source"]
        return f"Problem({', '.join(f'{k}={v!r}' for k, v in facts.items())})"


def rows_of(problem: Problem) -> Rows | None:
    """The data behind the problem's loss, if it has any."""
    return problem.loss if isinstance(problem.loss, Rows) else None


def renew_chunks(problem: Problem) -> None:
    """Tests a large loss for chunks again, if it has changed since its last test."""
    rows = rows_of(problem)
    with tracing.own_settings():
        if rows is not None and _chunks.is_outdated(rows):
            undecided = dataclasses.replace(rows, chunks=None)
            renewed = rows_of(dataclasses.replace(problem, loss=undecided))
            assert renewed is not None
            object.__setattr__(rows, "chunks", renewed.chunks)


def has_random_start(problem: Problem) -> bool:
    """Whether each run has a starting point of its own."""
    return _trainable.is_function(problem.init)


def start_of(problem: Problem, key: jax.Array) -> PyTree:
    """The starting model as JAX arrays. A fixed one ignores `key`."""
    if not has_random_start(problem):
        return _trees.as_jax(problem.init)
    model = _trees.as_traced_arrays("init(key)", problem.init(key))
    return _trainable.with_float_params(problem.trainable, model)


def shapes_of(problem: Problem) -> PyTree:
    """The shapes and dtypes of the model in the current x64 mode."""
    return jax.eval_shape(lambda: start_of(problem, jax.random.key(0)))


def describe(problem: Problem, params: PyTree) -> dict[str, Any]:
    """What a results file records about the problem, given its trained shapes."""
    return {
        "name": problem.name,
        "dimension": sum(leaf.size for leaf in jax.tree.leaves(params)),
        "smoothness": problem.smoothness,
        "minimum": problem.minimum,
        "convex": problem.convex,
        "source": problem.source,
    }
