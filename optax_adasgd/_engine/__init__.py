"""Makes many runs of a `Run`, in three stages: `trace_all`, `fit` and `run_all`.

The engine knows no problem, oracle or metric. `montecarlo/_driver.py` shows the stages
in order, and docs/architecture.md explains them.
"""

from optax_adasgd._engine import distributed
from optax_adasgd._engine._devices import check_room, target_of
from optax_adasgd._engine._executable import Executable
from optax_adasgd._engine._fit import fit
from optax_adasgd._engine._for_device import is_plain
from optax_adasgd._engine._job import (
    MOST_RUNS,
    MOST_STEPS,
    Job,
    Keep,
    Origin,
    Request,
    check_models_fit,
    listed_steps,
    make_jobs,
    versions,
)
from optax_adasgd._engine._memory import (
    check_fits_here,
    check_results_fit,
    ran_out,
)
from optax_adasgd._engine._packing import pack, packable, unpack
from optax_adasgd._engine._progress import (
    Progress,
    Report,
    check_progress,
    part_of,
    reporting,
)
from optax_adasgd._engine._queue import RunQueue
from optax_adasgd._engine._run_all import COUNT_AS_DIVERGED, SavedQueue, Saving, run_all
from optax_adasgd._engine._schedule import (
    queue_of,
    runs_to_fit,
    schedule,
    schedule_one_of_several,
)
from optax_adasgd._engine._sharing import varying_leaves
from optax_adasgd._engine._signals import keeping_interrupts
from optax_adasgd._engine._single_steps import Outputs, SingleSteps
from optax_adasgd._engine._store import Store, metric_values
from optax_adasgd._engine._tile import Tiling
from optax_adasgd._engine._trace import trace_run
from optax_adasgd._engine._trace_all import (
    Point,
    sharing_programs,
    trace_all,
    trace_grid,
)
from optax_adasgd._engine._traced import Inputs, Scalars, Traced, TracedPoint
from optax_adasgd._engine._workers import OTHER_TILING, Save, Worker, Workers
