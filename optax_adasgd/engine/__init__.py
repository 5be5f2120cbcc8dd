"""How runs are made. Users meet only `Metric` and `Step`."""

from optax_adasgd.engine.host._checkpoint import stored_metrics
from optax_adasgd.engine.host._extent import MOST_STEPS, Extent
from optax_adasgd.engine.host._folder import checkpoints_in
from optax_adasgd.engine.host._job import Job
from optax_adasgd.engine.host._plan import Plan, plans
from optax_adasgd.engine.host._progress import Progress, check_progress
from optax_adasgd.engine.host._replay import replay
from optax_adasgd.engine.host._subsets import Effort, rare_tail
from optax_adasgd.engine.host._together import run_all
from optax_adasgd.engine.traced._latent import LatentTrajectory
from optax_adasgd.engine.traced._metrics import (
    Internal,
    Metric,
    Metrics,
    Step,
    gap,
    may_read_truth,
    offset,
    resolve_metrics,
    squared_distance,
    step_size,
)
from optax_adasgd.engine.traced._trajectory import Trajectory, seed_words, step_key

__all__ = [
    "MOST_STEPS",
    "Effort",
    "Extent",
    "Internal",
    "Job",
    "LatentTrajectory",
    "Metric",
    "Metrics",
    "Plan",
    "Progress",
    "Step",
    "Trajectory",
    "check_progress",
    "checkpoints_in",
    "gap",
    "may_read_truth",
    "offset",
    "plans",
    "rare_tail",
    "replay",
    "resolve_metrics",
    "run_all",
    "seed_words",
    "squared_distance",
    "step_key",
    "step_size",
    "stored_metrics",
]
