"""How runs are made. Users meet only `Metric` and `Step`."""

from optax_adasgd.engine.host._hosts import from_leader
from optax_adasgd.engine.host._job import Extent, Job
from optax_adasgd.engine.host._progress import (
    Progress,
    check_progress,
    part_of,
    reporting,
)
from optax_adasgd.engine.traced._metrics import (
    Metric,
    Metrics,
    Step,
    gap,
    offset,
    resolve_metrics,
    squared_distance,
)
from optax_adasgd.engine.traced._trajectory import Trajectory, seed_words, step_key

__all__ = [
    "Extent",
    "Job",
    "Metric",
    "Metrics",
    "Progress",
    "Step",
    "Trajectory",
    "check_progress",
    "from_leader",
    "gap",
    "offset",
    "part_of",
    "reporting",
    "resolve_metrics",
    "seed_words",
    "squared_distance",
    "step_key",
]
