"""A seeded handful of random jobs. `make fuzz` runs more."""

import dataclasses

import pytest

import optax_adasgd as oa
from tests.fuzz import jobs

pytestmark = [
    pytest.mark.usefixtures("_compiling_quickly"),
    pytest.mark.filterwarnings("ignore::DeprecationWarning"),  # Other libraries'.
]


@pytest.mark.slow
@pytest.mark.parametrize("seed", [1, 3, 5, 6, 19])
def test_the_engine_gives_what_a_plain_loop_gives(seed):
    jobs.check(dataclasses.replace(jobs.draw(seed), as_loop=False, varies_more=False))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("seed", "features"),
    [
        (1, {"logs": True, "optimizers": "dict", "own_rule": False, "audited": False}),
        (5, {"logs": True, "optimizers": "one", "own_rule": True, "audited": True}),
        (6, {"logs": False, "optimizers": "tuple", "own_rule": True, "audited": False}),
    ],
)
def test_a_users_loop_gives_what_a_plain_loop_gives(seed, features):
    kind = {"as_loop": True, "points": 2, "varies_more": False}
    job = dataclasses.replace(jobs.draw(seed), **kind, **features)
    if job.loss == "ode solver":  # It takes minutes, and test_workloads.py has one.
        job = dataclasses.replace(job, loss="mean")
    jobs.check(job)


@pytest.mark.slow
def test_an_engine_with_other_batches_is_caught(monkeypatch):
    small = {
        "model": "tree",
        "loss": "mean",
        "rows": 150,
        "width": 8,
        "edit": None,
        "points": 1,
    }
    job = dataclasses.replace(jobs.draw(0), oracle="epochs", optimizer="sgd", **small)
    monkeypatch.setattr(oa.oracles, "epochs", oa.oracles.minibatch)
    with pytest.raises(AssertionError, match="Mismatched"):
        jobs.check(job)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("model", "as_loop", "points"), [("tree", False, 1), ("NNX", True, 250)]
)
def test_runs_that_share_a_frozen_layer_give_what_a_plain_loop_gives(
    model, as_loop, points
):
    small = {"loss": "mean", "rows": 150, "width": 8, "runs": 5, "edit": None}
    frozen = {"pretrained": True, "optimizer": "partitioned", "audited": True}
    kind = {"model": model, "as_loop": as_loop, "points": points, "varies_more": False}
    jobs.check(dataclasses.replace(jobs.draw(2), **small, **frozen, **kind))


@pytest.mark.slow
@pytest.mark.parametrize("as_loop", [False, True])
def test_a_sweep_over_problems_and_oracles_gives_what_plain_loops_give(as_loop):
    small = {"model": "Linen", "loss": "mean", "rows": 150, "width": 8, "runs": 5}
    kind = {"as_loop": as_loop, "points": 1, "oracle": "epochs", "varies_more": True}
    jobs.check(
        dataclasses.replace(jobs.draw(2), **small, **kind, edit=None, audited=False)
    )


@pytest.mark.slow
@pytest.mark.parametrize(
    ("model", "as_loop", "points"), [("Linen", False, 250), ("NNX", True, 1)]
)
def test_the_path_of_an_accelerator_gives_what_a_plain_loop_gives(
    model, as_loop, points
):
    small = {"loss": "mean", "rows": 150, "width": 8, "runs": 70, "edit": None}
    kind = {"model": model, "as_loop": as_loop, "points": points, "logs": True}
    more = {"as_accelerator": True, "varies_more": False, "audited": as_loop}
    jobs.check(dataclasses.replace(jobs.draw(3), **small, **kind, **more))
