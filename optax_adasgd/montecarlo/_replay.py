"""`replay`: one run of a simulation, with all its steps."""

import jax
from numpy.typing import ArrayLike

from optax_adasgd import _validate, engine, trajectories
from optax_adasgd.montecarlo._arguments import Optimizer, check_optimizer, check_oracle
from optax_adasgd.oracles import Oracle
from optax_adasgd.problems import Loop, Problem


def replay(
    problem: Problem | Loop,
    optimizer: Optimizer,
    oracle: Oracle,
    *,
    run: int,
    steps: int,
    seed: int = 0,
    record_at: ArrayLike | None = None,
) -> engine.Step:
    """Makes one run of `simulate` again, and returns all that happened in it.

    It runs on the calling thread, so `jax.debug_nans`, `jax.disable_jit` and
    `jax.debug.print` work. The numbers are those of `simulate` to rounding, which a
    chaotic run magnifies. Each recorded step takes a pass over all the problem's data.

    Args:
        problem: As for `simulate`.
        optimizer: As for `simulate`.
        oracle: As for `simulate`.
        run: The run's number: its row in the results, plus their `first_run`.
        steps: As for `simulate`.
        seed: As for `simulate`.
        record_at: The steps to keep. By default, every one.

    Returns:
        A `Step` whose arrays have the recorded steps as their first axis.

    Raises:
        ValueError: For a bad argument, or more steps than the memory holds.

    Examples:
        >>> import optax, optax_adasgd as oa
        >>> problem = oa.problems.quadratic([1.0], [8.0])
        >>> job = problem, optax.sgd(0.5), oa.oracles.exact()
        >>> oa.replay(*job, run=0, steps=3).params[:, 0].tolist()
        [8.0, 4.0, 2.0]
    """
    run = _validate.whole("run", run, least=0, most=2**32 - 1)
    extent = engine.Extent.checked(1, steps, seed, run, record_at)
    check_oracle(problem, oracle)
    check_optimizer("optimizer", optimizer, problem)
    trajectory = trajectories.of(problem, optimizer, oracle, {})
    with jax.transfer_guard("allow"):
        step = engine.replay(trajectory, extent, every_step=record_at is None)
    if isinstance(problem, Loop):
        before, after = map(trajectory.present, (step.params, step.next_params))
        return step._replace(params=before, next_params=after)
    return step
