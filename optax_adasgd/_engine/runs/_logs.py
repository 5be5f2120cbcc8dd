"""The logs that a loop's step returns, as metrics."""

import dataclasses
from collections.abc import Mapping
from typing import Any, TypeAlias

import jax

from optax_adasgd._engine.runs._wrappers import undirected
from optax_adasgd._numerics import PyTree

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
