"""Metrics that stand for a log of a loop's step, or are made of other metrics."""

import dataclasses
from collections.abc import Mapping
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp

from optax_adasgd import _validate
from optax_adasgd._numerics import PyTree


def name_of(entry: Any) -> str:
    """Returns what a metric is called, unless a dict names it."""
    if isinstance(entry, HigherIsBetter):
        return name_of(entry.metric)
    if isinstance(entry, StepsTo):
        return "steps_to"
    if isinstance(entry, str):
        return entry
    return getattr(entry, "__name__", type(entry).__name__)


@dataclasses.dataclass(frozen=True)
class HigherIsBetter:
    """A metric whose low values are the bad ones. `higher_is_better` makes it."""

    metric: Any


@dataclasses.dataclass(frozen=True)
class StepsTo:
    """The metric of `steps_to`. Its state is the step that met the target, or 0."""

    watched: Any
    target: float
    every: int

    def init(self, problem: Any, params: PyTree) -> jax.Array:
        """Returns the state before the target is met."""
        return jnp.zeros((), jnp.int32)

    def meets(self, value: jax.Array) -> jax.Array:
        """Whether a value of the watched metric meets the target."""
        if isinstance(self.watched, HigherIsBetter):
            return jnp.greater_equal(value, self.target)
        return jnp.less_equal(value, self.target)

    def value(
        self, state: jax.Array, problem: Any, params: PyTree, steps: jax.Array
    ) -> jax.Array:
        """Returns the step that met the target, or inf if none has."""
        first: jax.Array = jnp.where(state > 0, state, jnp.inf)
        return first


def undirected(metric: Any) -> Any:
    """Returns the metric without its `higher_is_better`."""
    return metric.metric if isinstance(metric, HigherIsBetter) else metric


def without_steps_to(metrics: Mapping[str, Any]) -> dict[str, Any]:
    """Replaces each `steps_to` among the metrics by the metric that it watches."""
    return {
        name: undirected(x).watched if isinstance(undirected(x), StepsTo) else x
        for name, x in metrics.items()
    }


def higher_is_better(metric: Any) -> HigherIsBetter:
    """Marks a metric, such as an accuracy, as one whose high values are good.

    A run that diverged then counts as -inf, and so does a NaN. Tables, plots, `compare`
    and `rare_tail` use the lower tail as the bad one. `Results.quantile` and
    `Results.exceedance` keep their usual meaning, so ask for the 1% quantile to see the
    worst runs. Saved results record the direction.

    Args:
        metric: One metric, in any form that `simulate` takes, such as a function of the
            parameters or the name of a log of a `Loop`.

    Returns:
        The marked metric, to pass in `metrics`. It keeps its name.

    Examples:
        >>> import optax, optax_adasgd as oa
        >>> problem = oa.problems.quadratic([1.0], [1.0])
        >>> job = problem, optax.sgd(1e9), oa.oracles.exact()
        >>> reward = {"reward": oa.higher_is_better(lambda w: -abs(w[0]))}
        >>> print(oa.simulate(*job, runs=1, steps=10, metrics=reward)["reward"][0, -1])
        -inf
    """
    return HigherIsBetter(undirected(metric))


def steps_to(function: Any, target: float, *, every: int = 1) -> StepsTo:
    """Returns a metric that counts the steps until a function reaches a target.

    Its value is the first T >= 1 with function(w_{T+1}) <= target, where w_{T+1} is the
    model after T steps. At horizons before that, its value is inf. A run that diverges
    after it has reached the target keeps its T.

    Args:
        function: What to watch: a function of the model (for a `Loop`, of its state),
            "final_loss", or the name of a loop's log. A log is read at each single
            step, and is not averaged. If you wrap `function` in `higher_is_better`, it
            must reach at least the target.
        target: The value to reach.
        every: Only steps that are multiples of this number are checked, which saves
            time if the function is expensive.

    Returns:
        A metric to pass in `metrics`. Its name is "steps_to".

    Examples:
        >>> import optax, optax_adasgd as oa
        >>> problem = oa.problems.quadratic([1.0], [8.0])
        >>> job = problem, optax.sgd(0.5), oa.oracles.exact()
        >>> time = oa.steps_to(lambda w: w[0], 1.0)
        >>> oa.simulate(*job, runs=1, steps=10, metrics=time)["steps_to"].tolist()
        [[inf, inf, 3.0, 3.0]]
    """
    inner = undirected(function)
    if not (callable(inner) or isinstance(inner, str)):
        raise ValueError(
            'function must be a function of the model, "final_loss" or a log, '
            f"got {function!r}."
        )
    every = _validate.whole("every", every, most=2**31 - 1)
    return StepsTo(function, _validate.finite("target", target), every)


Logs: TypeAlias = Mapping[str, jax.Array]


class _Stateless:
    """A metric that remembers nothing between steps."""

    def init(self, problem: Any, params: PyTree) -> PyTree:
        """Returns the empty state."""
        return ()


@dataclasses.dataclass(frozen=True)
class Log(_Stateless):
    """The metric that is one log. The engine takes its mean between horizons."""

    name: str

    def among(self, logs: Logs) -> jax.Array:
        """Picks this log, and refuses a name that the step does not return."""
        if self.name not in logs:
            raise ValueError(
                f"The step returns no log {self.name!r}, only {list(logs)}."
            )
        return logs[self.name]


class AllLogs(_Stateless):
    """Stands for a `Log` of each name. Only the trace of a step tells the names."""

    def among(self, logs: Logs) -> Logs:
        """Returns all logs, each of which becomes a column."""
        return logs


def measured(metrics: Mapping[str, Any], logs: Logs) -> dict[str, jax.Array]:
    """Returns the logs that these metrics ask for. The others are never computed."""
    wanted: dict[str, jax.Array] = {}
    for name, directed in metrics.items():
        metric = undirected(directed)
        if isinstance(metric, AllLogs):
            wanted.update(logs)
            continue
        if name in logs and metric != Log(name):
            raise ValueError(
                f"The step's log {name!r} has the name of another metric. Rename the "
                "log, or name the metric in a dict, as in metrics={'other': ...}."
            )
        if isinstance(metric, Log):
            wanted[metric.name] = metric.among(logs)
    return wanted
