"""Makes the `Run` of a problem or of a loop, for any optimizer."""

from collections.abc import Mapping
from typing import Any

from optax_adasgd._engine.runs._metrics import may_read_truth
from optax_adasgd._engine.runs._of_loop import run_of_loop
from optax_adasgd._engine.runs._of_problem import run_of_problem
from optax_adasgd._engine.runs._run import MakeRun, Mark, Metric, Run, unmarked
from optax_adasgd._engine.runs._with_metrics import with_metrics
from optax_adasgd._engine.runs._wrappers import undirected
from optax_adasgd.oracles import Oracle
from optax_adasgd.problems import Loop, Problem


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
