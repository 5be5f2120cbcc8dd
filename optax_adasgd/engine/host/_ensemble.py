"""The models that runs end with."""

import json

import jax
import jax.numpy as jnp

from optax_adasgd import _numerics
from optax_adasgd._numerics import PyTree
from optax_adasgd.engine.host import _hosts, _machine, _plan
from optax_adasgd.engine.host._extent import Extent
from optax_adasgd.engine.host._lanes import Lanes
from optax_adasgd.engine.host._progress import Progress, reporting
from optax_adasgd.engine.host._runner import Runner, Store
from optax_adasgd.engine.traced._run import Run
from optax_adasgd.graph import ConstantPool, own_settings


def ensemble(trajectory: Run, extent: Extent, progress: Progress) -> PyTree:
    """The model of each run after the last step, runs first."""
    plan = _plan.Plan(trajectory, ConstantPool())
    model = _plan.own_carry(trajectory, plan.outline).model
    _machine.check_room(
        f"The {extent.runs:,} models",
        extent.runs * _numerics.nbytes(model),
        "Take them in parts, with runs and first_run.",
    )
    call = {**vars(extent), "horizons": None, "digest": plan.digest(plan.numbers)}
    _hosts.check_agreement(json.dumps(call))
    likes, structure = jax.tree.flatten(model)
    store, filled = Store.empty(0, extent.runs, 1, jnp.result_type(float), likes), 0

    def keep(more: Store) -> None:
        nonlocal filled
        store[filled:].fill(more)
        filled += len(more)

    runs = range(extent.first_run, extent.first_run + extent.runs)
    with reporting(progress) as report, own_settings():
        lanes = Lanes([plan.numbers], [runs])
        runner = Runner(plan, extent.runs, extent, lanes, keeps_models=True)

        def tick(done: float) -> None:
            report(done / extent.runs)

        runner.run(keep, tick)
        report(1.0)
        leaves = [
            jax.random.wrap_key_data(jnp.asarray(x), dtype=like.dtype)
            if _numerics.is_key(like)
            else x
            for x, like in zip(store.models, likes, strict=True)
        ]
    return jax.tree.unflatten(structure, leaves)
