import html

import jax.numpy as jnp
import numpy as np
import optax
import pytest
from matplotlib.figure import Figure

import optax_adasgd as oa
from tests import loops, plain
from tests.helpers import QUADRATIC, SIGNS, assert_same_results, compilations

pytestmark = pytest.mark.usefixtures("_compiling_quickly")

RATES = [0.001, 0.003, 0.01, 0.03, 0.1, 0.3, 1.0, 3.0, 1e3]
SIZE = {"runs": 320, "steps": 40}


def tune(rates=RATES, metric="final_loss", **options):
    grid = {"learning_rate": rates}
    return oa.tune(QUADRATIC, optax.sgd, SIGNS, grid, metric, **SIZE | options)


@pytest.fixture(scope="module")
def tuned():
    return tune(seed=3)


@pytest.mark.slow
def test_it_finds_what_a_large_sweep_finds(tuned):
    size = {"runs": 4000, "steps": 40, "metrics": "final_loss"}
    swept = oa.sweep(QUADRATIC, optax.sgd, SIGNS, {"learning_rate": RATES}, **size)
    truth = [np.quantile(each["final_loss"][:, -1], 0.9) for each in list(swept)[:-1]]
    assert tuned.point == {"learning_rate": RATES[np.argmin(truth)]}


def test_the_results_are_those_of_simulate_and_had_no_part_in_the_choice(tuned):
    wanted = oa.simulate(
        QUADRATIC, tuned.optimizer, SIGNS, **SIZE, seed=3, metrics="final_loss"
    )
    assert_same_results(tuned.results, wanted)
    best = tuned.points.index(tuned.point)
    same_runs = wanted["final_loss"][: tuned.runs[best], -1]
    assert not np.isclose(same_runs, tuned.scores.value[best], 1e-6, 0).any()


def test_the_better_half_gets_twice_the_runs(tuned):
    assert sorted(tuned.runs) == [20, 20, 20, 20, 40, 40, 80, 160, 160]
    assert (tuned.runs[0], tuned.runs[-1]) == (20, 20)
    assert tuned.scores.value[-1] == np.inf


def test_a_slow_starter_is_judged_at_the_last_step():
    def make(wait):
        return optax.sgd(lambda t: jnp.where(t < wait, 0, 0.1 if wait else 0.003))

    grid = [{"wait": 0}, {"wait": 20}, {"wait": 39}]
    assert oa.tune(QUADRATIC, make, SIGNS, grid, "final_loss", **SIZE).point == grid[1]


@pytest.mark.slow
def test_higher_is_better_mirrors_it(tuned):
    mirrored = tune(metric=oa.higher_is_better(lambda w: -QUADRATIC.loss(w)), seed=3)
    assert (mirrored.point, mirrored.q) == (tuned.point, pytest.approx(0.1))
    np.testing.assert_allclose(mirrored.scores.lower, -tuned.scores.upper, 1e-4)


@pytest.mark.parametrize(
    ("rates", "message"),
    [
        (RATES[:3], "learning_rate = 0.01 is its highest"),
        (RATES[-3:], "learning_rate = 1 is its lowest"),
        (np.array(RATES[:3], np.float32), "is its highest"),
        (jnp.array(RATES[:3]), "is its highest"),
        ([1e3, 1e4, 1e5], "has an infinite quantile"),
    ],
)
def test_a_grid_that_misses_the_best_point_gets_a_warning(rates, message):
    with pytest.warns(UserWarning, match=message):
        tune(rates)


@pytest.mark.slow
def test_a_loop_is_tuned():
    loop, grid = loops.LOOPS["no data"], {"learning_rate": [1e-5, 0.03, 1e4]}
    job = loop, optax.sgd, oa.oracles.exact(), grid, "final_loss"
    found = oa.tune(*job, runs=20, steps=5)
    *_, last = plain.of_loop(loop, optax.sgd(0.03), run=7, steps=5)
    assert found.results["final_loss"][7, -1] == pytest.approx(
        float(loop.loss(last, None)), rel=1e-4
    )


def test_it_resumes_after_ctrl_c_and_its_progress_rises_to_one(tuned, tmp_path):
    def interrupt(share):
        if share > 0.4:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        tune(seed=3, checkpoint=tmp_path, progress=interrupt)
    kept = {path: path.stat().st_mtime_ns for path in tmp_path.glob("runs-0-20/*.npz")}
    seen = []
    assert str(tune(seed=3, checkpoint=tmp_path, progress=seen.append)) == str(tuned)
    assert len(kept) == len(RATES)
    assert all(path.stat().st_mtime_ns == time for path, time in kept.items())
    assert (seen == sorted(seen), seen[-1]) == (True, 1)
    grown = [*RATES, 0.15]
    assert str(tune(grown, seed=3, checkpoint=tmp_path)) == str(tune(grown, seed=3))


def test_it_has_a_table_a_plot_and_a_page(tuned, tmp_path):
    (line,) = (line for line in str(tuned).splitlines() if line.rstrip()[-4:] == "best")
    assert line.split()[0] == f"{tuned.point['learning_rate']:g}"
    ax = oa.report.plot_tuning(tuned, ax=Figure().subplots())
    assert ax.get_xlabel() == "learning rate"
    grid = {"kind": ["<b>$x$", "other"]}
    named = oa.tune(
        QUADRATIC,
        lambda kind: optax.sgd(len(kind) / 50),
        SIGNS,
        grid,
        "final_loss",
        **SIZE,
    )
    page = oa.report.write(named, tmp_path).read_text("utf-8")
    assert (html.escape("<b>$x$") in page, "<b>" in page) == (True, False)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"q": 1}, "q must"),
        ({"runs": 0}, "runs must"),
        ({"rates": []}, "grid"),
        ({"metric": ["final_loss", "max_gap"]}, "one"),
    ],
)
def test_bad_input_is_named_before_any_compilation(options, message):
    with compilations() as seen, pytest.raises(ValueError, match=message):
        tune(**options)
    assert not seen


@pytest.mark.parametrize(("runs", "first"), [(10, 10), (100, 20), (640, 40)])
def test_the_first_round_has_a_sixteenth_of_the_runs_but_at_least_twenty(runs, first):
    assert tune(runs=runs).runs.min() == first
