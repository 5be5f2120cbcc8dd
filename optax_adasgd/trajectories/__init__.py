"""The ways to make a run for the engine, and what is measured along one."""

from optax_adasgd.trajectories._choice import of
from optax_adasgd.trajectories._latent import Latent
from optax_adasgd.trajectories._metrics import (
    Internal,
    Metrics,
    gap,
    may_read_truth,
    offset,
    resolve_metrics,
    squared_distance,
    step_size,
)
from optax_adasgd.trajectories._of_problem import OfProblem
from optax_adasgd.trajectories._plain import Snapshot, names_in, plain_run
from optax_adasgd.trajectories._wrappers import (
    higher_is_better,
    steps_to,
    without_steps_to,
)

__all__ = [
    "Internal",
    "Latent",
    "Metrics",
    "OfProblem",
    "Snapshot",
    "gap",
    "higher_is_better",
    "may_read_truth",
    "names_in",
    "of",
    "offset",
    "plain_run",
    "resolve_metrics",
    "squared_distance",
    "step_size",
    "steps_to",
    "without_steps_to",
]
