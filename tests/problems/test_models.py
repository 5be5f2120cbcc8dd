"""Models with running statistics, dropout and frozen leaves."""

import dataclasses

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from flax import nnx
from jax.experimental import sparse
from scipy import sparse as scipy_sparse, stats

import optax_adasgd as oa
from tests.checks.liars import Liar
from tests.helpers import (
    FALSE_ALARM,
    QUADRATIC,
    SIGNS,
    START,
    assert_same_results,
    compilations,
)
from tests.models import LIBRARIES, X_TEST, Y_TEST, Nnx, X, Y, entropy

pytestmark = pytest.mark.usefixtures("_compiling_quickly")

EXACT, SGD = oa.oracles.exact(), optax.sgd(0.1)
DECAYING = optax.chain(optax.add_decayed_weights(0.1), oa.adasgd(0.5))


@pytest.mark.slow
@pytest.mark.parametrize("library", LIBRARIES)
def test_without_randomness_a_run_is_the_librarys_own_loop(library):
    model = library(rate=0.0, seed=1)
    results = oa.simulate(model.problem, DECAYING, EXACT, runs=1, steps=10)
    batches = np.stack([X] * 10), np.stack([Y] * 10)
    assert results.metrics == ("final_loss",)
    wanted = model.plain_loop(DECAYING, 1, batches)
    np.testing.assert_allclose(results["final_loss"][:, -1], wanted, rtol=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("library", LIBRARIES)
def test_with_dropout_runs_have_the_law_of_the_librarys_own_loop(library, tmp_path):
    model, runs = library(rate=0.5), 2000
    job = model.problem, DECAYING, oa.oracles.epochs(32)
    options = {"steps": 12, "record_at": 12, "checkpoint": tmp_path / "job.npz"}
    first = oa.simulate(*job, runs=runs - 1, **options)
    results = oa.simulate(*job, runs=runs, **options)
    assert_same_results(first, results, rtol=0, runs=slice(-1))

    rows = np.random.default_rng(0).permuted(
        np.tile(np.arange(128), (runs, 3, 1)), axis=2
    )
    rows = rows.reshape(runs, 12, 32)
    loop = jax.jit(jax.vmap(lambda *args: model.plain_loop(DECAYING, *args)))
    wanted = loop(np.arange(runs), (X[rows], Y[rows]))
    assert stats.ks_2samp(results["final_loss"][:, 0], wanted).pvalue > FALSE_ALARM
    model.rate = 0.4
    if library is Nnx:
        with pytest.raises(ValueError, match="another job"):
            oa.simulate(*job, runs=runs, **options)


def held_out_error(model):
    return jnp.mean(model(X_TEST).argmax(-1) != Y_TEST)


@pytest.mark.slow
def test_batch_norm_learns_the_raw_wine_data():
    job = Nnx(rate=0.0).problem, oa.adasgd(1.0), oa.oracles.epochs(16)
    results = oa.simulate(*job, runs=32, steps=200, metrics=held_out_error)
    assert np.median(results["held_out_error"][:, -1]) <= 0.04 + 1e-6


def test_a_loss_that_changes_its_argument_is_refused():
    model = nnx.Sequential(nnx.BatchNorm(13, rngs=nnx.Rngs(0)))
    graphdef, state = nnx.split(model)

    def loss(state, batch):
        return entropy(nnx.merge(graphdef, state)(batch[0]), batch[1])

    with pytest.raises(ValueError, match=r"loss changes its argument.*from_nnx.*copy"):
        oa.Problem.from_data(loss, state, (X, Y))


class Meddling:
    def init(self, problem, params):
        params["w"] = params["w"] + 1
        return ()

    def update(self, state, problem, step):
        for tree in (step.params, step.next_params, step.gradient):
            tree["w"] = tree["w"] + 1
        return ()

    def value(self, state, problem, params, steps):
        params["w"] = params["w"] + 1
        return 0.0


def test_no_metric_can_change_what_another_sees():
    problem = oa.Problem(lambda p: p["w"] ** 2, {"w": 1.0})
    names = ["mean_sq_grad_norm", "final_loss"]
    got, wanted = (
        oa.simulate(problem, SGD, EXACT, runs=1, steps=3, metrics=metrics)
        for metrics in ([Meddling(), *names], names)
    )
    for name in names:
        np.testing.assert_array_equal(got[name], wanted[name])


class Dropped(nnx.Module):
    def __init__(self, rngs):
        self.w = nnx.Param(jnp.zeros(16))
        self.first, self.second = (nnx.Dropout(0.5, rngs=rngs) for _ in range(2))
        self.tied = self.w

    def __call__(self, x):
        return (
            jnp.sum(self.first(self.w[...]) - self.second(self.tied[...]) / 4)
            * x.mean()
        )


@pytest.mark.slow
def test_dropout_is_new_for_each_run_step_and_layer_under_any_optimizer():
    problem = oa.Problem.from_nnx(Dropped, lambda model, x: model(x), np.ones(4))

    def gradients(optimizer, run):
        steps = oa.replay(
            problem, optimizer, oa.oracles.minibatch(2), run=run, steps=40
        )
        (tied,) = jax.tree.leaves(steps.stochastic_gradient)
        return tied

    first = gradients(SGD, 0)
    assert np.unique(first).tolist() == [-0.5, 0, 1.5, 2]
    assert (first >= 1.5).any(axis=0).all()
    assert len(np.unique(first, axis=0)) == 40
    assert (first != gradients(SGD, 1)).any()
    np.testing.assert_array_equal(first, gradients(optax.adam(1.0), 0))


def test_dropout_without_train_points_to_from_nnx():
    graphdef, state = nnx.split(Dropped(nnx.Rngs(0)))
    with pytest.raises(ValueError, match=r"same random numbers.*from_nnx"):
        oa.Problem.from_data(lambda s, x: nnx.merge(graphdef, s)(x), state, np.ones(4))
    params, rest = nnx.split_state(state, nnx.Param, ...)

    def loss(params, x):
        return nnx.merge(graphdef, params, jax.tree.map(lambda y: y, rest))(x)

    with pytest.raises(ValueError, match=r"same random numbers.*from_nnx"):
        oa.Problem.from_data(loss, params, np.ones(4))


@pytest.mark.slow
def test_the_key_of_train_is_independent_of_the_batch():
    def train(w, x, key):
        return w @ jnp.array([x.mean(), jax.random.uniform(key)]), w

    problem = oa.Problem.from_data(
        lambda w, x: w[0], [0, 0], np.arange(9.0), train=train
    )
    steps = oa.replay(problem, SGD, oa.oracles.minibatch(1), run=0, steps=3000)
    assert stats.pearsonr(*steps.stochastic_gradient.T).pvalue > FALSE_ALARM


@pytest.mark.slow
def test_wrt_chooses_what_is_trained():
    network = Nnx(rate=0.0)
    wrt = nnx.All(nnx.Param, nnx.PathContains("kernel"))
    problem = oa.Problem.from_nnx(network.make, network.loss, (X, Y), wrt=wrt)
    run = oa.replay(problem, DECAYING, EXACT, run=0, steps=2)
    assert [x.shape for x in jax.tree.leaves(run.gradient)] == [(2, 13, 3)]
    assert (run.next_params.state["layers"][0]["scale"][...] == 1).all()


def test_a_boolean_mask_is_not_trained():
    problem = oa.Problem(
        lambda p: jnp.sum((p["w"] * p["keep"] - 2) ** 2) / 2,
        {"w": [0.0, 0.0], "keep": [True, False]},
    )
    results = oa.simulate(problem, SGD, EXACT, runs=1, steps=200)
    assert results["final_loss"][0, -1] == pytest.approx(2)


def with_frozen_leaves(w):
    return {"w": w, "scale": 100.0, "count": 7, "key": jax.random.key(0)}


FROZEN = oa.Problem(
    lambda p: QUADRATIC.loss(p["w"]) * p["scale"] / 100,
    with_frozen_leaves(START),
    trainable=lambda model: {name: name == "w" for name in model},
    minimizer={**with_frozen_leaves(0 * START), "scale": 5.0},
    minimum=0,
    smoothness=1,
    convex=True,
)


@pytest.mark.slow
def test_frozen_leaves_count_in_no_norm_noise_or_decay():
    got, wanted = (
        oa.simulate(p, DECAYING, SIGNS, runs=8, steps=20) for p in (FROZEN, QUADRATIC)
    )
    assert_same_results(got, wanted)
    assert got.settings["problem"]["dimension"] == 3
    run = oa.replay(FROZEN, DECAYING, SIGNS, run=0, steps=2)
    assert (run.next_params["count"].tolist(), run.gradient["count"]) == ([7, 7], None)
    assert run.next_params["count"].dtype == np.int32


OPTIONS = {"learning_rate": 1, "gamma": 1, "runs": 8, "steps": 5, "delta": 0.5}


@pytest.mark.slow
def test_the_checks_see_only_the_trained_leaves():
    report = oa.check_lemmas(FROZEN, SIGNS, **OPTIONS)
    assert report.holds
    assert "Lemma 13" not in report.left_out
    points = [with_frozen_leaves(START * scale) for scale in (0, 1, 10)]
    estimate = oa.estimate_constants(FROZEN, SIGNS, points, samples=4)
    assert estimate.smoothness == pytest.approx(1, rel=0.01)


@pytest.mark.slow
def test_the_theorems_do_not_apply_to_a_problem_with_train():
    problem = dataclasses.replace(Nnx(rate=0.5).problem, smoothness=9, minimum=0)
    bounds = oa.check_bounds(problem, SIGNS, **OPTIONS)
    assert (bounds.checks, bounds.results.metrics) == ((), ("final_loss",))
    assert "does not apply" in bounds.left_out["Theorem 1"]
    assert (
        "does not apply"
        in oa.check_lemmas(problem, SIGNS, **OPTIONS).left_out["descent"]
    )
    with pytest.raises(ValueError, match="has a train function"):
        oa.estimate_constants(problem, SIGNS, [0])
    inside = Liar(oa.oracles.minibatch(2), SIGNS)
    with pytest.raises(ValueError, match="cannot stand inside another"):
        oa.simulate(problem, SGD, inside, runs=1, steps=1)


def from_data(loss=lambda model, x: model["w"] * x.mean(), data=(1.0,), **options):
    return oa.Problem.from_data(
        loss, lambda key: {"w": 1.0, "n": 0}, np.array(data), **options
    )


def mlp(key):
    return eqx.nn.MLP(1, 1, 2, 1, key=key)


MLP, SPARSE = mlp(jax.random.key(0)), sparse.eye(2)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: from_data(train=lambda m, x, key: m["w"]), "must return a pair"),
        (lambda: from_data(train=lambda m, x, key: (m["w"], [m])), "its structure"),
        (
            lambda: from_data(train=lambda m, x, key: (x, m)),
            "train must return one real",
        ),
        (
            lambda: from_data(train=lambda m, x: m),
            "function of model and batch and key",
        ),
        (
            lambda: from_data(train=lambda m, x, key: (m["w"], {**m, "n": m["n"] + 1})),
            r"changes model\['n'\].*False in trainable",
        ),
        (lambda: from_data(trainable={"w": True}), "trainable must be a pytree"),
        (lambda: from_data(trainable={"w": 1, "n": 0}), "trainable must be a pytree"),
        (lambda: from_data(trainable=False), "leave one to train"),
        (lambda: from_data(lambda model, x, key: 0.0), "gets no key.*train="),
        (lambda: from_data(jax.jit(lambda model, x, key: 0.0)), "gets no key"),
        (lambda: oa.Problem(lambda w, key: w, 1.0), "gets no key.*train="),
        (lambda: oa.Problem.from_nnx(lambda rngs: 3, entropy, X), "an nnx.Module"),
        (lambda: oa.Problem(jnp.sum, MLP), "eqx.partition"),
        (lambda: oa.Problem(jnp.sum, mlp), "eqx.partition"),
        (lambda: oa.Problem.from_data(entropy, 1.0, SPARSE), "sparse.*todense"),
        (
            lambda: oa.Problem.from_data(entropy, 1.0, [scipy_sparse.eye(2), Y[:2]]),
            r"data\[0\] is sparse.*todense",
        ),
    ],
)
def test_bad_input_is_named_before_any_compilation(make, message):
    with compilations() as seen, pytest.raises(ValueError, match=message):
        make()
    assert not seen
