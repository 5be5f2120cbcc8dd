"""`ensemble`: the trained models of a simulation."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from optax_adasgd import _engine, _numerics
from optax_adasgd._engine.runs import as_users_know_it, maker
from optax_adasgd._jaxpr import own_settings
from optax_adasgd.montecarlo._arguments import Optimizer, check_optimizer, check_oracle
from optax_adasgd.montecarlo._driver import Points, drive
from optax_adasgd.oracles import Oracle
from optax_adasgd.problems import Loop, Problem

# A leaf that all runs share is stored once if its copies would take more bytes.
_MOST_BYTES_TO_COPY = 2**24


def _without_keys(leaves: list[Any]) -> list[Any]:
    """Returns the leaves with each key as its words, which NumPy can hold."""
    return [jax.random.key_data(x) if _numerics.is_key(x) else x for x in leaves]


class _LastModels:
    """Keeps each run's last model, and large leaves that the runs share only once.

    Args:
        traced: What one run does.
        likes: The shapes and dtypes of the model's leaves, the first ones of a carry.
        runs: The number of runs.
    """

    def __init__(self, traced: _engine.Traced, likes: list[Any], runs: int) -> None:
        self._likes, self._runs = likes, runs
        self._varying = _engine.varying_leaves(traced).carry
        self._once = [
            index
            for index, like in enumerate(likes)
            if not (self._varying[index] or _numerics.is_key(like))
            and runs * _numerics.nbytes(like) > _MOST_BYTES_TO_COPY
        ]
        self._by_run = [i for i in range(len(likes)) if i not in self._once]
        self._shared: dict[int, np.ndarray] = {}

    @property
    def nbytes(self) -> int:
        """The memory that all models take."""
        once, by_run = ([self._likes[i] for i in x] for x in (self._once, self._by_run))
        return _numerics.nbytes(once) + self._runs * _numerics.nbytes(by_run)

    def _keep(self, carry: list[Any], axis: int, runs: int) -> list[Any]:
        """Returns the leaves that are kept by run, from a tile's last carry."""
        if not self._shared:
            self._shared = {index: np.array(carry[index]) for index in self._once}
        leaves = []
        for index in self._by_run:
            array = np.asarray(*_without_keys([carry[index]]))
            if self._varying[index]:
                leaves.append(np.moveaxis(array, axis % carry[index].ndim, 0))
            else:
                leaves.append(np.broadcast_to(array, (runs, *array.shape)))
        return leaves

    def hooks(self) -> _engine.Hooks:
        """Returns the hooks that keep the models."""
        shapes = jax.eval_shape(_without_keys, [self._likes[i] for i in self._by_run])
        return _engine.Hooks(extras=self._keep, extra_shapes=shapes)

    def _view(self, index: int) -> np.ndarray:
        """Returns a shared leaf with a run axis that takes no memory."""
        like = self._likes[index]
        # Another process may have had no run to make.
        array = _engine.distributed.from_leader(lambda: self._shared.pop(index))
        return np.broadcast_to(array, (self._runs, *like.shape))

    def leaves(self, job: _engine.Job) -> list[Any]:
        """Returns the leaves of a finished job's models, with the runs first."""
        found = {index: self._view(index) for index in self._once}
        for index, array in zip(self._by_run, job.store.extras, strict=True):
            like = self._likes[index]
            if _numerics.is_key(like):
                array = jax.random.wrap_key_data(jnp.asarray(array), dtype=like.dtype)
            found[index] = array
        return [found[index] for index in sorted(found)]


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

    The runs are those that `simulate` makes for the same arguments.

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
        have the form that a metric gets, which is the parameters, an NNX module in
        evaluation mode, or the state of a `Loop`. All arrays except PRNG keys are NumPy
        arrays. A run that diverged is returned as it ended. A leaf that all runs share,
        such as frozen weights, is a read-only view of one array if its copies would
        take over 16 MiB.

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
    check_oracle(problem, oracle)
    check_optimizer("optimizer", optimizer, problem)
    points = Points.of([_engine.Point(maker(problem, oracle, {}), optimizer)])
    traced = points.trace()[0].traced
    likes, structure = jax.tree.flatten(traced.carry.model)
    models = _LastModels(traced, likes, request.runs)
    _engine.check_room(
        f"The {request.runs:,} models",
        models.nbytes,
        "Take them in parts, with runs and first_run.",
    )
    (job,) = drive(points, request, progress=progress, hooks=models.hooks())
    with own_settings():
        leaves = models.leaves(job)
    return as_users_know_it(problem, jax.tree.unflatten(structure, leaves))
