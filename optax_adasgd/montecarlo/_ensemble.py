"""`ensemble`: the trained models of a simulation."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from optax_adasgd import _numerics, engine
from optax_adasgd.graph import own_settings
from optax_adasgd.montecarlo._arguments import Optimizer, check_optimizer, check_oracle
from optax_adasgd.montecarlo._driver import Points, drive
from optax_adasgd.montecarlo._replay import carry_as_users_know_it
from optax_adasgd.oracles import Oracle
from optax_adasgd.problems import Loop, Problem
from optax_adasgd.runs import as_users_know_it, maker, recorded_run


def _without_keys(leaves: list[Any]) -> list[Any]:
    """Returns the leaves with each key as its words, which NumPy can hold."""
    return [jax.random.key_data(x) if _numerics.is_key(x) else x for x in leaves]


def _keeping(model: list[Any]) -> engine.Hooks:
    """Returns the hooks that keep each run's last model, which has these leaves."""

    def last_models(carry: list[Any], axis: int) -> list[Any]:
        leaves = carry[: len(model)]  # The model's leaves are the first of a carry.
        pairs = zip(leaves, _without_keys(leaves), strict=True)
        return [np.moveaxis(np.asarray(x), axis % leaf.ndim, 0) for leaf, x in pairs]

    shapes = jax.eval_shape(_without_keys, model)
    return engine.Hooks(extras=last_models, extra_shapes=shapes)


@engine.distributed.failing_together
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
    """Returns the models that the runs of `simulate` end with, for the same arguments.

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
    request = engine.Request.checked(runs, steps, seed, first_run, [steps])
    check_oracle(problem, oracle)
    check_optimizer("optimizer", optimizer, problem)
    points = Points(lambda _: engine.Point(maker(problem, oracle, {}), optimizer))
    ((traced, _),) = points.trace()
    run = recorded_run(problem, oracle, optimizer)
    likes, structure = jax.tree.flatten(carry_as_users_know_it(run, traced).model)
    engine.check_room(
        f"The {request.runs:,} models",
        request.runs * _numerics.nbytes(likes),
        "Take them in parts, with runs and first_run.",
    )
    (job,) = drive(points, request, progress=progress, hooks=_keeping(likes))
    with own_settings():
        leaves = [
            jax.random.wrap_key_data(jnp.asarray(x), dtype=like.dtype)
            if _numerics.is_key(like)
            else x
            for x, like in zip(job.store.extras, likes, strict=True)
        ]
    return as_users_know_it(problem, jax.tree.unflatten(structure, leaves))
