"""Makes the `Run` of a problem or of a loop, and adds the metrics to it."""

import contextlib
import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from optax_adasgd import _numerics, problems
from optax_adasgd._engine.runs import _metrics, _wrappers
from optax_adasgd._engine.runs._metrics import may_read_truth
from optax_adasgd._engine.runs._of_loop import run_of_loop
from optax_adasgd._engine.runs._of_problem import run_of_problem
from optax_adasgd._engine.runs._run import (
    Carry,
    Column,
    Draw,
    MakeRun,
    Mark,
    Metric,
    Reading,
    Run,
    Step,
    unmarked,
)
from optax_adasgd._engine.runs._wrappers import (
    AllLogs,
    HigherIsBetter,
    Log,
    Logs,
    StepsTo,
    undirected,
)
from optax_adasgd._jaxpr import user_code
from optax_adasgd._numerics import PyTree
from optax_adasgd.oracles import Oracle
from optax_adasgd.problems import Loop, Problem


def as_users_know_it(problem: Problem | Loop, model: PyTree) -> PyTree:
    """Returns a copy of a carry's model, as parameters, a module or a loop's state."""
    if isinstance(problem, Loop):
        return model.unpacked()
    return problems.library_of(problem).present(model)


def _code_of(name: str, metric: Any) -> contextlib.AbstractContextManager[None]:
    """Wraps a call of a metric. The package's own call no user's code but the loss."""
    is_own = isinstance(metric, _metrics.Internal)
    return user_code("loss" if is_own else f"The metric {name!r}")


def _as_scalar(name: str, value: PyTree) -> jax.Array:
    """Returns a metric's value as a float, and refuses all but a real scalar."""
    is_array = isinstance(value, jax.Array | np.ndarray | np.generic | int | float)
    if not is_array or jnp.shape(value) != () or jnp.iscomplexobj(value):
        raise ValueError(f"metric {name!r} must return a real scalar, got {value}.")
    return _numerics.widen(value).astype(jnp.result_type(float))


@dataclasses.dataclass(frozen=True)
class _Measured:
    """The functions of a run with metrics, around those of `run`, which has none."""

    run: Run
    problem: Problem | Loop
    metrics: Mapping[str, Any]

    def _model_for(self, metric: Any, model: PyTree) -> PyTree:
        """Returns a copy for one metric, so that none can change what another sees."""
        if isinstance(metric, _metrics.Internal):
            return _numerics.copy(model)
        return as_users_know_it(self.problem, model)

    def with_first_states(self, carry: Carry) -> Carry:
        """Returns the first carry with each metric's first state."""
        states = []
        for name, directed in self.metrics.items():
            metric = undirected(directed)
            with _code_of(name, metric):
                model = self._model_for(metric, carry.model)
                states.append(metric.init(self.problem, model))
        return carry._replace(metrics=states)

    def step(self, t: jax.Array, carry: Carry, draw: Draw) -> tuple[Carry, Step]:
        """Takes a step and updates the metrics. Only the measured logs are kept."""
        carry, record = self.run.step(t, carry, draw)
        logs = record.logs or {}
        states = []
        measured = _wrappers.measured(self.metrics, logs)
        for name, state in zip(self.metrics, carry.metrics, strict=True):
            metric = undirected(self.metrics[name])
            with _code_of(name, metric):
                if isinstance(metric, StepsTo):
                    state = self._first_step_to(metric, state, t, carry, logs)
                elif _metrics.reads_steps(metric):
                    own = _numerics.copy(record)._replace(
                        params=self._model_for(metric, record.params),
                        next_params=self._model_for(metric, record.next_params),
                    )
                    state = metric.update(state, self.problem, own)
            states.append(state)
        return carry._replace(metrics=states), record._replace(logs=measured)

    def _value(
        self, metric: Any, state: PyTree, t: jax.Array, carry: Carry, logs: Logs
    ) -> Any:
        """Returns one metric's value after step t: a scalar, or a dict of them."""
        if isinstance(metric, Log | AllLogs):
            return metric.among(logs)
        model = self._model_for(metric, carry.model)
        return metric.value(state, self.problem, model, t)

    def _first_step_to(
        self, metric: StepsTo, first: jax.Array, t: jax.Array, carry: Carry, logs: Logs
    ) -> jax.Array:
        """Returns the state of `steps_to`, given the carry and logs after step t."""

        def look() -> jax.Array:
            value = self._value(undirected(metric.watched), (), t, carry, logs)
            is_met = metric.meets(_as_scalar("steps_to", value))
            for has_failed in self.run.measure(t, carry, {}, None).failures.values():
                is_met &= ~has_failed
            return jnp.where((first == 0) & is_met, t, first)

        if metric.every == 1:
            return look()
        found: jax.Array = jax.lax.cond(t % metric.every == 0, look, lambda: first)
        return found

    def measure(
        self, t: jax.Array, carry: Carry, logs: Logs, is_read: Sequence[bool] | None
    ) -> Reading:
        """Evaluates each metric at the horizon t."""
        values, failures, columns = self.run.measure(t, carry, logs, is_read)
        for name, state in zip(self.metrics, carry.metrics, strict=True):
            metric = undirected(self.metrics[name])
            with _code_of(name, metric):
                value = self._value(metric, state, t, carry, logs)
            column = Column(
                is_higher_better=isinstance(self.metrics[name], HigherIsBetter),
                outlasts_divergence=isinstance(metric, StepsTo),
                offset=_metrics.subtracted_from(metric, self.problem),
                is_log=isinstance(metric, Log | AllLogs),
            )
            for label, part in _metrics.columns_of(name, metric, value).items():
                if label in values:
                    raise ValueError(f"metrics gives two results named {label!r}.")
                values[label] = _as_scalar(label, part)
                columns.append(column)
            if _metrics.can_mark_divergence(metric, self.problem):
                failures[name] = ~jnp.isfinite(values[name])
        if self.metrics and not values:
            raise ValueError(
                "The job has nothing to measure. Pass a metric that returns a number, "
                "or give the loop a loss or a log."
            )
        return Reading(values, failures, columns)


def with_metrics(run: Run, problem: Problem | Loop, metrics: Mapping[str, Any]) -> Run:
    """Returns a run that takes the steps of `run`, and measures `metrics` along it."""
    measured = _Measured(run, problem, metrics)
    return run._replace(
        start=lambda *args: measured.with_first_states(run.start(*args)),
        start_from=lambda *keys: measured.with_first_states(run.start_from(*keys)),
        step=measured.step,
        measure=measured.measure,
    )


def maker(
    problem: Problem | Loop, oracle: Oracle, metrics: Mapping[str, Metric]
) -> MakeRun:
    """Returns the function that makes this job's `Run` for a given optimizer."""
    run_of: Any = run_of_loop if isinstance(problem, Loop) else run_of_problem
    with_truth = any(may_read_truth(undirected(each)) for each in metrics.values())

    def make_run(optimizer: Any, mark: Mark) -> Run:
        run = run_of(problem, oracle, optimizer, mark, with_truth=with_truth)
        return with_metrics(run, problem, metrics)

    return make_run


def recorded_run(problem: Problem | Loop, oracle: Oracle, optimizer: Any) -> Run:
    """Returns a run with no metrics, whose steps report all that a `Step` can hold."""
    run_of: Any = run_of_loop if isinstance(problem, Loop) else run_of_problem
    run: Run = run_of(problem, oracle, optimizer, unmarked, with_truth=True)
    return run
