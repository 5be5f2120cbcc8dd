import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from flax import linen
from scipy import stats
from sklearn import datasets

import optax_adasgd as oa
from optax_adasgd._engine import _sizing
from optax_adasgd._engine._tile import Tiling
from tests.helpers import (
    ADASGD,
    EIGENVALUES,
    FALSE_ALARM,
    QUADRATIC,
    SIGNS,
    START,
    as_an_accelerator,
    assert_same_results,
    compilations,
)

EXACT = oa.oracles.exact()


def by_numpy(noise, runs, steps, learning_rate=1.0):
    """All metrics of AdaSGD on QUADRATIC at each horizon, from stored trajectories."""
    path, squares = [np.tile(START, (runs, 1))], 1.0
    for _ in range(steps):
        g = EIGENVALUES * path[-1]
        g = g + noise(g)
        squares = squares + (g**2).sum(1, keepdims=True)
        path.append(path[-1] - learning_rate * g / np.sqrt(squares))
    w, t = np.stack(path, axis=1), np.arange(1, steps + 1)

    def loss(w):
        return w**2 @ EIGENVALUES / 2

    return {
        "mean_sq_grad_norm": np.cumsum(w[:, :-1] ** 2 @ EIGENVALUES**2, 1) / t,
        "max_gap": np.maximum.accumulate(loss(w), 1)[:, 1:],
        "averaged_gap": loss(np.cumsum(w[:, :-1], 1) / t[:, None]),
        "max_distance": np.maximum.accumulate(np.linalg.norm(w, axis=2), 1)[:, 1:],
        "final_loss": loss(w[:, 1:]),
    }


@pytest.mark.mostly_slow
@pytest.mark.parametrize(("x64", "rtol"), [(False, 1e-4), (True, 1e-12)])
def test_noiseless_metrics_match_numpy(x64, rtol):
    # The first step overshoots, so the maxima at T = 1 come from w_2 and not w_1.
    wanted = by_numpy(np.zeros_like, 2, 40, learning_rate=20.0)
    assert wanted["max_gap"][0, 0] == wanted["final_loss"][0, 0]
    with jax.enable_x64(x64):
        results = oa.simulate(
            QUADRATIC,
            oa.adasgd(20.0, 1.0),
            EXACT,
            runs=2,
            steps=40,
            record_at=range(1, 41),
        )
    assert results.metrics == tuple(wanted)
    for name, values in wanted.items():
        assert results[name].dtype == (np.float64 if x64 else np.float32)
        np.testing.assert_allclose(results[name], values, rtol=rtol, atol=rtol * 1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("law", ["signs", "sphere"])
def test_noisy_metrics_have_the_distribution_of_numpy(law):
    generator = np.random.default_rng(0)

    def noise(g):
        x = generator.normal(size=g.shape)
        x = np.sign(x) if law == "signs" else x
        size = np.sqrt(4 + 0.25 * (g**2).sum(1, keepdims=True))
        return size * x / np.linalg.norm(x, axis=1, keepdims=True)

    oracle = getattr(oa.oracles, law)(2.0, 0.5)
    results = oa.simulate(QUADRATIC, oa.adasgd(3.0, 1.0), oracle, runs=20_000, steps=50)
    for name, values in by_numpy(noise, 20_000, 50, 3.0).items():
        both = (np.round(x[:, -1].astype(float), 3) for x in (results[name], values))
        assert stats.ks_2samp(*both, method="asymp").pvalue > FALSE_ALARM / 5, name


def test_running_sums_stay_accurate_at_a_million_steps():
    results = oa.simulate(
        QUADRATIC, optax.set_to_zero(), EXACT, runs=1, steps=1_000_000
    )
    wanted = START**2 @ EIGENVALUES**2, START**2 @ EIGENVALUES / 2
    np.testing.assert_allclose(results["mean_sq_grad_norm"], wanted[0], rtol=1e-6)
    np.testing.assert_allclose(results["averaged_gap"], wanted[1], rtol=1e-6)


class Noise:
    """The noise of the last step, in the first two coordinates."""

    def init(self, problem, params):
        return jnp.zeros(2)

    def update(self, state, problem, step):
        return (step.stochastic_gradient - step.gradient)[:2]

    def value(self, state, problem, params, steps):
        return {"x": state[0], "y": state[1]}


@pytest.mark.slow
def test_draws_depend_on_seed_run_and_step_alone():
    def noise(optimizer=ADASGD, metrics=(), **options):
        options = {"runs": 70, "steps": 100, "record_at": [37, 100], **options}
        oracle = oa.oracles.gaussian(1.0)
        results = oa.simulate(
            QUADRATIC, optimizer, oracle, metrics=[*metrics, NOISE], **options
        )
        return results["Noise/x"]

    base = noise()
    np.testing.assert_allclose(noise(runs=1, first_run=41), base[41:42], atol=1e-6)
    np.testing.assert_allclose(
        noise(steps=37, record_at=[3, 37])[:, 1], base[:, 0], atol=1e-6
    )
    np.testing.assert_allclose(noise(optax.adam(0.1), ["max_gap"]), base, atol=1e-6)
    assert not np.isclose(noise(seed=2**70), base).any()


NOISE = Noise()


@pytest.mark.slow
def test_neighbouring_runs_steps_and_seeds_are_independent():
    def noise(seed):
        oracle, options = oa.oracles.gaussian(6**0.5), {"runs": 4000, "steps": 50}
        results = oa.simulate(
            QUADRATIC,
            ADASGD,
            oracle,
            seed=seed,
            metrics=NOISE,
            record_at=range(1, 51),
            **options,
        )
        return results["Noise/x"].astype(float), results["Noise/y"].astype(float)

    (x, y), (other, _) = noise(0), noise(1)
    pairs = [
        (x[1:], x[:-1]),
        (x[:, 1:], x[:, :-1]),
        (x[1:, :-1], x[:-1, 1:]),
        (x, other),
    ]
    pairs += [(x[:, 1:], y[:, :-1]), (x[:, :-1], y[:, 1:])]
    for a, b in pairs:
        assert stats.pearsonr(a.ravel(), b.ravel()).pvalue > FALSE_ALARM / 12
        assert stats.pearsonr(a.ravel() ** 2, b.ravel() ** 2).pvalue > FALSE_ALARM / 12
    assert stats.kstest(x.ravel(), "norm").pvalue > FALSE_ALARM


@pytest.mark.slow
def test_the_tiling_changes_nothing(monkeypatch):
    def run():
        return oa.simulate(QUADRATIC, ADASGD, SIGNS, runs=50, steps=30)

    wanted, choose = run(), _sizing.choose
    monkeypatch.setattr(_sizing, "choose", lambda *_: Tiling(7, 3, -1))
    assert_same_results(run(), wanted)
    monkeypatch.setattr(_sizing, "choose", choose)
    with as_an_accelerator():
        assert_same_results(run(), wanted)


@pytest.mark.slow
def test_splitting_parameters_into_leaves_changes_nothing():
    problem = oa.Problem(
        lambda p: QUADRATIC.loss(jnp.append(p["a"], p["b"][0])),
        {"a": START[:2].reshape(2, 1), "b": (START[2],)},
        minimum=0,
        minimizer={"a": [[0], [0]], "b": (0,)},
    )
    got, wanted = (
        oa.simulate(p, ADASGD, SIGNS, runs=50, steps=30) for p in (problem, QUADRATIC)
    )
    assert_same_results(got, wanted)


@pytest.mark.mostly_slow
@pytest.mark.parametrize(
    "optimizer",
    [
        optax.adamw(optax.cosine_decay_schedule(0.1, 10)),
        optax.contrib.dog(),
        optax.MultiSteps(optax.apply_if_finite(optax.sgd(0.1, momentum=0.9), 2), 2),
        optax.chain(optax.clip_by_global_norm(1), ADASGD),
    ],
)
def test_any_optax_optimizer_takes_its_own_steps(optimizer):
    params = jnp.asarray(START)
    state, update = optimizer.init(params), jax.jit(optimizer.update)
    for _ in range(10):
        updates, state = update(EIGENVALUES * params, state, params)
        params = optax.apply_updates(params, updates)
    results = oa.simulate(
        QUADRATIC, optimizer, EXACT, runs=3, steps=10, metrics="final_loss"
    )
    np.testing.assert_allclose(
        results["final_loss"][:, -1], QUADRATIC.loss(params), rtol=1e-5
    )


def test_bfloat16_parameters_are_measured_in_float32():
    problem = dataclasses.replace(QUADRATIC, init=jnp.asarray(START, jnp.bfloat16))
    results = oa.simulate(problem, optax.set_to_zero(), SIGNS, runs=2, steps=2000)
    assert results.settings["dtype"] == "bfloat16"
    first, last = results["mean_sq_grad_norm"][0, [0, -1]]
    assert first == pytest.approx(last, rel=1e-6)


def test_a_diverged_run_is_inf_from_then_on():
    # The loss is NaN below zero, and noise takes some of the runs there.
    problem = oa.Problem(lambda w: jnp.sqrt(w) ** 2, 3.0, minimum=0, minimizer=0.0)
    results = oa.simulate(
        problem, optax.sgd(0.1), oa.oracles.signs(5.0), runs=200, steps=20
    )
    assert 0 < results.diverged.sum() < 200
    lost = np.isinf(results["final_loss"])
    assert (np.diff(lost.astype(int)) >= 0).all()
    np.testing.assert_array_equal(lost[:, -1], results.diverged)
    for name in results.metrics:
        np.testing.assert_array_equal(results[name] == np.inf, lost)
        assert not np.isnan(results[name]).any()


def test_a_users_nan_is_inf_and_spares_the_other_metrics():
    metrics = ["final_loss", {"log": lambda w: jnp.log(w[1])}]
    results = oa.simulate(QUADRATIC, ADASGD, EXACT, runs=1, steps=1, metrics=metrics)
    assert (results["log"].item(), results.diverged.item()) == (np.inf, False)
    assert np.isfinite(results["final_loss"]).all()


def test_defaults():
    results = oa.simulate(oa.Problem(jnp.square, 1), ADASGD, EXACT, runs=1, steps=3e1)
    assert results.metrics == tuple(results) == ("mean_sq_grad_norm", "final_loss")
    assert results.steps.tolist() == [1, 2, 5, 10, 20, 30]


def test_losses_are_evaluated_only_where_a_metric_needs_them():
    calls = []

    def counted(w):
        jax.debug.callback(calls.append, w)
        return w[0]

    oa.simulate(
        QUADRATIC, ADASGD, EXACT, runs=1, steps=500, record_at=[7, 500], metrics=counted
    )
    assert len(calls) == 2


@pytest.mark.slow
def test_a_flax_model_gets_a_fresh_start_in_each_run():
    x, y = datasets.load_digits(return_X_y=True)
    x, model = x / 16, linen.Sequential([linen.Dense(16), linen.relu, linen.Dense(10)])

    def loss(params, batch):
        logits = model.apply(params, batch[0])
        return optax.softmax_cross_entropy_with_integer_labels(logits, batch[1]).mean()

    def error(params):
        return jnp.mean(model.apply(params, x[1400:]).argmax(-1) != y[1400:])

    problem = oa.Problem.from_data(
        loss, lambda key: model.init(key, x[:1]), (x[:1400], y[:1400])
    )
    metrics = ["final_loss", error, {"corner": lambda p: jax.tree.leaves(p)[1][0, 0]}]
    job = problem, oa.adasgd(2.0), oa.oracles.minibatch(16)
    results = oa.simulate(
        *job, runs=100, steps=300, metrics=metrics, record_at=[1, 300]
    )
    # The corner pixel is always blank, so its weights keep their initial values.
    assert len(np.unique(results["corner"][:, 1])) == 100
    assert np.median(results["error"][:, 1]) < results["error"][:, 0].min() / 2


class Delayed:
    """The loss of the step before last. Its second slot is a float only from t = 2."""

    def init(self, problem, params):
        return 0, 0

    def update(self, state, problem, step):
        return step.loss, state[0]

    def value(self, state, problem, params, steps):
        return state[1]


class Growing(Delayed):
    def update(self, state, problem, step):
        return step.params, state[0]


def test_a_state_that_starts_as_integers_is_not_truncated():
    results = oa.simulate(QUADRATIC, ADASGD, EXACT, runs=1, steps=2, metrics=Delayed())
    assert results["Delayed"][0].tolist() == pytest.approx([0, 2.1625])


def test_an_init_function_may_return_a_list_of_numbers():
    problem = oa.Problem(lambda w: w @ w, lambda key: [3, 4])
    results = oa.simulate(problem, optax.set_to_zero(), EXACT, runs=1, steps=1)
    assert results["final_loss"].item() == 25


@pytest.mark.slow
def test_progress_is_reported_only_when_asked(capfd):
    shares = []
    oa.simulate(QUADRATIC, ADASGD, SIGNS, runs=50, steps=30, progress=shares.append)
    assert capfd.readouterr() == ("", "")
    assert shares == sorted(shares)
    assert shares[0] >= 0
    assert shares[-1] == 1
    oa.simulate(QUADRATIC, ADASGD, SIGNS, runs=50, steps=30, progress=True)
    out, err = capfd.readouterr()
    assert (out, "100%" in err) == ("", True)


BARE = oa.Problem(jnp.square, 1.0)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"runs": 0}, "runs must be a whole number >= 1"),
        ({"runs": 2.5}, "runs must be a whole number"),
        ({"steps": 0}, "steps must be a whole number >= 1"),
        ({"steps": 2**31}, "steps must be a whole number from 1 to"),
        ({"seed": -1}, "seed"),
        ({"first_run": 2**32 - 1}, r"first_run \+ runs"),
        ({"record_at": [5, 11]}, "record_at must not go past steps=10, got 11"),
        ({"record_at": [0]}, "record_at"),
        ({"record_at": []}, "record_at"),
        ({"metrics": ["gap"]}, "unknown metric, 'gap'.*mean_sq_grad_norm, max_gap"),
        ({"metrics": Growing()}, "must keep its structure, shapes"),
        ({"metrics": []}, "metrics is empty"),
        ({"metrics": [lambda w: 1, lambda w: 2]}, "distinct"),
        ({"metrics": {"w": lambda w: w}}, "metric 'w' must return a real scalar"),
        (
            {"problem": BARE, "metrics": "max_distance"},
            "'max_distance' needs a minimizer",
        ),
        ({"problem": BARE, "metrics": "max_gap"}, "'max_gap' needs a minimum"),
        ({"oracle": oa.oracles.minibatch(4)}, "minibatch needs a problem with data"),
        ({"oracle": oa.oracles.exact}, "oracle must be"),
        ({"oracle": oa.oracles.additive(lambda k, d: 1.0, 1.0)}, r"shape \(3,\)"),
        ({"optimizer": oa.adasgd}, "optimizer must be"),
        ({"problem": jnp.sum}, "problem must be"),
        ({"progress": "yes"}, "progress"),
        ({"runs": 10**12}, r"80,000.0 GB.*Reduce runs, record_at or metrics"),
        ({"checkpoint": "no/such/folder/job.npz"}, "Cannot write 'no/such"),
    ],
)
def test_bad_input_is_named_before_any_compilation(changes, message):
    good = {
        "problem": QUADRATIC,
        "optimizer": ADASGD,
        "oracle": SIGNS,
        "runs": 2,
        "steps": 10,
    }
    with compilations() as seen, pytest.raises(ValueError, match=message):
        oa.simulate(**{**good, **changes})
    assert not seen
