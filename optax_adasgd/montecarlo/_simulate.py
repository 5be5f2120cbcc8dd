"""`simulate` and `ensemble`: many runs of one optimizer."""

from typing import Any

from numpy.typing import ArrayLike

from optax_adasgd import _engine
from optax_adasgd._engine import Request
from optax_adasgd._engine.runs import Metrics, maker
from optax_adasgd.montecarlo import _arguments
from optax_adasgd.montecarlo._arguments import Optimizer
from optax_adasgd.montecarlo._driver import Points, drive
from optax_adasgd.oracles import Oracle
from optax_adasgd.problems import Loop, Problem
from optax_adasgd.results import Results, files


@_engine.distributed.failing_together
@_engine.keeping_interrupts()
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
    trust_checkpoint: bool = False,
    keep_models: bool = False,
    progress: _engine.Progress = None,
) -> Results:
    """Runs an optimizer many times with independent noise, and measures each run.

    A run is one training from start to end. For a given problem and oracle, the random
    draws of run i at step t depend only on `seed`, i and t. So different optimizers
    meet the same noise, and `replay` can repeat any single run. The runs are spread
    over all of JAX's devices and processes. Only the metrics are stored, not the
    trajectories.

    Args:
        problem: A `Problem` to minimize, or a `Loop` with your own training step.
        optimizer: Any Optax transformation of stochastic gradients. With a `Problem`,
            its `update` is offered Optax's extra arguments, and PRNG keys in its state
            differ between runs. A `Loop` may also take a dict or a tuple of
            transformations, or None.
        oracle: The source of randomness in the gradients, such as
            `oracles.minibatch(8)` or `oracles.gaussian(1.0)`. A `Loop` takes only
            `minibatch`, `epochs` or `exact`.
        runs: The number of independent runs.
        steps: The number of steps in each run.
        seed: The random seed of the whole call, an integer >= 0.
        metrics: What to measure: a built-in name, a function of the parameters, a
            `Metric`, a dict that names such metrics, or a list of any of these. By
            default, a `Problem` gets "final_loss" and "mean_sq_grad_norm", also
            "max_gap" and "averaged_gap" if it has a minimum, and "max_distance" if it
            has a minimizer. "step_size" and "accumulated_norm" are built in too. The
            default for a problem with `train` or from `Problem.from_nnx` is
            "final_loss" alone, and for a `Loop` it is "final_loss" and the loop's logs.
        record_at: The horizons: the numbers of steps after which each run is measured.
            By default 1, 2, 5, 10, 20 and so on. `steps` is always the last.
        first_run: The number of the first run. Use it to split the runs over several
            calls.
        checkpoint: The path of a file that keeps the finished runs. Unfinished runs are
            saved beside it every 20 s, and on Ctrl-C or SIGTERM. Repeating the call
            resumes the work, and a call for more runs extends the file.
        trust_checkpoint: True to vouch that the checkpoint is this job's, if it cannot
            be proved or tested, as for chaotic training after an upgrade.
        keep_models: True to keep each run's final model, as `Results.models`. With a
            checkpoint, the runs' states are saved too, so that a later call can return
            the models or take more steps.
        progress: True for a progress bar on standard error, or a function that is
            called with the fraction of the work done, from 0 to 1.

    Returns:
        A `Results`, in which `results[name]` holds one metric, with a row for each run
        and a column for each horizon.

    Raises:
        ValueError: If an argument is invalid, the results would not fit in memory, or
            the checkpoint is damaged, unwritable, in use or from a different
            simulation.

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
    resolved = _arguments.checked_metrics(problem, oracle, metrics)
    _arguments.check_optimizer("optimizer", optimizer, problem)
    if metrics is None:
        _arguments.warn_of_default_metrics(
            problem, oracle, request.runs * request.steps
        )
    paths = None if checkpoint is None else [files.as_path("checkpoint", checkpoint)]
    point = _engine.Point(maker(problem, oracle, resolved), optimizer)
    points = Points.of([point], gets_keys=_arguments.gets_keys(problem))
    (job,) = drive(
        points,
        request,
        checkpoint=paths,
        keep_models=keep_models,
        trust_checkpoint=trust_checkpoint,
        progress=progress,
    )
    return job.results()


@_engine.distributed.failing_together
@_engine.keeping_interrupts()
def ensemble(
    problem: Problem | Loop,
    optimizer: Optimizer,
    oracle: Oracle,
    *,
    runs: int,
    steps: int,
    seed: int = 0,
    first_run: int = 0,
    progress: _engine.Progress = None,
) -> Any:
    """Trains many runs, and returns the final model of each.

    This is `simulate(..., keep_models=True).models`, with no metric to compute.

    Args:
        problem: A `Problem` to minimize, or a `Loop` with your own training step.
        optimizer: An Optax transformation. A `Loop` may also take a dict or a tuple of
            them, or None.
        oracle: The source of randomness in the gradients, such as
            `oracles.minibatch(8)` or `oracles.gaussian(1.0)`. A `Loop` takes only
            `minibatch`, `epochs` or `exact`.
        runs: The number of runs, and so of models.
        steps: The number of steps in each run.
        seed: The random seed of the whole call, an integer >= 0.
        first_run: The number of the first run. Use it to split the runs over several
            calls.
        progress: True for a progress bar on standard error, or a function that is
            called with the fraction of the work done, from 0 to 1.

    Returns:
        The models, stacked so that the first axis of each array indexes the runs. They
        have the form that a metric gets, which is a `Problem`'s parameters or its NNX
        module in evaluation mode. For a `Loop` it is the state as the last step left
        it. All arrays except PRNG keys are NumPy arrays. A run that diverged is
        returned as it ended. A leaf that all runs share, such as frozen weights, is a
        read-only view of one array if its copies would take over 16 MiB.

    Raises:
        ValueError: If an argument is invalid, or the models would not fit in memory.

    Examples:
        >>> import optax, optax_adasgd as oa
        >>> problem = oa.problems.quadratic([1.0], [8.0])
        >>> job = problem, optax.sgd(0.5), oa.oracles.exact()
        >>> oa.ensemble(*job, runs=2, steps=3).tolist()
        [[1.0], [1.0]]
    """
    request = _engine.Request.checked(runs, steps, seed, first_run, [steps])
    _arguments.check_oracle(problem, oracle)
    _arguments.check_optimizer("optimizer", optimizer, problem)
    points = Points.of([_engine.Point(maker(problem, oracle, {}), optimizer)])
    (job,) = drive(points, request, keep_models=True, progress=progress)
    return job.results().models
