"""The kind of run that a job's arguments make."""

from collections.abc import Mapping
from typing import Any

from optax_adasgd.engine import Metric
from optax_adasgd.oracles import Oracle
from optax_adasgd.problems import Loop, Problem
from optax_adasgd.trajectories._of_loop import OfLoop
from optax_adasgd.trajectories._of_problem import OfProblem
from optax_adasgd.trajectories._trajectory import Trajectory


def of(
    problem: Problem | Loop,
    optimizer: Any,
    oracle: Oracle,
    metrics: Mapping[str, Metric],
) -> Trajectory:
    """The run of a problem or of a loop."""
    kind = OfLoop if isinstance(problem, Loop) else OfProblem
    return kind(problem, optimizer, oracle, metrics)
