"""The built-in metrics, and the forms in which users can give their own."""

import dataclasses
import functools
from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp

from optax_adasgd import _numerics, problems
from optax_adasgd._engine.runs import _wrappers
from optax_adasgd._engine.runs._run import Metric, Step
from optax_adasgd._engine.runs._wrappers import AllLogs, HigherIsBetter, Log, StepsTo
from optax_adasgd._numerics import PyTree, Sum
from optax_adasgd.optimizers import get_state
from optax_adasgd.problems import Loop, Objective, Problem

_Entry: TypeAlias = str | Metric | HigherIsBetter | StepsTo | Callable[[PyTree], Any]
Metrics: TypeAlias = (
    _Entry | Mapping[str, _Entry] | Iterable[_Entry | Mapping[str, _Entry]] | None
)


class Internal:
    """A metric of this package. It gets the model's pytree, never an NNX module."""


@dataclasses.dataclass(frozen=True)
class BuiltIn(Internal):
    """A built-in metric, as the three functions of a `Metric` in a record.

    It is for a `Problem`. If its value is not finite, the run counts as diverged.

    Attributes:
        init: As in `Metric`.
        update: As in `Metric`.
        value: As in `Metric`.
        needs: The constant that the problem must have, if any. "minimum" also says that
            the metric subtracts it, and so is only as exact as the loss is.
        reads_truth: Whether it reads the true loss or gradient at every step, which
            costs a pass over the data. Otherwise a `Step` on a batch has None there.
        is_default: Whether it is measured unless others are named.
    """

    init: Callable[[Problem, PyTree], PyTree]
    update: Callable[[PyTree, Problem, Step], PyTree]
    value: Callable[[PyTree, Problem, PyTree, jax.Array], jax.Array]
    needs: str | None = None
    reads_truth: bool = False
    is_default: bool = True


def gap(problem: Problem, loss: jax.Array) -> jax.Array:
    """Returns a loss less the problem's minimum."""
    assert problem.minimum is not None
    return _numerics.widen(loss) - problem.minimum


def squared_distance(problem: Problem, params: PyTree) -> jax.Array:
    """Returns the squared distance of the parameters from the problem's minimizer."""
    return _numerics.squared_norm(offset(problem, params))


def offset(problem: Problem, params: PyTree) -> PyTree:
    """Returns the trained leaves less the minimizer's, in at least float32."""
    objective = Objective(problem, params)
    wide = jax.tree.map(_numerics.widen, objective.params)
    best = problems.as_jax(objective.part_of(problem.minimizer))
    return jax.tree.map(lambda w, x: w - jnp.asarray(x, w.dtype), wide, best)


def _mean(total: jax.Array, steps: jax.Array) -> jax.Array:
    """Returns a sum over so many steps, divided by their number."""
    return total / steps.astype(total.dtype)


def _larger(worst: jax.Array, value: jax.Array) -> jax.Array:
    """Returns the larger of two scalars, in at least float32."""
    dtype = _numerics.scalar_dtype((worst, value))
    return jnp.maximum(worst.astype(dtype), jnp.asarray(value, dtype))


def _averaged_gap(
    state: Sum, problem: Problem, params: PyTree, steps: jax.Array
) -> jax.Array:
    """Returns the gap at the mean of the iterates, given their sum."""
    objective = Objective(problem, params)
    mean = jax.tree.map(
        lambda s, w: _mean(s, steps).astype(w.dtype), state.total, objective.params
    )
    return gap(problem, objective.true_loss(mean))


def _zero(problem: Problem, model: PyTree) -> jax.Array:
    """Returns a zero of the dtype that this model's norms and sums have."""
    return jnp.zeros((), _numerics.scalar_dtype(problems.trained_part(problem, model)))


def _last_step_size(earlier: jax.Array, problem: Problem, step: Step) -> jax.Array:
    """Returns a step's size, or the earlier one if a zero gradient leaves it open."""
    assert step.step_size is not None
    size = step.step_size.astype(earlier.dtype)
    is_flat = _numerics.squared_norm(step.stochastic_gradient) == 0
    return jnp.where(is_flat & (size == 0), earlier, size)


def _accumulated_norm(step: Step) -> jax.Array:
    """Returns AdaSGD's G_t after a step."""
    try:
        return get_state(step.next_opt_state).accumulated_norm
    except ValueError as error:
        raise ValueError(
            "metric 'accumulated_norm' needs an optimizer that holds exactly one "
            "AdaSGDState, such as adasgd or a chain with it."
        ) from error


BUILT_IN = {
    "mean_sq_grad_norm": BuiltIn(
        lambda problem, w: Sum.zeros_like(_zero(problem, w)),
        lambda total, problem, step: total.add(_numerics.squared_norm(step.gradient)),
        lambda total, problem, w, steps: _mean(total.total, steps),
        reads_truth=True,
    ),
    # f(w_t) comes with the gradient, so only f(w_{T+1}) takes an evaluation of its own.
    "max_gap": BuiltIn(
        lambda problem, w: _zero(problem, w) - jnp.inf,
        lambda worst, problem, step: _larger(worst, step.loss),
        lambda worst, problem, w, _: gap(problem, _larger(worst, problem.loss(w))),
        needs="minimum",
        reads_truth=True,
    ),
    "averaged_gap": BuiltIn(
        lambda problem, w: Sum.zeros_like(problems.trained_part(problem, w)),
        lambda total, problem, step: total.add(
            problems.trained_part(problem, step.params)
        ),
        _averaged_gap,
        needs="minimum",
    ),
    "max_distance": BuiltIn(
        lambda problem, w: _zero(problem, w),
        lambda worst, problem, step: jnp.maximum(
            worst, squared_distance(problem, step.params)
        ),
        lambda worst, problem, w, _: jnp.sqrt(
            jnp.maximum(worst, squared_distance(problem, w))
        ),
        needs="minimizer",
    ),
    "final_loss": BuiltIn(
        lambda problem, w: (),
        lambda state, problem, step: (),
        lambda state, problem, w, _: problem.loss(w),
    ),
    "step_size": BuiltIn(
        _zero,
        _last_step_size,
        lambda size, problem, w, _: size,
        is_default=False,
    ),
    "accumulated_norm": BuiltIn(
        _zero,
        lambda norm, problem, step: _accumulated_norm(step).astype(norm.dtype),
        lambda norm, problem, w, _: norm,
        is_default=False,
    ),
}


@dataclasses.dataclass(frozen=True)
class _OfLastIterate:
    """A user's function of the last iterate, as a `Metric`."""

    function: Callable[[PyTree], Any]

    def init(self, problem: Problem, params: PyTree) -> PyTree:
        """Returns the empty state."""
        return ()

    def update(self, state: PyTree, problem: Problem, step: Step) -> PyTree:
        """Returns the empty state."""
        return ()

    def value(
        self, state: PyTree, problem: Problem, params: PyTree, steps: jax.Array
    ) -> Any:
        """Calls the user's function."""
        return self.function(params)


class _LossOfLoop(_OfLastIterate, Internal):
    """A loop's `final_loss`."""


def is_loss_of_loop(metric: Metric) -> bool:
    """Whether this is a loop's `final_loss`, under whatever name."""
    return isinstance(metric, _LossOfLoop)


def can_mark_divergence(metric: Metric, problem: Problem | Loop) -> bool:
    """Whether a value of this metric that is not finite marks a run as diverged."""
    if isinstance(problem, Loop):
        return is_loss_of_loop(metric) and problem.diverged is None
    return isinstance(metric, BuiltIn)


def subtracted_from(metric: Metric, problem: Any) -> float:
    """Returns what a metric subtracts from a loss: the minimum for a gap, or else 0."""
    is_gap = isinstance(metric, BuiltIn) and metric.needs == "minimum"
    return float(problem.minimum) if is_gap else 0.0


def reads_steps(metric: Metric) -> bool:
    """Whether a metric's `update` has to see each `Step`."""
    return not isinstance(metric, _OfLastIterate | StepsTo | Log | AllLogs)


def columns_of(name: str, metric: Any, value: Any) -> dict[str, Any]:
    """Returns the value of the metric `name`, by the names of its columns."""
    if not isinstance(value, Mapping):
        return {name: value}
    prefix = "" if isinstance(metric, AllLogs) else f"{name}/"
    return {f"{prefix}{key}": part for key, part in value.items()}


def may_read_truth(metric: Metric) -> bool:
    """Whether a metric may read the loss or the gradient on all rows at each step."""
    return metric.reads_truth if isinstance(metric, BuiltIn) else reads_steps(metric)


def _is_available(metric: BuiltIn, problem: Problem) -> bool:
    """Whether the problem has the constant that a built-in metric needs."""
    return metric.needs is None or getattr(problem, metric.needs) is not None


def named_metrics(metrics: Any) -> Iterator[tuple[str, Any]]:
    """Yields each entry of a `metrics` argument with its name."""
    if isinstance(metrics, Mapping):
        yield from metrics.items()
    elif isinstance(metrics, Iterable) and not isinstance(metrics, str | Metric):
        for entry in metrics:
            yield from named_metrics(entry)
    else:
        yield _wrappers.name_of(metrics), metrics


def _of_loop(name: str, loop: Loop) -> Metric | Log:
    """Returns the metric that a name stands for in a loop: `final_loss`, or a log."""
    if name != "final_loss":
        if loop.has_aux:
            return Log(name)
        raise ValueError(
            f'A loop has one built-in metric, "final_loss", got {name!r}. Pass a '
            "function of its state, or let the step return logs, with has_aux=True."
        )
    if loop.loss is None:
        raise ValueError(
            f"The loop {loop.name!r} has no loss, and so no final_loss. Pass "
            "Loop(..., loss=...), or a function of its state as the metric."
        )
    return _LossOfLoop(functools.partial(problems.whole_loss, loop))


def _as_metric(entry: Any, problem: Problem | Loop) -> Any:
    """Turns one entry of a `metrics` argument into a metric, or refuses it."""
    if isinstance(entry, HigherIsBetter):
        return HigherIsBetter(_as_metric(entry.metric, problem))
    if isinstance(entry, StepsTo):
        watched = _wrappers.undirected(entry.watched)
        if (
            isinstance(problem, Problem)
            and isinstance(watched, str)
            and watched != "final_loss"
        ):
            raise ValueError(
                "For steps_to, function must be a function of the model, 'final_loss' "
                f"or a loop's log, got {watched!r}."
            )
        return dataclasses.replace(entry, watched=_as_metric(entry.watched, problem))
    if isinstance(entry, str):
        if isinstance(problem, Loop):
            return _of_loop(entry, problem)
        if entry not in BUILT_IN:
            raise ValueError(
                f"That is an unknown metric, {entry!r}. "
                f"The known ones are {', '.join(BUILT_IN)}."
            )
        metric = BUILT_IN[entry]
        if not _is_available(metric, problem):
            raise ValueError(
                f"metric {entry!r} needs a {metric.needs}. Pass "
                f"Problem(..., {metric.needs}=...) or choose another metric."
            )
        return metric
    if isinstance(entry, type) or not (isinstance(entry, Metric) or callable(entry)):
        raise ValueError(
            "A metric must be a name, a function of params, or an object with the "
            f"methods init, update and value, got {entry!r}."
        )
    return entry if isinstance(entry, Metric) else _OfLastIterate(entry)


def _defaults(problem: Problem | Loop) -> list[str]:
    """Returns the names of the metrics that are measured if none are asked for."""
    if isinstance(problem, Loop) or problems.trains_apart(problem):
        return ["final_loss"]
    return [
        name
        for name, metric in BUILT_IN.items()
        if metric.is_default and _is_available(metric, problem)
    ]


def resolve_metrics(metrics: Metrics, problem: Problem | Loop) -> dict[str, Metric]:
    """Returns the metrics that a `metrics` argument asks for, by name."""
    if metrics is None and isinstance(problem, Loop) and problem.has_aux:
        logs: dict[str, Any] = {"logs": AllLogs()}
        with_loss = problem.loss is not None
        return (resolve_metrics("final_loss", problem) if with_loss else {}) | logs
    resolved: dict[str, Metric] = {}
    for name, entry in named_metrics(
        _defaults(problem) if metrics is None else metrics
    ):
        if not isinstance(name, str) or name in resolved:
            raise ValueError(
                f"metrics must have distinct strings as names, got {name!r} after "
                f"{list(resolved)}. A dict gives each metric the name you choose."
            )
        resolved[name] = _as_metric(entry, problem)
    if not resolved:
        raise ValueError(f"metrics is empty. Name some of {', '.join(BUILT_IN)}.")
    return resolved
