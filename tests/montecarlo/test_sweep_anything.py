"""Sweeps and tunings in which the problem, the oracle and the steps vary too."""

import functools
import gc
import itertools
import json
import types
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pandas as pd
import pytest
from matplotlib.figure import Figure

import optax_adasgd as oa
from optax_adasgd import _engine, cli
from tests.helpers import (
    ADASGD,
    QUADRATIC,
    SIGNS,
    assert_same_results,
    compilations,
    regression_data,
)

pytestmark = [
    pytest.mark.usefixtures("_compiling_quickly"),
    pytest.mark.filterwarnings("ignore:The best point is at an edge"),
]

X, Y = regression_data()
GRID = {"learning_rate": [0.1, 1.0], "width": [2, 3], "batch_size": [4, 8]}
SIZE = {"runs": 5, "steps": 10, "metrics": "final_loss"}


def network(width, data=(X, Y)):
    def loss(w, batch):
        return jnp.mean((jnp.tanh(batch[0] @ w).sum(1) - batch[1]) ** 2)

    shape = data[0].shape[1], width
    return oa.Problem.from_data(loss, lambda key: jax.random.normal(key, shape), data)


def budget(batch_size):
    return 48 // batch_size


def counted(function, calls):
    @functools.wraps(function)
    def wrapper(**names):
        calls.append(names)
        return function(**names)

    return wrapper


@pytest.fixture(scope="module")
def study(tmp_path_factory):
    found = types.SimpleNamespace(problems=[], oracles=[], shares=[])
    found.folder = tmp_path_factory.mktemp("study")
    found.swept = oa.sweep(
        counted(network, found.problems),
        oa.adasgd,
        counted(oa.oracles.minibatch, found.oracles),
        GRID,
        **SIZE | {"steps": budget},
        checkpoint=found.folder,
        progress=found.shares.append,
    )
    return found


def test_each_point_equals_its_own_simulate(study):
    problems = functools.cache(network)
    for point, results in zip(study.swept.points, study.swept, strict=True):
        rate, width, size = point.values()
        job = problems(width), oa.adasgd(rate), oa.oracles.minibatch(size)
        horizons = {4: [1, 2, 3, 6], 8: [1, 2, 3]}[size]
        wanted = oa.simulate(*job, **SIZE | {"steps": budget(size)}, record_at=horizons)
        assert_same_results(results, wanted)


def test_a_problem_is_made_once_and_an_oracle_once_for_each_problem(study):
    assert study.problems == [{"width": 2}, {"width": 3}]
    assert study.oracles == [{"batch_size": 4}, {"batch_size": 8}] * 2
    assert (study.shares == sorted(study.shares), study.shares[-1]) == (True, 1)


def test_a_reordered_grid_finds_its_checkpoints(study, monkeypatch):
    monkeypatch.delattr(_engine, "run_all")
    grid = {name: values[::-1] for name, values in GRID.items()}
    job = network, oa.adasgd, oa.oracles.minibatch, grid
    again = oa.sweep(*job, **SIZE | {"steps": budget}, checkpoint=study.folder)
    assert_same_results(again[0], study.swept[-1], rtol=0)


@pytest.mark.slow
def test_points_that_differ_in_their_steps_alone_keep_their_files(tmp_path):
    def sweep(steps):
        size = SIZE | {"steps": lambda steps: steps, "checkpoint": tmp_path}
        return oa.sweep(QUADRATIC, ADASGD, SIGNS, {"steps": steps}, **size)

    first, second = sweep([3, 7]), sweep([7, 9, 3])
    assert [each.steps[-1] for each in second] == [7, 9, 3]
    assert_same_results(second[2], first[0], rtol=0)


def test_a_sweep_has_a_table_frames_and_a_file(study, tmp_path, capsys):
    swept = study.swept
    summary = swept.summary()
    assert list(summary)[:4] == [*GRID, "metric"]
    means = [each["final_loss"][:, -1].mean() for each in swept]
    np.testing.assert_allclose(summary["mean"], means, 1e-6)
    assert swept.to_frame().groupby("batch_size")["step"].max().tolist() == [12, 6]
    assert "after the last step" in str(swept)
    assert "inf" not in str(swept)

    swept.save(tmp_path / "sweep.npz")
    loaded = oa.Sweep.load(tmp_path / "sweep.npz")
    assert (loaded.points, str(loaded)) == (swept.points, str(swept))
    assert cli.main(["report", str(tmp_path / "sweep.npz"), "--json"]) == 0
    assert json.loads(capsys.readouterr().out)["points"] == list(swept.points)
    with pytest.raises(ValueError, match=r"Sweep\.load"):
        oa.Tuned.load(tmp_path / "sweep.npz")


def test_any_name_may_be_on_the_axis_with_a_line_for_another(study):
    ax = oa.report.plot_sweep(
        study.swept, "final_loss", over="batch_size", by="width", ax=Figure().subplots()
    )
    (line,) = (line for line in ax.lines if line.get_label() == "width = 3")
    best = study.swept.summary().query("width == 3").groupby("batch_size")["mean"].min()
    np.testing.assert_allclose(line.get_xydata(), best.reset_index())
    assert ax.get_title().endswith("best learning rate")


@pytest.mark.slow
def test_a_fixed_optimizer_meets_each_noise_and_dimension():
    def quadratic(dimension):
        return oa.problems.quadratic(np.ones(dimension), np.zeros(dimension))

    grid = {"sigma0": [0.1, 1.0], "dimension": [1, 4]}
    swept = oa.sweep(quadratic, optax.sgd(1.0), oa.oracles.sphere, grid, **SIZE)
    # Each step lands on minus the noise, whose length is sigma0.
    np.testing.assert_allclose(swept.summary()["mean"], [0.005, 0.005, 0.5, 0.5], 1e-5)
    assert swept[1].settings["problem"]["dimension"] == 4


def test_kwargs_get_the_names_that_no_other_function_lists():
    seen = []

    def make(**names):
        seen.append(set(names))
        return optax.sgd(names["rate"])

    grid = {"rate": [0.1], "sigma0": [1.0, 2.0]}
    oa.sweep(QUADRATIC, make, oa.oracles.signs, grid, **SIZE)
    assert all(names == {"rate"} for names in seen)


def test_a_wrapper_gets_names_that_its_wrapped_function_lacks():
    @functools.wraps(optax.sgd)
    def scaled(learning_rate, factor):
        return optax.sgd(learning_rate * factor)

    grid = [{"learning_rate": 0.1, "factor": 2}]
    (found,) = oa.sweep(QUADRATIC, scaled, SIGNS, grid, **SIZE)
    assert_same_results(found, oa.simulate(QUADRATIC, optax.sgd(0.2), SIGNS, **SIZE))


def with_config(config):
    def make(l2):
        config.l2 = l2
        return oa.Problem(lambda w: (w - 1) ** 2 + config.l2 * w**2, 0.0)

    return make


@pytest.mark.slow
def test_a_problems_factory_may_set_what_its_loss_reads():
    job = with_config(types.SimpleNamespace()), optax.sgd, oa.oracles.exact()
    grid = {"learning_rate": [0.1, 0.2], "l2": [1, 3]}
    swept = oa.sweep(*job, grid, runs=1, steps=60, metrics={"w": lambda w: w})
    np.testing.assert_allclose(swept.summary()["mean"], [0.5, 0.25] * 2, 1e-5)
    grid["learning_rate"] = [0.1]
    tuned = oa.tune(*job, grid, "final_loss", runs=1, steps=60, metrics={"w": jnp.abs})
    assert tuned.results["w"][0, -1] == pytest.approx(0.5)


PRODUCT = {"center": [1.0, 2.0], "batch_size": [2, 4]}
# Each point has a new problem, and the third needs the first one's oracle again.
LISTED = [
    {"center": center, "batch_size": size}
    for center, size in [(1.0, 2), (2.0, 4), (3.0, 2)]
]


@pytest.mark.slow
@pytest.mark.parametrize("grid", [PRODUCT, LISTED], ids=["product", "list"])
def test_an_oracles_factory_may_set_what_each_problems_loss_reads(grid):
    config = types.SimpleNamespace(batch_size=1)

    def problem(center):
        def loss(w, batch):
            return jnp.mean((w - center * batch / config.batch_size) ** 2)

        return oa.Problem.from_data(loss, 0.0, np.ones(8))

    def oracle(batch_size):
        config.batch_size = batch_size
        return oa.oracles.minibatch(batch_size)

    # One step of this size lands on the minimizer, center / batch_size.
    size = {"runs": 1, "steps": 1, "metrics": {"w": lambda w: w}}
    swept = oa.sweep(problem, optax.sgd(0.5), oracle, grid, **size)
    expected = [point["center"] / point["batch_size"] for point in swept.points]
    np.testing.assert_allclose(swept.summary()["mean"], expected, 1e-6)


@pytest.mark.slow
def test_tune_gives_the_winner_what_each_of_its_functions_has_set():
    config = types.SimpleNamespace()

    def problem(left):
        config.left = left
        return oa.Problem(lambda w: config.left + config.right + config.end + w, 0.0)

    def oracle(right):
        config.right = right
        return oa.oracles.exact()

    def steps(end):
        config.end = end
        return 1

    config.right = config.end = 0
    grid = {"left": [100, 200], "right": [10, 20], "end": [1, 2]}
    job = problem, optax.sgd(0.0), oracle, grid, "final_loss"
    tuned = oa.tune(*job, runs=1, steps=steps, metrics={"w": lambda w: w})
    assert tuned.results["final_loss"][0, -1] == 111
    assert tuned.problem.loss(0.0) == 111


@pytest.mark.slow
def test_the_winners_further_metrics_read_what_its_problems_function_has_set():
    config = types.SimpleNamespace()
    shifts = iter(range(100))

    def problem(offset):
        config.offset = offset
        shift = next(shifts)
        return oa.Problem(lambda w: offset + shift + w, 0.0)

    job = problem, optax.sgd(0.0), oa.oracles.exact(), {"offset": [10, 20, 30]}
    metrics = {"offset": lambda w: config.offset + w}
    tuned = oa.tune(*job, "final_loss", runs=1, steps=1, metrics=metrics)
    assert tuned.results["offset"][0, -1] == 10
    assert tuned.results["final_loss"][0, -1] == 10  # It keeps its first problem.


@pytest.mark.slow
@pytest.mark.parametrize("argument", ["steps", "record_at"])
@pytest.mark.parametrize("reader", ["loss", "optimizer"])
def test_a_function_for_the_horizons_may_set_what_the_job_reads(argument, reader):
    config = types.SimpleNamespace(horizon=1)

    def horizon(length):
        config.horizon = length
        return length

    if reader == "loss":
        job = oa.Problem(lambda w: -w / config.horizon, 0.0), optax.sgd
    else:
        job = (
            oa.Problem(lambda w: -w, 0.0),
            lambda learning_rate: optax.sgd(learning_rate / config.horizon),
        )
    grid = {"learning_rate": [1.0, 3.0], "length": [2, 4]}
    size = {"runs": 1, "steps": 4, "metrics": {"w": lambda w: w}, argument: horizon}
    swept = oa.sweep(*job, oa.oracles.exact(), grid, **size)
    # Each step adds learning_rate / length.
    for point, results in zip(swept.points, swept, strict=True):
        index = results.steps.tolist().index(point["length"])
        assert results["w"][0, index] == pytest.approx(point["learning_rate"])


@pytest.mark.slow
def test_equal_data_are_stored_once():
    data = regression_data(20_000, 50)
    problems = []

    def make(width):
        problems.append(network(width, data))
        return problems[-1]

    def copies():
        gc.collect()
        return sum(array.shape == data[0].shape for array in jax.live_arrays())

    seen, job = [], (make, ADASGD, oa.oracles.minibatch(4), {"width": range(1, 6)})
    oa.sweep(*job, **SIZE, progress=lambda share: share == 1 and seen.append(copies()))
    assert 1 <= max(seen) <= 2  # A placed constant is a second handle on the first.
    on_host = {id(oa.problems.rows_of(each).data._tree[0]) for each in problems}
    assert len(on_host) == 1


@pytest.mark.parametrize("verb", [oa.sweep, oa.tune])
def test_a_name_that_nothing_depends_on_gets_one_warning(verb):
    grid = {"learning_rate": [0.001, 0.1, 9.0], "batch_size": [8, 32]}
    job = QUADRATIC, lambda learning_rate, **_: optax.sgd(learning_rate), SIGNS, grid
    with pytest.warns(UserWarning, match="Nothing depends on batch_size") as caught:
        verb(*job, *["final_loss"] * (verb is oa.tune), runs=5, steps=10)
    assert len(caught) == 1


def test_a_tie_is_named_and_is_no_edge():
    def clipped(limit):
        return optax.chain(optax.clip(limit), optax.sgd(0.1))

    grid = {"limit": [1e4, 1e3, 1e-3]}
    with pytest.warns(UserWarning, match="limit=10000, ties exactly with limit=1000"):
        tuned = oa.tune(QUADRATIC, clipped, SIGNS, grid, "final_loss", runs=5, steps=10)
    assert (tuned.ties, tuned.edges) == (({"limit": 1e3},), {})
    assert "Extend" not in str(tuned)


@pytest.fixture(scope="module")
def tuned():
    """The first coordinate is best at the middle rate; the second at the highest."""
    return oa.tune(
        lambda curvature: oa.problems.quadratic([curvature, 0.01], [1, 1]),
        optax.sgd,
        oa.oracles.signs,
        {"learning_rate": [0.01, 0.5, 1.9], "curvature": [1.0], "sigma0": [0.1, 1.0]},
        {"validation": lambda w: w[0] ** 2},
        metrics=[{"test": lambda w: w[1] ** 2}, "final_loss"],
        statistic="mean",
        runs=10,
        steps=20,
    )


@pytest.mark.slow
def test_a_tuning_chooses_by_one_metric_and_reports_the_others(tuned):
    assert tuned.point == {"learning_rate": 0.5, "curvature": 1.0, "sigma0": 0.1}
    assert tuned.results.metrics == ("validation", "test", "final_loss")
    job = tuned.problem, tuned.optimizer, tuned.oracle
    wanted = oa.simulate(*job, runs=10, steps=20, metrics="final_loss")
    np.testing.assert_allclose(tuned.results["final_loss"], wanted["final_loss"], 1e-5)
    summary = tuned.summary()
    assert summary["runs"].tolist() == tuned.runs.tolist()
    assert sorted(tuned.runs) == [5, 5, 5, 10, 10, 10]
    np.testing.assert_allclose(summary["mean"], tuned.scores.value)
    assert summary["best"].idxmax() == summary["mean"].idxmin()


def test_the_mean_and_the_quantile_choose_differently():
    def risky(chance):
        def init(key, optimizer):
            return jnp.where(jax.random.bernoulli(key, chance), 100.0, 1 - chance)

        return oa.Loop(init, lambda state, *_: state, loss=lambda state, _: state)

    job = risky, None, oa.oracles.exact(), {"chance": [1e-9, 0.2]}, "final_loss"
    by_mean = oa.tune(*job, runs=1600, steps=1, statistic="mean")
    by_median = oa.tune(*job, runs=1600, steps=1, q=0.5)
    assert (by_mean.point, by_median.point) == ({"chance": 1e-9}, {"chance": 0.2})


def test_a_tuning_has_a_file_and_a_page(tuned, tmp_path, capsys):
    tuned.save(tmp_path / "t.npz")
    loaded = oa.Tuned.load(tmp_path / "t.npz")
    assert (loaded.point, loaded.optimizer, loaded.problem) == (tuned.point, None, None)
    pd.testing.assert_frame_equal(loaded.summary(), tuned.summary())
    assert cli.main(["report", str(tmp_path / "t.npz")]) == 0
    assert capsys.readouterr().out == f"{tuned}\n"
    assert cli.main(["report", str(tmp_path / "t.npz"), "--json"]) == 0
    assert json.loads(capsys.readouterr().out)["point"] == tuned.point


def test_a_tuning_with_more_runs_uses_those_that_are_stored(tmp_path, monkeypatch):
    made, run_all = [], _engine.run_all

    def noted(jobs, *more, **options):
        for job in jobs:
            key = job.settings["seed"], job.settings["point"]["learning_rate"]
            made.extend((*key, run) for run in job.remaining)
        return run_all(jobs, *more, **options)

    def tune(runs, **options):
        grid = {"learning_rate": np.geomspace(0.003, 1, 6)}
        job = QUADRATIC, optax.sgd, SIGNS, grid, "final_loss"
        return oa.tune(*job, runs=runs, steps=20, **options)

    fresh = tune(500)
    monkeypatch.setattr(_engine, "run_all", noted)
    tune(400, checkpoint=tmp_path)
    resumed = tune(500, checkpoint=tmp_path)
    assert len(made) == len(set(made))
    np.testing.assert_allclose(resumed.scores, fresh.scores, 1e-5)
    assert_same_results(resumed.results, fresh.results)


RATES = {"learning_rate": [0.1, 0.2]}
SWEEP = {"problem": QUADRATIC, "make_optimizer": optax.adam, "oracle": SIGNS}


@pytest.mark.parametrize(
    "verb", [oa.sweep, functools.partial(oa.tune, metric="max_gap")]
)
@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"grid": RATES | {"widht": [8]}}, "widht=8: no function takes 'widht'"),
        ({"make_optimizer": ADASGD}, "rate=0.1: no function takes .* all fixed"),
        ({"problem": network}, "rate=0.1: problem needs the argument 'width'"),
        (
            {"grid": [{"learning_rate": 1}, {"b1": 0.5}]},
            "b1=0.5: make_optimizer needs the argument 'learning_rate'",
        ),
        ({"problem": lambda: jnp.sum}, "rate=0.1: problem must be a Problem"),
        ({"oracle": lambda learning_rate: 8}, "rate=0.1: oracle must be an oracle"),
        ({"steps": lambda learning_rate: 1 / 3}, "rate=0.1: steps must be a whole"),
        (
            {"problem": lambda: network(2), "make_optimizer": lambda learning_rate: 3},
            "rate=0.1: The result of make_optimizer must be an Optax",
        ),
        (
            {"grid": {"learning_rate": [0.1, "1e-3"]}},
            "rate=1e-3: learning_rate is the text '1e-3'",
        ),
        ({"grid": list(range(10**5))}, "grid must be a dict"),
        ({"grid": dict.fromkeys("abc", range(1000))}, "at most 1,000,000 points"),
        ({"grid": {"learning_rate": itertools.count()}}, "at most 1,000,000 points"),
        (
            {"grid": {"learning_rate": range(10**6)}, "runs": 10**8},
            "Reduce runs or grid",
        ),
        (
            {
                "make_optimizer": lambda sigma1=0: ADASGD,
                "oracle": oa.oracles.signs,
                "grid": {"sigma0": [1], "sigma1": [1]},
            },
            "make_optimizer and oracle each take 'sigma1'.*functools.partial",
        ),
        ({"steps": 10**9, "record_at": range(1, 10**9)}, "horizons of record_at"),
    ],
)
def test_bad_input_gets_a_short_error_before_compiling(verb, changes, message):
    with compilations() as seen, pytest.raises(ValueError, match=message) as caught:
        verb(**SWEEP | {"grid": RATES, "runs": 4, "steps": 4} | changes)
    assert not seen
    assert len(str(caught.value)) < 500


def test_too_many_populations_are_refused():
    job = QUADRATIC, ADASGD, SIGNS, "final_loss"
    with pytest.raises(ValueError, match="Reduce plain_runs, populations"):
        oa.rare_tail(*job, steps=2, delta=1e-6, populations=1e12)


def test_a_float32_grid_is_found_and_a_miss_is_short():
    grid = {"learning_rate": np.float32(np.arange(1, 61) / 100)}
    swept = oa.sweep(QUADRATIC, optax.sgd, SIGNS, grid, **SIZE)
    assert swept.at(learning_rate=0.3) is swept[29]
    assert "\n0.3 " in str(swept)
    with pytest.raises(ValueError, match="and 57 more") as caught:
        swept.at(learning_rate=0.301)
    assert len(str(caught.value)) < 300


def test_a_grid_of_a_rate_and_a_schedule_is_written_as_parquet(tmp_path):
    grid = {"learning_rate": [0.1, optax.linear_schedule(0.1, 0, 10)]}
    swept = oa.sweep(QUADRATIC, optax.sgd, SIGNS, grid, **SIZE)
    for frame in (swept.to_frame(), swept.summary()):
        frame.to_parquet(tmp_path / "frame.parquet")
        read = pd.read_parquet(tmp_path / "frame.parquet")
        assert set(read["learning_rate"]) == {"0.1", "schedule"}


def test_results_of_400_gb_are_refused_before_a_point_is_traced(monkeypatch):
    monkeypatch.delattr(_engine, "trace_grid")
    monkeypatch.setattr(_engine._devices, "memory", lambda: 64e9)
    grid = {"learning_rate": np.linspace(0.1, 1, 10**5)}
    size = {"runs": 100, "steps": 10**4, "record_at": range(1, 10**4)}
    with pytest.raises(ValueError, match=r"400\.0 GB"):
        oa.sweep(QUADRATIC, optax.sgd, SIGNS, grid, **size, metrics="final_loss")


def smoothed(eps):
    return oa.Problem(lambda w: (w - eps) ** 2, 1.0)


def test_a_task_s_eps_does_not_reach_adam():
    grid, exact = {"learning_rate": [0.01], "eps": [1e-4, 0.1, 0.3]}, oa.oracles.exact()
    size = {"runs": 1, "steps": 1, "metrics": {"w": lambda w: w}}
    with pytest.raises(ValueError, match="problem and make_optimizer each take 'eps'"):
        oa.sweep(smoothed, optax.adam, exact, grid, **size)
    adam = functools.partial(optax.adam, eps=1e-8)
    swept = oa.sweep(smoothed, adam, exact, grid, runs=1, steps=1)
    losses = [each["final_loss"].item() for each in swept]
    np.testing.assert_allclose(losses, (0.99 - np.array(grid["eps"])) ** 2, 1e-5)
    with pytest.raises(ValueError, match="each take 'eps'"):
        oa.sweep(functools.partial(smoothed, eps=0), adam, exact, grid, **size)

    def both(learning_rate, eps):
        return optax.adam(learning_rate, eps=eps)

    found = oa.sweep(smoothed, both, exact, grid, **size).at(eps=0.3)["w"].item()
    assert found == pytest.approx(1 - 0.01 * 1.4 / 1.7)


class L1(NamedTuple):
    weight: float


class L2(NamedTuple):
    weight: float


@pytest.mark.parametrize(
    ("values", "read", "wanted"),
    [
        (
            [jnp.ones(4, "float32"), jnp.ones(4, "bfloat16")],
            lambda x: x.itemsize,
            [4, 2],
        ),
        ([[L1(0.5)], [L2(0.5)]], lambda x: int(type(x[0]).__name__[1]), [1, 2]),
        (
            [{"a": 1, "b": 2}, {"b": 2, "a": 1}],
            lambda x: next(iter(x.values())),
            [1, 2],
        ),
        ([{"w": np.ones(2)}, {"w": np.zeros(2)}], lambda x: x["w"].sum(), [2, 0]),
    ],
    ids=["dtypes", "named tuples", "order", "dicts of arrays"],
)
def test_values_that_look_equal_each_get_their_own_problem(values, read, wanted):
    def make(value):
        return oa.Problem(lambda w: w, float(read(value)))

    job = make, optax.sgd(0.0), oa.oracles.exact(), {"value": values}
    swept = oa.sweep(*job, runs=1, steps=1, metrics="final_loss")
    assert [swept.at(value=x)["final_loss"].item() for x in values] == wanted
    assert swept.summary()["value"].nunique() == 2


def test_equal_lists_have_one_label_and_are_found_by_equality():
    points = [{"learning_rate": rate, "shape": [2, 3]} for rate in (0.1, 0.2)]
    swept = oa.sweep(lambda shape: QUADRATIC, optax.sgd, SIGNS, points, **SIZE)
    assert swept.summary()["shape"].tolist() == ["[2, 3]"] * 2
    assert swept.at(learning_rate=0.2, shape=[2, 3]) is swept[1]
