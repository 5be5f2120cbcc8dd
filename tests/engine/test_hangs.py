"""A job ends wherever a Python loop around the jitted step does."""

import jax
import numpy as np
import pytest
from jax import lax

from tests.engine import hanging
from tests.processes import finish, start_python


@pytest.mark.mostly_slow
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
