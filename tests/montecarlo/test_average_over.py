"""`tune` over folds."""

import types
import zlib

import jax.numpy as jnp
import numpy as np
import optax
import pytest
from sklearn import linear_model, model_selection

import optax_adasgd as oa
from optax_adasgd._engine import _executable
from tests.helpers import QUADRATIC, assert_same_results

pytestmark = pytest.mark.usefixtures("_compiling_quickly")

_generator = np.random.default_rng(0)
X = _generator.normal(size=(48, 12)).astype(np.float32)
# The first fold is far easier than the others.
_noise = _generator.normal(size=48) * np.repeat([0.1, 2, 2, 2], 12)
Y = (X @ _generator.normal(size=12) / 2 + _noise).astype(np.float32)
FOLDS = list(model_selection.KFold(4).split(X))
PENALTIES = [0.003, 0.03, 0.3, 3.0, 10.0]


def ridge(l2, fold):
    """Gradient descent on one fold's training rows. Its loss is on the others."""
    train, held_out = FOLDS[fold]

    def step(w, optimizer, batch, key):
        x, y = batch
        return w - (x.T @ (x @ w - y) / len(x) + l2 * w) / (3 + l2)

    def validation_loss(w, batch):
        return jnp.mean((X[held_out] @ w - Y[held_out]) ** 2)

    start = lambda key, _: jnp.zeros(12)  # noqa: E731
    return oa.Loop(start, step, (X[train], Y[train]), loss=validation_loss)


def tune_ridge(**options):
    job = ridge, None, oa.oracles.exact(), {"l2": PENALTIES, "fold": range(4)}
    size = {"runs": 1, "steps": 600, "statistic": "mean", "average_over": "fold"}
    return oa.tune(*job, "final_loss", **size, **options)


@pytest.mark.slow
def test_it_scores_and_chooses_as_grid_search_cv_does():
    search = model_selection.GridSearchCV(
        linear_model.Ridge(fit_intercept=False),
        {"alpha": [36 * l2 for l2 in PENALTIES]},
        scoring="neg_mean_squared_error",
        cv=FOLDS,
    ).fit(X, Y)
    tuned = tune_ridge(keep_models=True)
    wanted = search.cv_results_
    np.testing.assert_allclose(tuned.scores.value, -wanted["mean_test_score"], 1e-4)
    assert tuned.point == {"l2": PENALTIES[search.best_index_]}
    by_fold = [-wanted[f"split{i}_test_score"][search.best_index_] for i in range(4)]
    summary = tuned.results.summary()
    assert summary["fold"].tolist() == [0, 1, 2, 3]
    np.testing.assert_allclose(summary["mean"], by_fold, 1e-4)
    for (train, _), models in zip(FOLDS, tuned.results.models, strict=True):
        fitted = search.best_estimator_.fit(X[train], Y[train])
        np.testing.assert_allclose(models[0], fitted.coef_, atol=1e-4)
    with pytest.raises(ValueError, match=r"problem depends on .*fold.*from \.point"):
        tuned.problem  # noqa: B018
    assert tuned.oracle is not None


@pytest.mark.slow
def test_each_fold_of_the_winner_reads_the_config_that_its_function_sets():
    config = types.SimpleNamespace()

    def problem(offset, fold):
        config.value = offset + 10 * fold
        return oa.Problem(lambda w: config.value + w, 0.0)

    grid = {"offset": [0, 1, 2], "fold": range(3)}
    job = problem, optax.sgd(0.0), oa.oracles.exact(), grid, "final_loss"
    tuned = oa.tune(*job, runs=1, steps=1, average_over="fold", keep_models=True)
    assert tuned.results["final_loss"][:, -1].tolist() == [0, 10, 20]


RATES = [0.001, 0.01, 0.05, 0.3, 1.0, 1.9]
JOB = QUADRATIC, optax.sgd, oa.oracles.signs


def tune(grid=None, **options):
    grid = grid or {"sigma0": [0.3, 1.0], "learning_rate": RATES}
    size = {"runs": 40, "steps": 50, "statistic": "mean", "average_over": "sigma0"}
    return oa.tune(*JOB, grid, "final_loss", **{**size, **options})


def test_it_halves_resumes_and_saves(tmp_path, monkeypatch):
    tuned = tune(checkpoint=tmp_path / "runs")
    assert sorted(tuned.runs) == [10, 10, 10, 20, 40, 40]
    assert tuned.points == tuple({"learning_rate": rate} for rate in RATES)
    assert tuned.problem is QUADRATIC
    frame = tuned.results.to_frame().query("sigma0 == 1 and step == 50")
    job = QUADRATIC, tuned.optimizer, oa.oracles.signs(1.0)
    seed = tuned.results.settings["seeds"][1]
    # With another seed, stored checkpoints would be refused.
    assert seed == zlib.crc32(b"sigma0=1") * 2**20
    alone = oa.simulate(*job, runs=40, steps=50, seed=seed, metrics="final_loss")
    np.testing.assert_allclose(frame["value"], alone["final_loss"][:, -1], 1e-4)
    assert frame["run"].tolist() == list(range(40))
    oa.report.write(tuned, tmp_path / "report")

    monkeypatch.delattr(_executable.Executable, "_call")
    tuned.save(tmp_path / "tuned")
    for other in (
        tune(checkpoint=tmp_path / "runs"),
        oa.Tuned.load(tmp_path / "tuned"),
    ):
        assert str(other) == str(tuned)
        assert other.to_frame().equals(tuned.to_frame())
        assert other.results.summary().equals(tuned.results.summary())
        assert_same_results(other.results, tuned.results, rtol=0)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The best point is at an edge")
def test_intervals_from_similar_folds_cover():
    problem = oa.problems.quadratic([1.0], [0.0])

    def oracle(fold):
        return oa.oracles.gaussian(1 + fold / 1000)

    # One step from the minimizer leaves noise with the mean 0.
    grid = {"learning_rate": [1.0], "fold": range(10)}
    job = problem, optax.sgd, oracle, grid, {"w": lambda w: w[0]}
    size = {"runs": 4, "steps": 1, "statistic": "mean", "average_over": "fold"}
    misses = 0
    for seed in range(10):
        tuned = oa.tune(*job, seed=seed, **size)
        assert tuned.results.settings["seed"] == seed
        for _, lower, upper in (tuned.scores, tuned.results.mean("w")):
            misses += not lower[0] <= 0 <= upper[0]
    assert misses <= 4  # Of 20. With one seed for all folds, 12 would be expected.


@pytest.mark.slow
def test_a_checkpoint_serves_a_call_with_a_further_fold_in_front(tmp_path):
    def fresh_losses(sigmas):
        grid = {"sigma0": sigmas, "learning_rate": [0.001, 0.05, 1.9]}
        return tune(grid, runs=5, checkpoint=tmp_path).results["final_loss"]

    before = fresh_losses([0.5, 1.0])
    np.testing.assert_array_equal(fresh_losses([0.7, 0.5, 1.0])[5:], before)


@pytest.mark.slow
def test_winners_are_paired_only_on_the_same_folds():
    def winner(sigmas):
        grid = {"sigma0": sigmas, "learning_rate": [0.001, 0.05, 1.9]}
        return tune(grid, runs=5).results

    first = winner([1.0, 2.0])
    same = oa.Comparison({"a": first, "b": winner([1, 2])})
    np.testing.assert_allclose(same.mean_difference("a", "b", "final_loss"), 0)
    for sigmas in ([2.0, 1.0], [3.0, 4.0]):
        with pytest.raises(ValueError, match="same values of average_over"):
            oa.Comparison({"a": first, "b": winner(sigmas)})


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"average_over": "fold"}, "got 'fold'. The grid's names are sigma0, learning"),
        ({"average_over": ["sigma0", "learning_rate"]}, "must leave a name"),
        ({"steps": lambda sigma0: int(10 / sigma0)}, "must not depend on average_over"),
        (
            {"grid": [{"sigma0": x, "learning_rate": x} for x in (0.1, 0.2)]},
            "same values of average_over.*'sigma0': 0.1",
        ),
    ],
)
def test_bad_input_is_named(options, message):
    with pytest.raises(ValueError, match=message):
        tune(**options)
