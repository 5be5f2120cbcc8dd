"""Makes some of a job's runs again, as they are or with rounding errors put in."""

import functools
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import NDArray

from optax_adasgd import _numerics, engine


def _disturbed(sign: int, step: int, carry: list[Any]) -> list[Any]:
    """Returns the carry with each float off by a few units in its last place."""
    generator, leaves = np.random.default_rng(step), []
    for leaf in carry:
        if _numerics.is_float(leaf):
            most = 8 if leaf.itemsize > 2 else 1
            units = generator.uniform(-1, 1, leaf.shape) * most
            factor = 1 + sign * units * float(jnp.finfo(leaf.dtype).eps)
            with np.errstate(all="ignore"):
                moved = np.asarray(np.asarray(leaf, float) * factor, leaf.dtype)
            leaf = jax.device_put(moved, leaf.sharding, may_alias=False)
        leaves.append(leaf)
    return leaves


def rerun(
    job: engine.Job, indices: Sequence[int], tile_for: int, disturbance: int = 0
) -> dict[str, NDArray[Any]]:
    """Makes runs again in this process, and returns each metric by run and horizon.

    Args:
        job: Their job, which is left as it is.
        indices: Their rows in the job's results.
        tile_for: They get the tile of a request for so many runs, and so its rounding.
        disturbance: 1 or -1 to put rounding errors in, or their opposites.
    """
    traced, request, hooks = job.traced, job.request, engine.Hooks()
    if disturbance:
        # Errors grow from where they arise, so most of them are put in early.
        stops = [2**n for n in range(int(request.horizons[-1]).bit_length())]
        hooks = engine.Hooks(stops, functools.partial(_disturbed, disturbance))
    queue = engine.RunQueue([job.scalars], [[request.first_run + i for i in indices]])
    executables = engine.fit(traced, engine.distributed.share_of(tile_for))
    runner = engine.Runner(traced, request, queue, executables, hooks)
    store = runner.collect(range(len(queue)), len(queue))
    return dict(zip(traced.columns, store.values, strict=True))
