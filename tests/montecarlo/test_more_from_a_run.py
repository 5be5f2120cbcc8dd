"""`ensemble`, `steps_to` and `higher_is_better`, for problems and loops."""

import json

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from flax import nnx
from matplotlib.figure import Figure
from scipy import stats

import optax_adasgd as oa
from optax_adasgd.cli import main
from tests import loops, plain
from tests.helpers import ADASGD, QUADRATIC, SIGNS, compilations
from tests.loops import DATA, LOOPS

pytestmark = pytest.mark.usefixtures("_compiling_quickly")

EXACT, SGD, ADAM = oa.oracles.exact(), optax.sgd(0.1), optax.adam(0.05)
# SGD at the rate r multiplies w by 1 - r, or by 1 - 1e6 r below the cliff at 0.39.
CLIFF = oa.Problem(
    lambda p: jnp.where(p["u"] < 0.39, 1e6, 1) * p["w"] ** 2 / 2,
    lambda key: {"u": jax.random.uniform(key), "w": 1.0},
)
ACCURACY = {"accuracy": oa.higher_is_better(lambda p: 1 / (1 + p["w"] ** 2))}


@pytest.mark.slow
def test_an_ensemble_holds_the_last_models_of_simulate():
    size = {"runs": 300, "steps": 20, "seed": 2, "first_run": 5}
    models = oa.ensemble(QUADRATIC, ADASGD, SIGNS, **size)
    entries = {str(i): lambda w, i=i: w[i] for i in range(3)}
    results = oa.simulate(QUADRATIC, ADASGD, SIGNS, metrics=entries, **size)
    wanted = np.stack([results[name][:, -1] for name in entries], 1)
    np.testing.assert_allclose(models, wanted, atol=1e-5)


def arrays(state):
    leaves = (x for x in jax.tree.leaves(state) if not callable(x))
    is_key = lambda x: str(getattr(x, "dtype", "")).startswith("key")  # noqa: E731
    return [np.asarray(jax.random.key_data(x) if is_key(x) else x) for x in leaves]


@pytest.mark.slow
@pytest.mark.parametrize("name", ["nnx", "linen"])
def test_an_ensemble_of_a_loop_holds_the_states_of_python_loops(name):
    states = oa.ensemble(LOOPS[name], SGD, oa.oracles.epochs(8), runs=3, steps=4)
    *_, last = plain.of_loop(LOOPS[name], SGD, "epochs", data=DATA, run=2, steps=4)
    assert jax.tree.structure(states).num_leaves == len(arrays(last))
    for got, wanted in zip(arrays(states), arrays(last), strict=True):
        np.testing.assert_allclose(got[2], wanted, atol=1e-5)
    assert (states.tx if name == "linen" else states[1].tx) is SGD


@pytest.mark.slow
def test_an_ensemble_of_nnx_modules_predicts_under_vmap():
    def loss(model, batch):
        return loops.error(model(batch["x"]), batch)

    job = oa.Problem.from_nnx(loops.Tied, loss, DATA), ADAM, oa.oracles.epochs(8)
    models = oa.ensemble(*job, runs=4, steps=5)
    assert models.again is models.first
    wanted = oa.simulate(*job, runs=4, steps=5)["final_loss"][:, -1]
    np.testing.assert_allclose(nnx.vmap(lambda m: loss(m, DATA))(models), wanted, 1e-4)


def test_an_ensemble_too_large_for_the_memory_is_refused_at_once():
    wide = oa.problems.quadratic(np.ones(10**4), np.ones(10**4))
    with compilations() as seen, pytest.raises(ValueError, match=r"40,000\.0 GB"):
        oa.ensemble(wide, SGD, SIGNS, runs=10**9, steps=1)
    assert not seen


def test_steps_to_keeps_a_step_that_was_reached_before_the_run_diverged():
    rate = optax.sgd(lambda count: jnp.where(count < 30, 0.25, 1e9))
    metrics = {
        "time": oa.steps_to(lambda w: abs(w[0]), 0.75**16.5),
        "by loss": oa.steps_to("final_loss", 0.75**33 / 2),
        "rising": oa.steps_to(oa.higher_is_better(lambda w: -w[0]), -(0.75**16.5)),
        "seldom": oa.steps_to(lambda w: abs(w[0]), 0.75**16.5, every=5),
        "never": oa.steps_to(lambda w: abs(w[0]), 1e-9),
        "too late": oa.steps_to(lambda w: -jnp.isnan(w[0]).astype(float), -1),
    }
    job = oa.problems.quadratic([1.0], [1.0]), rate, EXACT
    size = {"runs": 2, "steps": 60, "record_at": [16, 17, 60]}
    results = oa.simulate(*job, metrics=metrics, **size)
    assert results.diverged.all()
    for name in ("time", "by loss", "rising"):
        assert results[name][1].tolist() == [np.inf, 17, 17]
    assert results["seldom"][1].tolist() == [np.inf, np.inf, 20]
    assert np.isposinf([results["never"], results["too late"]]).all()


@pytest.mark.slow
@pytest.mark.parametrize("every", [1, 3])
def test_steps_to_of_a_loop_is_that_of_a_python_loop(every):
    loop, time = LOOPS["no data"], oa.steps_to("final_loss", 0.3, every=every)
    got = oa.simulate(loop, SGD, EXACT, runs=6, steps=12, metrics=time)["steps_to"]
    for run in range(6):
        states = enumerate(plain.of_loop(loop, SGD, run=run, steps=12), 1)
        met = (t for t, s in states if t % every == 0 and loop.loss(s, None) <= 0.3)
        assert got[run, -1] == next(met, np.inf)
    assert len(set(got[:, -1])) > 1


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: oa.steps_to("max_gap", 1), "function must be"),
        (lambda: oa.steps_to(abs, np.nan), "target"),
        (lambda: oa.steps_to(abs, 1, every=0), "every"),
        (lambda: oa.steps_to(abs, 1), "must return a real scalar"),
        (lambda: oa.higher_is_better(["final_loss"]), "A metric must be"),
    ],
)
def test_bad_metrics_are_refused(make, message):
    with pytest.raises(ValueError, match=message):
        oa.simulate(QUADRATIC, SGD, EXACT, runs=1, steps=1, metrics=make())


@pytest.fixture(scope="module")
def both():
    optimizers = {"fast": optax.sgd(0.5), "slow": optax.sgd(1e-7)}
    return oa.compare(CLIFF, optimizers, EXACT, runs=1000, steps=20, metrics=ACCURACY)


def test_a_run_that_diverged_has_the_worst_accuracy(both):
    starts = np.array([jax.random.uniform(plain.start_key(0, i)) for i in range(1000)])
    fine = np.mean(starts >= 0.39)
    assert abs(fine - 0.61) < 0.03
    assert both["fast"].exceedance("accuracy", 0.99).value[-1] == fine
    assert both["fast"].quantile("accuracy", 0.1).value[-1] == -np.inf
    assert both.wins("fast", "slow", "accuracy").value[-1] == fine


def test_a_nan_is_the_worst_value_of_each_column():
    pair = oa.higher_is_better(lambda w: {"a": jnp.nan, "b": 1.0})
    metrics = {"up": pair, "down": lambda w: jnp.nan}
    results = oa.simulate(QUADRATIC, SGD, EXACT, runs=1, steps=1, metrics=metrics)
    assert [results[name][0, 0] for name in results] == [-np.inf, 1, np.inf]
    assert results.higher_is_better == ("up/a", "up/b")


def test_tables_plots_and_files_take_the_lower_tail(both, tmp_path, capsys):
    both.save(tmp_path / "both.npz")
    loaded = oa.Comparison.load(tmp_path / "both.npz")
    assert loaded["slow"].higher_is_better == ("accuracy",)
    for outcome in (loaded, loaded["fast"]):
        assert "1% quantile" in str(outcome)
        assert "99%" not in str(outcome)

    assert main(["report", str(tmp_path / "both.npz"), "--json"]) == 0
    described = json.loads(capsys.readouterr().out)
    (pair,) = described["pairs"]["accuracy"]
    assert (pair["wins_more_often"], pair["has_better_tail"]) == ("fast", "slow")
    metric = described["optimizers"]["fast"]["metrics"]["accuracy"]
    assert metric["quantile"]["value"][-1] == "-Infinity"

    for plot in (oa.report.plot_tail, oa.report.plot_quantiles):
        ax = plot(loaded, "accuracy", ax=Figure().subplots())
        assert {line.get_marker() for line in ax.lines} & {"v", "^"} == {"v"}


def test_a_sweep_shows_the_lower_tail():
    grid, size = {"learning_rate": [1e-7, 0.5]}, {"runs": 50, "steps": 20}
    swept = oa.sweep(CLIFF, optax.sgd, EXACT, grid, metrics=ACCURACY, **size)
    assert "10% quantile" in str(swept)
    ax = oa.report.plot_sweep(swept, "accuracy", ax=Figure().subplots())
    (tail,) = (x for x in ax.lines if x.get_linestyle() == ":" and len(x.get_xdata()))
    assert tail.get_ydata()[0] == swept[0].quantile("accuracy", 0.1).value[-1]


def test_a_checkpoint_of_the_other_direction_is_refused(tmp_path):
    size = {"runs": 2, "steps": 2, "checkpoint": tmp_path / "job.npz"}
    oa.simulate(QUADRATIC, SGD, EXACT, metrics="final_loss", **size)
    turned = oa.higher_is_better("final_loss")
    with pytest.raises(ValueError, match="higher_is_better"):
        oa.simulate(QUADRATIC, SGD, EXACT, metrics=turned, **size)


@pytest.mark.slow
def test_rare_tail_goes_down_for_a_metric_that_should_be_high(tmp_path):
    job = oa.problems.quadratic([1.0], [0.0]), optax.sgd(1.0)
    last = oa.higher_is_better(lambda w: 10 + w[0])
    found = oa.rare_tail(*job, oa.oracles.gaussian(2**0.5), last, steps=1, delta=1e-6)
    found.save(tmp_path / "tail.npz")
    tail = oa.Tail.load(tmp_path / "tail.npz")
    # Student's intervals over 16 populations are approximate.
    _, lower, upper = tail.quantile(1e-6, confidence=0.9999)
    assert lower <= 10 + stats.norm.ppf(1e-6) <= upper < lower + 1
    _, lower, upper = tail.exceedance(6, confidence=0.9999)
    assert lower <= stats.norm.cdf(-4) <= upper < 1e-4
    assert "(1 - delta)" not in str(tail)


@pytest.mark.parametrize("start", [1e9, 0.0])
def test_the_step_size_does_not_need_the_iterates_to_move(start):
    # At 1e9 a step is lost to rounding. At 0 the gradient is zero.
    problem = oa.Problem(lambda w: jnp.where(w == 0, 0, 2 * w), start)
    size = {"runs": 1, "steps": 3, "record_at": 3, "metrics": "step_size"}
    alone = oa.simulate(problem, oa.adasgd(1.0, gamma=2), oa.oracles.exact(), **size)
    assert alone["step_size"].item() == pytest.approx(1 / 4 if start else 1 / 2)
    if start:
        sgd = oa.simulate(problem, optax.sgd(0.1), oa.oracles.exact(), **size)
        assert sgd["step_size"].item() == pytest.approx(0.1)


def test_a_zero_gradient_leaves_the_step_size_of_the_step_before():
    problem = oa.Problem(jax.nn.relu, 0.75)
    size = {"runs": 1, "steps": 4, "record_at": 4, "metrics": "step_size"}
    results = oa.simulate(problem, optax.sgd(0.5), oa.oracles.exact(), **size)
    assert results["step_size"].item() == 0.5
