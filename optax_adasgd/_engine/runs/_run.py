"""The `Run` record, which is all that the engine knows of a job, and its parts."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple, Protocol, TypeAlias, runtime_checkable

import jax
import jax.numpy as jnp

from optax_adasgd._numerics import PyTree


class Step(NamedTuple):
    """Step t of one run, as `Metric.update` gets it and `replay` returns it.

    In a simulation, fields that no metric reads are not computed.

    For a `Loop`, `params` and `next_params` hold its state before and after the step,
    and `loss` holds its loss, if it has one. The other fields except `t` and `logs` are
    None.

    Attributes:
        t: The number of the step, counted from 1.
        params: w_t, the whole model before the update.
        loss: f(w_t), on all of the problem's data.
        gradient: The true gradient at w_t. Leaves that are not trained are None, here
            and in everything that the optimizer sees.
        stochastic_gradient: g_t, the gradient that the oracle gave the optimizer.
        opt_state: The optimizer's state before the update.
        next_params: w_{t+1}, the whole model after the update.
        next_opt_state: The optimizer's state after the update.
        step_size: The norm of the update over that of g_t, which for AdaSGD is
            eta / G_t. Under another optimizer, it is 0 if g_t is zero.
        logs: The dict of logs that the step of a `Loop` with `has_aux=True` returned.
    """

    t: jax.Array
    params: PyTree
    loss: jax.Array
    gradient: PyTree
    stochastic_gradient: PyTree
    opt_state: PyTree
    next_params: PyTree
    next_opt_state: PyTree
    step_size: jax.Array | None = None
    logs: dict[str, jax.Array] | None = None


@runtime_checkable
class Metric(Protocol):
    """A quantity accumulated along a run. Any object with these three methods is one.

    Pass it in the `metrics` of `simulate`. Write the methods for one run, as functions
    that JAX can trace. Their argument `problem` is the `Problem` or `Loop` that is
    being run. For a quantity that depends only on the latest parameters, a plain
    function of the parameters is enough.
    """

    def init(self, problem: Any, params: PyTree) -> PyTree:
        """Returns the metric's initial state, given the starting parameters w_1."""

    def update(self, state: PyTree, problem: Any, step: Step) -> PyTree:
        """Returns the metric's next state, given the `Step` that was just taken."""

    def value(
        self, state: PyTree, problem: Any, params: PyTree, steps: jax.Array
    ) -> jax.Array | Mapping[str, jax.Array]:
        """Returns the metric's value after T = `steps` steps; `params` is w_{T+1}.

        The value is a real scalar, or a dict of them. A dict gives several results,
        named "<metric>/<key>".
        """


class Carry(NamedTuple):
    """All that a run remembers from one step to the next, as in `lax.scan`.

    Attributes:
        model: A problem's parameters, or a loop's whole state.
        rest: What else the run needs, such as the optimizer's state.
        metrics: The state of each metric.
    """

    model: PyTree
    rest: PyTree
    metrics: list[PyTree]


class Draw(NamedTuple):
    """The randomness of one step.

    Attributes:
        noise: What the oracle drew, such as the rows of a batch.
        key: A key for the user's step or `train`; None if there is no such function.
    """

    noise: PyTree
    key: jax.Array | None


class Column(NamedTuple):
    """How to read one of the values that a run measures.

    Attributes:
        is_higher_better: If so, the worst value is -inf, and not inf.
        outlasts_divergence: Whether a finite value holds for a run that diverged.
        offset: A number that was subtracted to get the value, as the minimum is from a
            loss. The value is only as exact as a number of that size.
        is_log: Whether the value is the mean of a log since the horizon before.
    """

    is_higher_better: bool = False
    outlasts_divergence: bool = False
    offset: float = 0.0
    is_log: bool = False


class Reading(NamedTuple):
    """What a run measures at one horizon.

    Attributes:
        values: Its metrics, by name.
        failures: For each leaf or metric that can mark it as diverged, whether it does.
        columns: How to read each of the values.
    """

    values: dict[str, jax.Array]
    failures: dict[str, jax.Array]
    columns: list[Column]


class Run(NamedTuple):
    """One run of a job, as pure functions in a record.

    A `Run` is to the engine what a `GradientTransformation` is to Optax. It holds no
    state, and describes a single run with no batch axis. The engine traces its four
    main functions once, and then computes this for many `run_id`s side by side:

        carry = run.start(seed_words, run_id)
        for t in range(1, steps + 1):
            carry, step = run.step(t, carry, run.draw(seed_words, run_id, t, shapes))
            if t in horizons:
                reading = run.measure(t, carry, logs, is_read)

    All randomness comes from `start` and `draw`, which see no carry. So the engine can
    draw for several steps at once, and give every optimizer the same noise. To change
    one part of a run, use `_replace`, as `with_metrics` and `tails/` do.

    Attributes:
        start: start(seed_words, run_id) returns the first `Carry`. `seed_words` are the
            job's seed, as two uint32 words.
        draw: draw(seed_words, run_id, t, shapes) returns the `Draw` of step t, which
            counts from 1. `shapes` are those of the `parameters`.
        step: step(t, carry, draw) returns the next `Carry`, of the same structure and
            shapes, and a `Step` that tells what happened. The engine reads only its
            `logs`. What nothing reads is never computed.
        measure: measure(t, carry, logs, is_read) returns the `Reading` after step t.
            `logs` has the mean of each log since the horizon before. `is_read` tells
            for each leaf of the model whether a step computes anything from it; it is
            None when a step itself calls `measure`.
        start_from: start_from(model_key, optimizer_key) is `start` for given keys.
        parameters: parameters(model) returns the leaves that steps work on. Their
            sizes guide the choice of a tile.
        present: present(model) returns a model in the form that users know.
        metadata: metadata(shapes) returns what a results file records of the job.
        optimizer: What the run has marked: a transformation, or a loop's several.
            With it, the optimizer of another point can be traced without the model.
        shows_optimizer: Whether the user's functions get the marked optimizer.
        run_id: The shapes and dtypes of what tells runs apart; by default a number.

    Examples:
        >>> import optax, optax_adasgd as oa
        >>> from optax_adasgd._engine import runs
        >>> problem = oa.problems.quadratic([1.0], [8.0])
        >>> metrics = runs.resolve_metrics("final_loss", problem)
        >>> make_run = runs.maker(problem, oa.oracles.exact(), metrics)
        >>> run = make_run(optax.sgd(0.5), runs.unmarked)
        >>> which = runs.seed_words(0), jnp.uint32(0)
        >>> carry = run.start(*which)
        >>> for t in jnp.arange(1, 3):
        ...     carry, step = run.step(t, carry, run.draw(*which, t, carry.model))
        >>> print(carry.model, run.measure(t, carry, {}, None).values["final_loss"])
        [2.] 2.0
    """

    start: Callable[[Any, Any], Carry]
    draw: Callable[[Any, Any, jax.Array, PyTree], Draw]
    step: Callable[[jax.Array, Carry, Draw], tuple[Carry, Step]]
    measure: Callable[
        [jax.Array, Carry, Mapping[str, jax.Array], Sequence[bool] | None], Reading
    ]
    start_from: Callable[[jax.Array, jax.Array], Carry]
    parameters: Callable[[PyTree], PyTree]
    present: Callable[[PyTree], PyTree]
    metadata: Callable[[PyTree], dict[str, Any]]
    optimizer: Any
    shows_optimizer: bool = False
    run_id: PyTree = jax.ShapeDtypeStruct((), jnp.uint32)


# mark(optimizer) returns what a run is to call in the optimizer's place. The engine's
# mark turns scalars such as the learning rate into arguments of the compiled program.
Mark: TypeAlias = Callable[[Any], Any]
# make_run(optimizer, mark) returns the run of one job with that optimizer.
MakeRun: TypeAlias = Callable[[Any, Mark], Run]


def unmarked(optimizer: Any) -> Any:
    """The `Mark` that leaves an optimizer as it is."""
    return optimizer


def describe(problem: dict[str, Any], oracle: object) -> dict[str, Any]:
    """Returns a run's metadata, given the description of its problem."""
    text = repr(oracle)
    # An address would differ in every process.
    label = type(oracle).__name__ if " at 0x" in text else text
    return {"problem": problem, "oracle": label}
