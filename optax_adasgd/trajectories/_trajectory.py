"""What all kinds of run share: their keys, their draws and their metrics."""

import abc
import contextlib
import dataclasses
import functools
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np

from optax_adasgd import _numerics, oracles
from optax_adasgd._numerics import PyTree
from optax_adasgd.engine import (
    Carry,
    Kind,
    Metric,
    Reading,
    Shared,
    Step,
    StepWithLogs,
    second_key,
    step_key,
)
from optax_adasgd.graph import user_code
from optax_adasgd.trajectories import _logs
from optax_adasgd.trajectories._logs import AllLogs, Log
from optax_adasgd.trajectories._metrics import (
    Internal,
    columns_of,
    may_read_truth,
    reads_steps,
)
from optax_adasgd.trajectories._wrappers import HigherIsBetter, StepsTo, undirected


class Draw(NamedTuple):
    """One step's randomness: the oracle's, and a key for the user's step, if any."""

    noise: PyTree
    key: jax.Array | None


def _label(oracle: object) -> str:
    """The oracle's repr, unless that holds an address and so differs on every day."""
    text = repr(oracle)
    return type(oracle).__name__ if " at 0x" in text else text


def _code_of(name: str, metric: Any) -> contextlib.AbstractContextManager[None]:
    """The only code of the user's that a metric of this package calls is the loss."""
    is_own = isinstance(metric, Internal)
    return user_code("loss" if is_own else f"The metric {name!r}")


@dataclasses.dataclass(frozen=True)
class Trajectory(abc.ABC):
    """An `engine.Run`. See there for the methods that have no text here."""

    problem: Any
    optimizer: Any
    oracle: oracles.Oracle
    metrics: Mapping[str, Metric]
    stand_in: Any = None

    @property
    @abc.abstractmethod
    def transformation(self) -> Any: ...

    @property
    @abc.abstractmethod
    def only_calls_it(self) -> bool: ...

    @property
    @abc.abstractmethod
    def takes_a_key(self) -> bool:
        """Whether a step needs one beside the oracle's draw."""

    @abc.abstractmethod
    def first_model(self, key: jax.Array) -> PyTree:
        """w_1."""

    @abc.abstractmethod
    def first_rest(self, model: PyTree, key: jax.Array) -> PyTree:
        """What else the first step needs."""

    @abc.abstractmethod
    def moving_part(self, model: PyTree) -> PyTree: ...

    @abc.abstractmethod
    def transition(
        self, t: jax.Array, carry: Carry, draw: Draw, *, with_truth: bool
    ) -> tuple[Carry, Step | StepWithLogs]: ...

    @abc.abstractmethod
    def failures(
        self, carry: Carry, is_read: Sequence[bool] | None
    ) -> dict[str, jax.Array]:
        """For each part of the model that can mark a run as diverged, whether it does.

        `is_read` is as for `measure`, or None within a step, where it is not known yet.
        """

    @abc.abstractmethod
    def can_diverge_by(self, metric: Any) -> bool:
        """Whether a value of this metric that is not finite marks a run as diverged."""

    @abc.abstractmethod
    def present(self, model: PyTree) -> PyTree:
        """A copy of the model, in the form that the user knows it in."""

    @abc.abstractmethod
    def facts(self, shapes: PyTree) -> dict[str, Any]:
        """What a results file records of the problem."""

    @property
    def _undirected(self) -> dict[str, Any]:
        return {name: undirected(metric) for name, metric in self.metrics.items()}

    def using(self, stand_in: Any) -> Self:
        return dataclasses.replace(self, stand_in=stand_in)

    def describe(self, shapes: PyTree) -> dict[str, Any]:
        return {"problem": self.facts(shapes), "oracle": _label(self.oracle)}

    def identity_like(self) -> PyTree:
        return jax.ShapeDtypeStruct((), jnp.uint32)

    def start(self, shared: Shared, run: Any) -> Carry:
        zero = jnp.uint32(0)
        model = self.first_model(step_key(shared.words, run, zero))
        return self.begin(model, second_key(shared.words, run, zero))

    def begin(self, model: PyTree, key: jax.Array) -> Carry:
        """The carry at this model. `key` is for the optimizer's own keys."""
        states = []
        for name, metric in self._undirected.items():
            with _code_of(name, metric):
                states.append(metric.init(self.problem, self._shown(metric, model)))
        return Carry(model, self.first_rest(model, key), states)

    def draw(self, shared: Shared, run: Any, t: jax.Array, shapes: PyTree) -> Draw:
        keys = functools.partial(step_key, shared.words, run)
        with user_code("oracle.draw"):
            noise = oracles.draw_at(self.oracle, keys, t, self.problem, shapes)
        return Draw(
            noise, second_key(shared.words, run, t) if self.takes_a_key else None
        )

    def step(
        self, shared: Shared, t: jax.Array, carry: Carry, draw: Draw
    ) -> tuple[Carry, dict[str, jax.Array]]:
        metrics, states = self._undirected, []
        with_truth = any(map(may_read_truth, metrics.values()))
        carry, step = self.transition(t, carry, draw, with_truth=with_truth)
        logs = step.logs if isinstance(step, StepWithLogs) else {}
        measured = _logs.measured(self.metrics, logs)
        for (name, metric), state in zip(metrics.items(), carry.metrics, strict=True):
            if isinstance(metric, StepsTo):
                with _code_of(name, metric):
                    state = self._first_step_to(metric, state, t, carry, logs)
            elif reads_steps(metric):
                own = _numerics.copy(step)._replace(
                    params=self._shown(metric, step.params),
                    next_params=self._shown(metric, step.next_params),
                )
                with _code_of(name, metric):
                    state = metric.update(state, self.problem, own)
            states.append(state)
        return carry._replace(metrics=states), measured

    def _value(
        self, metric: Any, state: PyTree, t: jax.Array, carry: Carry, logs: _logs.Logs
    ) -> Any:
        if isinstance(metric, Log | AllLogs):
            return metric.among(logs)
        return metric.value(state, self.problem, self._shown(metric, carry.model), t)

    def _first_step_to(
        self,
        metric: StepsTo,
        first: jax.Array,
        t: jax.Array,
        carry: Carry,
        logs: _logs.Logs,
    ) -> jax.Array:
        """The state of `steps_to`, given the carry and the logs after step t."""

        def look() -> jax.Array:
            value = self._value(undirected(metric.watched), (), t, carry, logs)
            is_met = metric.meets(_as_scalar("steps_to", value))
            for has_failed in self.failures(carry, None).values():
                is_met &= ~has_failed
            return jnp.where((first == 0) & is_met, t, first)

        if metric.every == 1:
            return look()
        found: jax.Array = jax.lax.cond(t % metric.every == 0, look, lambda: first)
        return found

    def measure(
        self, t: jax.Array, carry: Carry, logs: _logs.Logs, is_read: Sequence[bool]
    ) -> Reading:
        failures, values, kinds = self.failures(carry, is_read), {}, []
        for (name, directed), state in zip(
            self.metrics.items(), carry.metrics, strict=True
        ):
            metric = undirected(directed)
            with _code_of(name, metric):
                value = self._value(metric, state, t, carry, logs)
            kind = Kind(
                is_higher_better=isinstance(directed, HigherIsBetter),
                outlasts_divergence=isinstance(metric, StepsTo),
            )
            for column, part in columns_of(name, metric, value).items():
                if column in values:
                    raise ValueError(f"metrics gives two results named {column!r}.")
                values[column] = _as_scalar(column, part)
                kinds.append(kind)
            if self.can_diverge_by(metric):
                failures[name] = ~jnp.isfinite(values[name])
        if self.metrics and not values:
            raise ValueError(
                "The job has nothing to measure. Pass a metric that returns a number, "
                "or give the loop a loss or a log."
            )
        return Reading(values, failures, kinds)

    def _shown(self, metric: Metric, model: PyTree) -> PyTree:
        """A copy for one metric, so that none can change what another sees."""
        if isinstance(metric, Internal):
            return _numerics.copy(model)
        return self.present(model)


def _as_scalar(name: str, value: PyTree) -> jax.Array:
    is_array = isinstance(value, jax.Array | np.ndarray | np.generic | int | float)
    if not is_array or jnp.shape(value) != () or jnp.iscomplexobj(value):
        raise ValueError(f"metric {name!r} must return a real scalar, got {value}.")
    return _numerics.widen(value).astype(jnp.result_type(float))
