"""The jobs whose files release 0.4 wrote into fixtures/."""

import jax
import jax.numpy as jnp
import numpy as np
import optax

import optax_adasgd as oa
from tests.helpers import QUADRATIC, SIGNS, regression_data

STORED_RUNS = 24
PROBLEM = oa.problems.quadratic([0.5, 1.0], [1.0, -1.0])
GRID = {"learning_rate": [0.01, 0.3, 1e30], "sigma0": [0.1, 1.0]}
JOB, SIZE = (PROBLEM, optax.sgd, oa.oracles.signs, GRID), {"runs": 10, "steps": 20}


def sweep():
    return oa.sweep(*JOB, **SIZE, metrics=["final_loss", "max_gap"])


def tuned():
    return oa.tune(*JOB, "final_loss", **SIZE, statistic="mean", metrics="max_gap")


def comparison():
    values = {"a": np.arange(7.0), "b": np.arange(4.0) ** 2}
    named = {name: oa.Results.from_arrays({"x": x}) for name, x in values.items()}
    return oa.Comparison(named, paired=False)


def _logging_loop():
    def loss(w, batch):
        return jnp.mean((batch[0] @ w - batch[1]) ** 2)

    def init(key, optimizer):
        w = jax.random.normal(key, (3,))
        return w, optimizer.init(w)

    def step(state, optimizer, batch, key):
        value, gradient = jax.value_and_grad(loss)(state[0], batch)
        updates, opt_state = optimizer.update(gradient, state[1])
        logs = {"loss": value, "slope": jnp.linalg.norm(gradient)}
        return (state[0] + updates, opt_state), logs

    return oa.Loop(
        init, step, regression_data(), loss=lambda s, b: loss(s[0], b), has_aux=True
    )


def loop_with_logs(**options):
    optimizer = oa.adasgd(4.0, relative_gamma=10, momentum=0.9)
    job = _logging_loop(), optimizer, oa.oracles.epochs(8)
    return [oa.simulate(*job, steps=12, record_at=[3, 8, 12], seed=3, **options)]


def cut_short(steps=15, **options):
    """Its file is from a call with steps=20, which release 0.4 ended at step 15."""
    job = QUADRATIC, oa.adasgd(1.0), SIGNS
    return [oa.simulate(*job, steps=steps, record_at=[5, 10, 15], **options)]


def before_the_release(**options):
    """Its file is from commit c082c1f, whose version was 0.4.0 too."""
    return [oa.simulate(QUADRATIC, oa.adasgd(1.0), SIGNS, steps=10, **options)]


# Each gives a list of results, in the order of the names of their files.
JOBS = {
    "loop_with_logs/job.npz": loop_with_logs,
    "cut_short/job.npz": cut_short,
    "before_the_release/job.npz": before_the_release,
}
