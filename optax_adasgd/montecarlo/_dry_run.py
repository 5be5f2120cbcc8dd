"""`dry_run`: what a job would take on a device."""

from typing import Any

from optax_adasgd import _validate, engine, trajectories
from optax_adasgd.graph import ConstantPool
from optax_adasgd.montecarlo._arguments import (
    Optimizer,
    check_optimizer,
    checked_metrics,
)
from optax_adasgd.oracles import Oracle
from optax_adasgd.problems import Loop, Problem


def dry_run(
    problem: Problem | Loop,
    optimizer: Optimizer,
    oracle: Oracle,
    *,
    runs: int,
    steps: int,
    metrics: trajectories.Metrics = None,
    device: Any = None,
    memory: int | None = None,
) -> engine.DryRun:
    """Compiles the programs that `simulate` would run, and runs nothing.

    Args:
        problem: As for `simulate`.
        optimizer: As for `simulate`.
        oracle: As for `simulate`.
        runs: As for `simulate`.
        steps: As for `simulate`.
        metrics: As for `simulate`.
        device: One device for all the runs. It need not be there: take it from
            `jax.experimental.topologies`. By default, those that `simulate` would use.
        memory: The bytes that JAX may use on it, needed if it is not there.

    Raises:
        ValueError: For a bad argument, or if one run does not fit.

    Examples:
        >>> import optax_adasgd as oa
        >>> job = oa.problems.ill_conditioned(), oa.adasgd(1.0), oa.oracles.signs(1.0)
        >>> oa.dry_run(*job, runs=10**6, steps=1000).bytes < 10**7
        True
    """
    extent = engine.Extent.checked(runs, steps, 0, 0, None)
    if device is not None and not hasattr(device, "device_kind"):
        raise ValueError(
            f"device must be a JAX device, such as jax.devices()[0], got {device!r}."
        )
    if memory is not None:
        memory = int(_validate.positive("memory", memory))
    resolved = checked_metrics(problem, oracle, metrics)
    check_optimizer("optimizer", optimizer, problem)
    trajectory = trajectories.of(problem, optimizer, oracle, resolved)
    plan = engine.Plan(trajectory, ConstantPool())
    return engine.dry_run(plan, extent.runs, device, memory)
