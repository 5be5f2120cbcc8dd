"""The logs of a step with `has_aux=True`, against their means in NumPy."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from matplotlib.figure import Figure
from scipy import stats

import optax_adasgd as oa
from tests import plain
from tests.helpers import assert_same_results

pytestmark = pytest.mark.usefixtures("_compiling_quickly")

EXACT, SGD, INF = oa.oracles.exact(), optax.sgd(0.1), np.inf


def init(key, optimizer):
    w = 3 + jax.random.normal(key)
    return w, optimizer.init(w)


def step(state, optimizer, batch, key):
    (w, opt_state), noise = state, jax.random.normal(key)
    updates, opt_state = optimizer.update(w + noise, opt_state)
    logs = {"loss": w**2, "return": jnp.where(noise > 0, -w, jnp.nan), "up": noise > 0}
    return (w + updates, opt_state), logs


LOOP = oa.Loop(init, step, loss=lambda state, _: state[0] ** 2, has_aux=True)


def by_hand(optimizer, run, steps):
    """Each log at each step."""
    logs = {}
    list(plain.of_loop(LOOP, optimizer, logs=logs, run=run, steps=steps))
    return {name: np.array(values) for name, values in logs.items()}


def logging(make_logs, **options):
    """A loop whose step t logs `make_logs(t)`."""

    def count(t, *_):
        return t + 1, make_logs(t + 1)

    return oa.Loop(lambda *_: jnp.int32(0), count, has_aux=True, **options)


def test_each_log_is_a_default_metric_with_its_mean_since_the_horizon_before():
    results = oa.simulate(LOOP, SGD, EXACT, runs=40, steps=20)
    assert results.metrics == ("final_loss", "loss", "return", "up")
    assert np.isinf(results["return"]).any()
    assert not results.diverged.any()
    for run in (0, 39):
        for name, values in by_hand(SGD, run, 20).items():
            wanted = plain.window_means(values, results.steps)
            np.testing.assert_allclose(results[name][run], wanted, 1e-5, 1e-6)


def test_a_log_can_be_chosen_renamed_and_given_a_direction():
    metrics = [oa.higher_is_better("return"), {"cost": "loss"}]
    results = oa.simulate(LOOP, SGD, EXACT, runs=8, steps=5, metrics=metrics)
    assert (results.metrics, results.higher_is_better) == (
        ("return", "cost"),
        ("return",),
    )
    assert (results["return"] == -INF).any()
    for run in range(8):
        wanted = plain.window_means(by_hand(SGD, run, 5)["return"], results.steps, -INF)
        np.testing.assert_allclose(results["return"][run], wanted, 1e-5)


def test_one_scalar_is_named_loss():
    results = oa.simulate(logging(lambda t: t), SGD, EXACT, runs=1, steps=5)
    assert {name: results[name].tolist() for name in results} == {"loss": [[1, 2, 4]]}


def test_an_infinite_log_stays_in_its_window_and_is_no_divergence():
    loop = logging(lambda t: jnp.where(t == 3, -INF, 1))
    results = oa.simulate(loop, SGD, EXACT, runs=1, steps=10)
    assert results["loss"].tolist() == [[1, 1, -INF, 1]]
    assert not results.diverged.any()


@pytest.mark.slow
def test_a_long_window_of_half_precision_logs_keeps_its_precision():
    loop, steps = logging(lambda t: jnp.float16(0.1)), 2 * 10**6
    results = oa.simulate(loop, SGD, EXACT, runs=1, steps=steps, record_at=steps)
    assert results["loss"].item() == pytest.approx(float(np.float16(0.1)), rel=1e-6)


def test_a_sweep_and_a_comparison_give_each_point_its_own_logs():
    rates, size = [0.01, 0.1, 0.3], {"runs": 3, "steps": 400, "record_at": [3, 9, 400]}
    swept = oa.sweep(LOOP, optax.sgd, EXACT, {"learning_rate": rates}, **size)
    both = oa.compare(LOOP, {str(x): optax.sgd(x) for x in rates}, EXACT, **size)
    for rate, results in zip(rates, swept, strict=True):
        wanted = plain.window_means(by_hand(optax.sgd(rate), 2, 9)["loss"], [3, 9])
        np.testing.assert_allclose(results["loss"][2, :2], wanted, 1e-5)
        assert_same_results(both[str(rate)], results)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The best point is at an edge")
def test_tune_judges_a_log_by_the_last_window_of_the_results():
    def best(record_at):
        grid, size = {"learning_rate": [0.05, 0.4]}, {"runs": 64, "steps": 100}
        tuned = oa.tune(
            LOOP, optax.sgd, EXACT, grid, "loss", record_at=record_at, **size
        )
        first = 1 if record_at == [100] else 81
        assert f"loss averaged over steps {first} to 100" in str(tuned)
        return tuned.point["learning_rate"]

    # The large rate leaves the start sooner, and the small one ends with less noise.
    assert (best([100]), best([80, 100])) == (0.4, 0.05)


@pytest.mark.slow
def test_titles_and_axes_say_that_a_log_is_a_mean(tmp_path):
    metrics = ["final_loss", {"logged": "loss", "time": oa.steps_to("loss", 99)}]
    size = {"runs": 3, "steps": 9, "metrics": metrics}
    rivals = {"slow": SGD, "fast": optax.sgd(0.3)}
    oa.compare(LOOP, rivals, EXACT, record_at=[4, 9], **size).save(tmp_path / "x.npz")
    both = oa.Comparison.load(tmp_path / "x.npz")
    assert both["slow"].settings["logs"] == ["logged"]
    assert "logged averaged over steps 5 to 9, best" in str(both)
    assert "final_loss after 9 steps, best" in str(both)
    label = "logged (mean between horizons)"
    assert label in str(both["slow"])
    for shown in (both["slow"], oa.check_claim(both["slow"], "logged", 1, delta=0.1)):
        assert ["5", "9"] in [line.split()[:2] for line in str(shown).splitlines()]
    for plot in (oa.report.plot_quantiles, oa.report.plot_tail):
        assert label in plot(both, "logged", ax=Figure().subplots()).get_ylabel()
    grid = {"learning_rate": [0.1, 0.3]}
    for record_at, title in ((9, "averaged over steps 1 to 9"), ([8, 9], "at step 9")):
        swept = oa.sweep(LOOP, optax.sgd, EXACT, grid, record_at=record_at, **size)
        assert f"logged {title}, from" in str(swept)


@pytest.mark.slow
def test_a_checkpoint_with_logs_extends(tmp_path):
    job, path = (LOOP, SGD, EXACT), tmp_path / "job.npz"
    oa.simulate(*job, runs=3, steps=9, checkpoint=path)
    extended = oa.simulate(*job, runs=7, steps=9, checkpoint=path)
    assert_same_results(extended, oa.simulate(*job, runs=7, steps=9))


@pytest.mark.slow
def test_replay_ensemble_steps_to_and_metric_objects_meet_the_logs():
    class Largest:
        def init(self, loop, state):
            return 0.0

        def update(self, largest, loop, step):
            return jnp.maximum(largest, step.logs["loss"])

        def value(self, largest, loop, state, steps):
            return largest

    job, wanted = (LOOP, SGD, EXACT), by_hand(SGD, 1, 12)["loss"]
    run = oa.replay(*job, run=1, steps=12)
    np.testing.assert_allclose(run.logs["loss"], wanted, 1e-5)
    last = oa.ensemble(*job, runs=2, steps=11)[0][1]
    np.testing.assert_allclose(last**2, wanted[-1], 1e-5)

    metrics = [Largest(), oa.steps_to("loss", np.median(wanted))]
    results = oa.simulate(*job, runs=2, steps=12, metrics=metrics)
    np.testing.assert_allclose(results["Largest"][1, -1], wanted.max(), 1e-5)
    assert results["steps_to"][1, -1] == np.argmax(wanted <= np.median(wanted)) + 1
    assert oa.report.plot_replay(run, results, axes=[Figure().subplots()])[0].lines


@pytest.mark.slow
def test_rare_tail_takes_a_logs_mean_over_all_steps():
    def draw(state, optimizer, batch, key):
        return state, jax.random.normal(key)

    loop = oa.Loop(lambda *_: jnp.zeros(()), draw, has_aux=True)
    tail = oa.rare_tail(loop, SGD, EXACT, "loss", steps=16, delta=1e-5)
    _, lower, upper = tail.quantile(1e-5, confidence=0.9999)
    assert lower <= stats.norm.isf(1e-5) / 4 <= upper < lower + 0.25


def loss(state):
    return 0.0


@pytest.mark.parametrize(
    ("logs", "metrics", "message"),
    [
        (jnp.ones(2), None, r"one real scalar or a dict.*shape \(2,\)"),
        (None, None, "one real scalar or a dict of them, got None"),
        ((1.0, 2.0), None, "got a tuple"),
        ({"a": jnp.ones(1)}, None, "The log 'a' must be a real scalar"),
        ({"a": {"b": 1.0}}, None, "The log 'a' must be a real scalar, got a dict"),
        ({"a": "text"}, None, "The log 'a' must be a real scalar, got a str"),
        ({"a": 1j}, None, "The log 'a' must be a real scalar"),
        ({1: 1.0}, None, "names of logs must be strings"),
        ({}, None, "nothing to measure"),
        ({"final_loss": 1.0}, None, "name of the built-in metric"),
        (1.0, [loss], "log 'loss' has the name of another metric"),
        ({"a": 1.0}, "b", r"no log 'b', only \['a'\]"),
        ({"a": 1.0}, oa.steps_to("b", 0), r"no log 'b', only \['a'\]"),
    ],
)
def test_bad_logs_are_refused(logs, metrics, message):
    with pytest.raises(ValueError, match=message) as caught:
        oa.simulate(
            logging(lambda t: logs), SGD, EXACT, runs=1, steps=1, metrics=metrics
        )
    assert len(str(caught.value)) < 200


def test_has_aux_must_match_the_step():
    def without_logs(*args):  # Its state is a pair too.
        return step(*args)[0]

    for loop, message in (
        (oa.Loop(init, step), r"pass Loop\(..., has_aux=True\)"),
        (oa.Loop(init, without_logs, has_aux=True), r"must return the pair"),
    ):
        with pytest.raises(ValueError, match=message):
            oa.ensemble(loop, SGD, EXACT, runs=1, steps=1)


def clock():
    """Its log is the share of its steps that it has taken."""

    def make(batch_size):
        def step(t, optimizer, batch, key):
            return t + 1, {"share": (t + 1) / (3200 // batch_size)}

        return oa.Loop(
            lambda *_: jnp.zeros(()), step, loss=lambda t, _: t, has_aux=True
        )

    return make, None, EXACT, {"batch_size": [15, 16]}


def test_points_with_other_steps_average_their_logs_over_like_windows():
    swept = oa.sweep(*clock(), runs=1, steps=lambda batch_size: 3200 // batch_size)
    logs = swept.summary().query("metric == 'share'")
    assert logs[["first_step", "step"]].to_numpy().tolist() == [[108, 213], [101, 200]]
    np.testing.assert_allclose(logs["mean"], 0.754, atol=0.002)
    assert swept.summary().query("metric != 'share'")["first_step"].isna().all()
    rows = swept.to_frame().query("metric == 'share' and batch_size == 16")
    assert rows["first_step"].tolist() == [1, 3, 5, 11, 21, 41, 101]
    assert ["15", "108", "213"] in [x.split()[:3] for x in str(swept).splitlines()]


@pytest.mark.filterwarnings("ignore:The best point is at an edge")
def test_a_tuning_reports_the_steps_that_it_chose_by(tmp_path):
    size = {"steps": lambda batch_size: 3200 // batch_size, "record_at": [5]}
    oa.tune(*clock(), "share", runs=1, **size).save(tmp_path / "tuned")
    tuned = oa.Tuned.load(tmp_path / "tuned")
    assert tuned.results.steps.tolist() == [5, 213]
    steps = tuned.summary()[["first_step", "step"]].to_numpy().tolist()
    assert steps == [[6, 213], [6, 200]]
    assert ["16", "6", "200"] in [x.split()[:3] for x in str(tuned).splitlines()]
