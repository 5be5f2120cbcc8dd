"""`simulate`: many runs of one optimizer."""

from numpy.typing import ArrayLike

from optax_adasgd import engine
from optax_adasgd.engine import Request
from optax_adasgd.montecarlo._arguments import (
    Optimizer,
    check_optimizer,
    checked_metrics,
    gets_keys,
    warn_of_default_metrics,
)
from optax_adasgd.montecarlo._driver import Points, drive
from optax_adasgd.oracles import Oracle
from optax_adasgd.problems import Loop, Problem
from optax_adasgd.results import Results, files
from optax_adasgd.runs import Metrics, maker


@engine.distributed.failing_together
def simulate(
    problem: Problem | Loop,
    optimizer: Optimizer,
    oracle: Oracle,
    *,
    runs: int,
    steps: int,
    seed: int = 0,
    metrics: Metrics = None,
    record_at: ArrayLike | None = None,
    first_run: int = 0,
    checkpoint: files.PathLike | None = None,
    progress: engine.Progress = None,
) -> Results:
    """Runs an optimizer many times on independent noise, and measures each run.

    For a given problem and oracle, the draws of run i at step t depend on the seed, i
    and t alone. So optimizers are compared on the same noise, and
    `replay` shows any one run. The runs spread over all of JAX's devices and
    processes. No trajectory is stored.

    Args:
        problem: What to minimize, or a `Loop` with your own training step.
        optimizer: Any Optax transformation of stochastic gradients. With a problem,
            it is offered Optax's extra arguments, and keys in its state differ between
            runs. A loop may also take a dict or a tuple of them, or None.
        oracle: The source of those gradients.
        runs: The number of runs.
        steps: The number of steps in each.
        seed: Any whole number >= 0.
        metrics: A list of built-in names, functions of the parameters and `Metric`
            objects, or a dict that names them; a list may hold such dicts. By default,
            every built-in metric that the problem's constants allow, or for a problem
            with `train`, `final_loss`. A loop's are `final_loss` and its logs.
        record_at: The horizons at which to measure. By default 1, 2, 5, 10, 20, ...
            and `steps`. Runs end at the last horizon.
        first_run: The number of the first run.
        checkpoint: A file that keeps the finished runs. Those under way are saved
            beside it every 20 s, and at Ctrl-C or SIGTERM. The same call resumes, and a
            call for more runs extends the file.
        progress: True for a bar on standard error, or a function that takes the share
            of the work done, from 0 to 1.

    Returns:
        The metrics of each run at each horizon.

    Raises:
        ValueError: For a bad argument, results too large for the memory, or a
            checkpoint that is damaged, unwritable, in use or another job's.

    Examples:
        >>> import optax_adasgd as oa
        >>> problem = oa.problems.quadratic([0.1, 1.0], [1.0, 1.0])
        >>> results = oa.simulate(
        ...     problem, oa.adasgd(1.0), oa.oracles.sphere(1.0), runs=500, steps=100
        ... )
        >>> results.steps.tolist(), results["max_gap"].shape
        ([1, 2, 5, 10, 20, 50, 100], (500, 7))
    """
    request = Request.checked(runs, steps, seed, first_run, record_at)
    resolved = checked_metrics(problem, oracle, metrics)
    check_optimizer("optimizer", optimizer, problem)
    if metrics is None:
        warn_of_default_metrics(problem, oracle, request.runs * request.steps)
    path = None if checkpoint is None else files.as_path("checkpoint", checkpoint)
    point = engine.Point(maker(problem, oracle, resolved), optimizer)
    points = Points.of([point], gets_keys=gets_keys(problem))
    (job,) = drive(points, request, checkpoint=[path], progress=progress)
    return job.results()
