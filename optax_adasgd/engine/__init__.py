"""How runs are made. Users meet only `Metric` and `Step`."""

from optax_adasgd.engine.host._checkpoint import stored_metrics
from optax_adasgd.engine.host._dry_run import DryRun, dry_run
from optax_adasgd.engine.host._ensemble import ensemble
from optax_adasgd.engine.host._extent import MOST_STEPS, Extent
from optax_adasgd.engine.host._folder import checkpoints_in
from optax_adasgd.engine.host._hosts import failing_together
from optax_adasgd.engine.host._job import Job
from optax_adasgd.engine.host._plan import Plan
from optax_adasgd.engine.host._plans import plans
from optax_adasgd.engine.host._progress import (
    Progress,
    check_progress,
    part_of,
    reporting,
)
from optax_adasgd.engine.host._replay import replay
from optax_adasgd.engine.host._single_steps import Outputs, SingleSteps
from optax_adasgd.engine.host._subsets import Effort, rare_tail
from optax_adasgd.engine.host._together import run_all
from optax_adasgd.engine.traced._keys import second_key, seed_words, step_key
from optax_adasgd.engine.traced._noise import Noise
from optax_adasgd.engine.traced._run import (
    Carry,
    Kind,
    Metric,
    Reading,
    Run,
    Shared,
    Step,
    StepWithLogs,
)

__all__ = [
    "MOST_STEPS",
    "Carry",
    "DryRun",
    "Effort",
    "Extent",
    "Job",
    "Kind",
    "Metric",
    "Noise",
    "Outputs",
    "Plan",
    "Progress",
    "Reading",
    "Run",
    "Shared",
    "SingleSteps",
    "Step",
    "StepWithLogs",
    "check_progress",
    "checkpoints_in",
    "dry_run",
    "ensemble",
    "failing_together",
    "part_of",
    "plans",
    "rare_tail",
    "replay",
    "reporting",
    "run_all",
    "second_key",
    "seed_words",
    "step_key",
    "stored_metrics",
]
