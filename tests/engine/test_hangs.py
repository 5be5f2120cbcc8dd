"""A job ends wherever a Python loop around the jitted step does."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import threadpoolctl
from jax import lax

import optax_adasgd as oa
from optax_adasgd._engine import _devices
from tests.engine import hanging
from tests.processes import finish, start_python


@pytest.mark.slow
@pytest.mark.parametrize(
    "job",
    [
        "skipped_loop",
        "skipped_mapped_loop",
        "loop_within_a_finished_loop",
        "orthogonal_start",
        "factorizations",
    ],
)
def test_the_job_ends(job):
    finish(start_python("-m", hanging.__name__, job), seconds=120)


def test_a_callback_in_a_skipped_branch_gets_no_idle_runs_values():
    def root(x):
        if (x < 0).any():
            raise ValueError("negative")
        return np.sqrt(x)

    def on_the_host(w):
        return jax.pure_callback(root, w, w, vmap_method="expand_dims")

    hanging.agrees_with_the_jitted_step(
        jax.random.normal, lambda w: lax.cond(w < 0, lambda w: w + 1, on_the_host, w)
    )


@pytest.mark.slow
def test_lapack_has_one_thread_during_a_job_and_its_own_again_after(monkeypatch):
    def counts():
        libraries = threadpoolctl.ThreadpoolController().select(user_api="blas")
        return {each["num_threads"] for each in libraries.info()}

    def step(w, optimizer, batch, key):
        return jnp.linalg.eigh(w @ w.T)[1]

    monkeypatch.setattr(_devices, "cores", lambda: 2)
    loop, seen = oa.Loop(lambda key, _: jax.random.normal(key, (3, 3)), step), []
    jnp.linalg.eigh(jnp.eye(2))  # Loads the library.
    with threadpoolctl.threadpool_limits(2, "blas"):
        before = counts()
        size = {"runs": 4, "steps": 2, "metrics": jnp.sum}
        job = loop, None, oa.oracles.exact()
        oa.simulate(*job, **size, progress=lambda share: seen.append(counts()))
        assert counts() == before
    if not before:
        pytest.skip("This BLAS does not tell its threads.")
    assert {1} in seen
