"""An objective, where to start, and what is known about it."""

import dataclasses
from collections.abc import Callable
from typing import Any, Literal, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np

from optax_adasgd import _extras, _jaxpr, _validate
from optax_adasgd._jaxpr import RUN_ERRORS
from optax_adasgd._numerics import PyTree
from optax_adasgd.problems import _inspect, _trainable, _trees
from optax_adasgd.problems._loop import Loop, rows_in
from optax_adasgd.problems._rows import Library, Rows, Train
from optax_adasgd.problems._trainable import Trainable

Source: TypeAlias = Literal["proved", "supplied", "estimated"]

# A loss with a larger array is not tried at the start. The engine tells if it fits.
_MOST_BYTES_TO_TRY = 2**30


def check_source(source: str) -> None:
    """Refuses anything but the three origins that a constant can have."""
    if source not in ("proved", "supplied", "estimated"):
        raise ValueError(
            f"source must be 'proved', 'supplied' or 'estimated', got {source!r}."
        )


@dataclasses.dataclass(frozen=True, eq=False, repr=False, init=False)
class Problem:
    """A loss to minimize, with its starting point and what is known about it.

    The parameters are any pytree of real arrays. For a loss on data, use
    `Problem.from_data`, and for a Flax NNX module, `Problem.from_nnx`.

    The constants `smoothness`, `minimum` and `minimizer` are optional. A default metric
    or a theorem that needs a missing constant is left out. `check_lemmas` tests the
    constants that are given.

    Attributes:
        loss: A JAX function from the parameters to a scalar.
        init: The starting point w_1, or a function from a PRNG key to a starting point,
            which gives each run its own. A list of numbers counts as one array. Integer
            leaves that are trained are converted to floats.
        trainable: Which leaves are trained: a pytree of bools that is a prefix of the
            model, or a function from the model to such a pytree. The optimizer and all
            norms see only these leaves. By default all leaves are trained, except
            booleans and keys, which never are.
        smoothness: A Lipschitz constant of the gradient.
        minimum: The smallest value of the loss, f*. If you give no `minimizer`, any
            lower bound on the loss will do.
        minimizer: A point w* where the loss is smallest.
        convex: Whether the loss is convex.
        name: The name of the problem in tables and plots.
        source: Where the constants come from: "proved", "supplied" or "estimated".
            Replacing the loss or a constant with `dataclasses.replace` turns "proved"
            into "supplied".
        allow_nonfinite: Whether to accept NaN and inf in the model and in the data, for
            example in a frozen attention mask, or in targets that the loss masks.

    Raises:
        ValueError: If an argument is invalid, or if the loss at the starting point is
            not a finite scalar or is below `minimum`.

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
    allow_nonfinite: bool = False
    # What "proved" was said of, so that `dataclasses.replace` cannot pass it on.
    _proved: dict[str, Any] | None = None

    def __init__(
        self,
        loss: Callable[[PyTree], jax.Array],
        init: PyTree | Callable[[jax.Array], PyTree],
        *,
        trainable: Trainable = None,
        smoothness: float | None = None,
        minimum: float | None = None,
        minimizer: PyTree | None = None,
        convex: bool = False,
        name: str = "custom",
        source: Source = "supplied",
        allow_nonfinite: bool = False,
        _proved: dict[str, Any] | None = None,
    ) -> None:
        _inspect.check_function("loss", loss, "params")
        check_source(source)
        if smoothness is not None:
            smoothness = _validate.non_negative("smoothness", smoothness)
        if minimum is not None:
            minimum = _validate.finite("minimum", minimum)
        _trees.check_same_labels({"init": init, "minimizer": minimizer})
        with _jaxpr.own_settings(), _jaxpr.shared_trace_scope():
            if not _trainable.is_function(init):
                init = _trees.as_arrays("init", init, allow_nonfinite)
                init = _trainable.with_float_params(trainable, init)
            shapes = _shapes(loss, init, trainable)
            if minimizer is not None:
                minimizer = _trees.as_params_like(
                    "minimizer", minimizer, like=shapes, allow_nonfinite=allow_nonfinite
                )
            claims = {
                "loss": loss,
                "smoothness": smoothness,
                "minimum": minimum,
                "minimizer": minimizer,
                "convex": bool(convex),
            }
            if source == "proved" and _proved and not _follow_from(claims, _proved):
                source = "supplied"
            _set_once(
                self,
                **claims,
                init=init,
                trainable=trainable,
                name=str(name),
                source=source,
                allow_nonfinite=allow_nonfinite,
                _proved=claims if source == "proved" else None,
            )
            self._check_functions(shapes)

    def __post_init__(self) -> None:
        """Only the `__init__` that `dataclass` writes for a subclass calls this."""
        names = (field.name for field in dataclasses.fields(Problem))
        Problem.__init__(self, **{name: getattr(self, name) for name in names})

    def _any_start(self) -> PyTree:
        return start_of(self, jax.random.key(0))

    def _one_start(self) -> PyTree:
        if not has_random_start(self):
            return self._any_start()
        # A network starts several times sooner from a Philox key, which runs get too.
        try:
            start = _jaxpr.jit_now(
                lambda: start_of(self, jax.random.key(0, impl="philox4x32"))
            )()
        except NotImplementedError:  # The engine says how to mend that.
            start = _jaxpr.jit_now(self._any_start)()
        _trees.as_arrays(_start_name(self.loss), start, self.allow_nonfinite)
        return start

    def _check_functions(self, shapes: PyTree) -> None:
        rows = rows_of(self)
        loss = self.loss if rows is None else lambda model: rows.batch_loss(model, None)
        try:
            _inspect.check_loss(loss, shapes)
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
        self._check_start(self._one_start())

    def _check_start(self, start: PyTree) -> None:
        graph = _jaxpr.trace_now(self.loss, start)
        at = library_of(self).start_name
        if _jaxpr.largest_array(_jaxpr.walk(graph)) > _MOST_BYTES_TO_TRY:
            return
        loss = _jaxpr.as_function(graph)
        try:
            out = loss(start)
            value = float(out)
        except RUN_ERRORS as error:
            raise ValueError(
                f"loss fails at {at}: {_jaxpr.callback_error(error)}"
            ) from error
        if not np.isfinite(value):
            raise ValueError(f"loss must be finite at {at}, got {value}.")
        if self.minimum is not None:
            rounding = 100 * float(jnp.finfo(out.dtype).eps) * max(abs(value), 1)
            if value < self.minimum - rounding:
                raise ValueError(
                    f"minimum must not exceed the loss at {at}, {value:g}, "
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
        plain_mean: bool = False,
        allow_nonfinite: bool = False,
        **constants: Any,
    ) -> "Problem":
        """Returns a problem whose loss is computed on the rows of a data set.

        `oracles.minibatch` and `oracles.epochs` draw their batches from these rows.

        Args:
            loss: A function `loss(model, batch)` that returns a scalar, usually a mean
                over the batch. The batch has the structure of `data`. The function must
                be deterministic and must not change the model. Metrics evaluate it on
                all rows.
            init: The initial model, or a function from a PRNG key to one, which gives
                each run its own.
            data: A pytree of arrays, lists of numbers, series or data frames. The first
                axis of each indexes the rows (the examples).
            train: A function `train(model, batch, key)` that returns the pair (training
                loss, model), for example for dropout or batch normalization. It may use
                the key, which is new for each run and step, and it may change leaves
                that are not trainable. By default, the steps minimize `loss`.
            trainable: Which leaves are trained: a pytree of bools that is a prefix of
                the model, or a function from the model to such a pytree. By default,
                all leaves except booleans and keys.
            plain_mean: True promises that the loss on all rows is the mean of its
                values on any parts of them, weighted by their lengths, so that it can
                be evaluated in parts. You need it only if an error says that one run
                does not fit in memory.
            allow_nonfinite: Whether to accept NaN and inf in the model and in the data.
            **constants: The other keyword arguments of `Problem`, such as `smoothness`,
                `minimum` and `name`.

        Returns:
            A `Problem` whose `loss(model)` is the loss on all rows.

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
        constants["allow_nonfinite"] = allow_nonfinite
        rows = Rows.of(
            loss,
            data,
            train=train,
            is_plain_mean=plain_mean,
            allow_nonfinite=allow_nonfinite,
        )
        return cls(rows, init, trainable=trainable, **constants)

    @classmethod
    def from_nnx(
        cls,
        make_model: Callable[[Any], Any],
        loss: Callable[..., jax.Array],
        data: PyTree,
        *,
        wrt: Any = None,
        keep_modes: bool | None = None,
        plain_mean: bool = False,
        allow_nonfinite: bool = False,
        **constants: Any,
    ) -> "Problem":
        """Returns a problem that trains a Flax NNX module on the rows of a data set.

        Each run builds its own module. Steps use the module in training mode, with new
        keys in its random streams. Metrics get it in evaluation mode. The optimizer
        sees the same pytree as it would inside `nnx.Optimizer`.

        Args:
            make_model: A function `make_model(rngs)` that returns an `nnx.Module`.
            loss: A function `loss(module, batch)` or `loss(module, batch, rngs)` that
                returns a scalar. In training, the `nnx.Rngs` are new for each run and
                step. For metrics, they are always the same.
            data: A pytree of arrays, lists of numbers, series or data frames. The first
                axis of each indexes the rows (the examples).
            wrt: An NNX filter that selects the variables to train. By default
                `nnx.Param`.
            keep_modes: If True, each layer trains in the mode that it was built in,
                which keeps a frozen BatchNorm frozen. If False, all layers are put in
                training mode. You must choose if a layer was built in evaluation mode.
            plain_mean: True promises that the loss on all rows is the mean of its
                values on any parts of them, weighted by their lengths, so that it can
                be evaluated in parts. You need it only if an error says that one run
                does not fit in memory.
            allow_nonfinite: Whether to accept NaN and inf in the model and in the data.
            **constants: The other keyword arguments of `Problem`, such as `name`,
                except `trainable`.

        Returns:
            A `Problem` with data, for use with `oracles.minibatch` or `oracles.epochs`.

        Raises:
            ImportError: If Flax is not installed.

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

        model = _nnx.Model(make_model, loss, wrt, keep_modes)
        constants["allow_nonfinite"] = allow_nonfinite
        rows = Rows.of(
            model.evaluate,
            data,
            train=model.train,
            library=_nnx.LIBRARY,
            is_plain_mean=plain_mean,
            allow_nonfinite=allow_nonfinite,
        )
        return cls(rows, model.start, trainable=model.trainable, **constants)

    def __repr__(self) -> str:
        def trained(model: PyTree) -> PyTree:
            return _trainable.select(_trainable.mask(self.trainable, model), model)

        facts = describe(self, jax.eval_shape(trained, shapes_of(self)))
        del facts["source"]
        return f"Problem({', '.join(f'{k}={v!r}' for k, v in facts.items())})"


def _set_once(problem: Problem, **fields: Any) -> None:
    """What a frozen dataclass's own `__init__` does."""
    for name, value in fields.items():
        object.__setattr__(problem, name, value)


def _follow_from(claims: dict[str, Any], proved: dict[str, Any]) -> bool:
    """Whether each claim is the proved one, or has been withdrawn."""
    return all(
        claim is None or claim is False or _trees.are_equal(claim, proved[name])
        for name, claim in claims.items()
    )


def view_of(problem: Problem, **changes: Any) -> Problem:
    """As `dataclasses.replace`, but without its checks, which need concrete numbers."""
    view = object.__new__(type(problem))
    _set_once(view, **{**vars(problem), **changes})
    return view


def rows_of(problem: Problem | Loop) -> Rows | None:
    """The data behind the problem's loss, or the loop's, if it has any."""
    if isinstance(problem, Loop):
        return rows_in(problem)
    return problem.loss if isinstance(problem.loss, Rows) else None


def _library(loss: Any) -> Library:
    return loss.library if isinstance(loss, Rows) else Library()


def library_of(problem: Problem) -> Library:
    """Returns the habits of the library that the problem's model is written in."""
    return _library(problem.loss)


def _start_name(loss: Any) -> str:
    name = _library(loss).start_name
    return "init(key)" if name == "init" else name


def has_random_start(problem: Problem) -> bool:
    """Whether each run has a starting point of its own."""
    return _trainable.is_function(problem.init)


def _start(loss: Any, init: Any, trainable: Trainable, key: jax.Array) -> PyTree:
    if not _trainable.is_function(init):
        return _trees.as_jax(init)
    with _jaxpr.user_code(_start_name(loss)):
        model = _trees.as_traced_arrays(_start_name(loss), init(key))
    return _trainable.with_float_params(trainable, model)


def _shapes(loss: Any, init: Any, trainable: Trainable) -> PyTree:
    graph = _jaxpr.trace_now(lambda: _start(loss, init, trainable, jax.random.key(0)))
    return graph.shapes


def start_of(problem: Problem, key: jax.Array) -> PyTree:
    """The starting model as JAX arrays. A fixed one ignores `key`."""
    return _start(problem.loss, problem.init, problem.trainable, key)


def shapes_of(problem: Problem) -> PyTree:
    """The shapes and dtypes of the model in the current x64 mode."""
    return _shapes(problem.loss, problem.init, problem.trainable)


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
