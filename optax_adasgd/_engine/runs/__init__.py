"""The `Run` record, and the functions that make one from a problem or a loop."""

from optax_adasgd._engine.runs._make import as_users_know_it, maker, recorded_run
from optax_adasgd._engine.runs._metrics import (
    Internal,
    Metrics,
    gap,
    may_read_truth,
    named_metrics,
    offset,
    resolve_metrics,
    squared_distance,
)
from optax_adasgd._engine.runs._python_loop import Snapshot, names_in, python_loop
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
from optax_adasgd._engine.runs._stream import STREAM, seed_words, step_key, takes_a_key
from optax_adasgd._engine.runs._wrappers import (
    higher_is_better,
    steps_to,
    undirected,
    without_steps_to,
)
