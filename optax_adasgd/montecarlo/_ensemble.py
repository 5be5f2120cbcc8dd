"""`ensemble`: the trained models of a simulation."""

from typing import Any

from optax_adasgd import _validate, engine, trajectories
from optax_adasgd.montecarlo._arguments import Optimizer, check_optimizer, check_oracle
from optax_adasgd.oracles import Oracle
from optax_adasgd.problems import Loop, Problem


@engine.failing_together
def ensemble(
    problem: Problem | Loop,
    optimizer: Optimizer,
    oracle: Oracle,
    *,
    runs: int,
    steps: int,
    seed: int = 0,
    first_run: int = 0,
    progress: engine.Progress = None,
) -> Any:
    """The models that the runs of `simulate` end with. The arguments are as there.

    Returns:
        What a metric would get: the parameters, an NNX module in evaluation mode, or a
        loop's state. Each array is NumPy's, but for keys, and has the runs as its first
        axis. A run that diverged is left as it ended.

    Raises:
        ValueError: For a bad argument, or more models than the memory holds.

    Examples:
        >>> import optax, optax_adasgd as oa
        >>> problem = oa.problems.quadratic([1.0], [8.0])
        >>> job = problem, optax.sgd(0.5), oa.oracles.exact()
        >>> oa.ensemble(*job, runs=2, steps=3).tolist()
        [[1.0], [1.0]]
    """
    extent = engine.Extent.checked(runs, steps, seed, first_run, [steps])
    _validate.whole("first_run + runs", extent.first_run + extent.runs, most=2**32)
    check_oracle(problem, oracle)
    check_optimizer("optimizer", optimizer, problem)
    trajectory = trajectories.of(problem, optimizer, oracle, {})
    return trajectory.present(engine.ensemble(trajectory, extent, progress))
