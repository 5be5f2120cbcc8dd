import numpy as np
import optax
import pytest
from matplotlib.figure import Figure

import optax_adasgd as oa
from tests.helpers import QUADRATIC, SIGNS, assert_same_results, compilations

pytestmark = pytest.mark.usefixtures("_compiling_quickly")

SIZE = {"runs": 20, "steps": 30, "seed": 3, "metrics": ["final_loss", "max_gap"]}


def sweep(make, grid, **options):
    return oa.sweep(QUADRATIC, make, SIGNS, grid, **SIZE, **options)


def test_each_point_is_what_simulate_gives():
    swept = sweep(oa.adasgd, {"learning_rate": np.array([0.1, 2]), "gamma": [1, 50000]})
    assert [tuple(p.values()) for p in swept.points] == [
        (0.1, 1),
        (0.1, 50000),
        (2, 1),
        (2, 50000),
    ]
    for point, results in zip(swept.points, swept, strict=True):
        assert_same_results(
            results, oa.simulate(QUADRATIC, oa.adasgd(**point), SIGNS, **SIZE)
        )
    assert swept.at(learning_rate=2, gamma=1) is swept[2]
    assert ["0.1", "50000"] in [line.split()[:2] for line in str(swept).splitlines()]
    with pytest.raises(ValueError, match="matches 2"):
        swept.at(gamma=1)


def test_a_grid_compiles_once():
    sweep(optax.sgd, {"learning_rate": [0.1, 0.2, 0.3]})
    with compilations() as seen:
        swept = sweep(optax.sgd, {"learning_rate": [0.01, 1, 1000]})
    assert not seen
    assert [results.diverged.all() for results in swept] == [False, False, True]


@pytest.mark.slow
def test_flags_and_concrete_numbers_work_too():
    def make(rate, nesterov):
        return optax.sgd(rate if rate < 1 else 0.5, momentum=0.5, nesterov=nesterov)

    swept = sweep(
        make, [{"rate": 0.5, "nesterov": True}, {"rate": 7, "nesterov": False}]
    )
    for point, results in zip(swept.points, swept, strict=True):
        assert_same_results(
            results, oa.simulate(QUADRATIC, make(**point), SIGNS, **SIZE)
        )


def test_checkpoints_are_a_file_for_each_point(tmp_path):
    swept = sweep(
        optax.sgd, {"learning_rate": [0.1, 0.2]}, checkpoint=tmp_path / "grid"
    )
    assert_same_results(
        oa.Results.load(tmp_path / "grid" / "point-1.npz"), swept[1], rtol=0
    )
    with pytest.raises(ValueError, match="another job"):
        sweep(optax.adam, {"learning_rate": [0.1]}, checkpoint=tmp_path / "grid")


def adam(learning_rate=0.1, betas=(0.9, 0.99)):
    return optax.adam(learning_rate, *betas)


SLOW, FAST, NEW = (optax.constant_schedule(rate) for rate in (0.1, 0.2, 0.3))


@pytest.mark.mostly_slow
@pytest.mark.parametrize(("old", "new"), [([0.1, 0.2], 0.3), ([SLOW, FAST], NEW)])
def test_finished_points_survive_a_new_order(old, new, tmp_path):
    name = "learning_rate"
    first = sweep(adam, {name: old}, checkpoint=tmp_path)
    written = {path: path.stat().st_mtime_ns for path in tmp_path.iterdir()}
    second = sweep(adam, {name: [new, *old[::-1]]}, checkpoint=tmp_path)
    assert_same_results(second[1], first[1], rtol=0)
    assert_same_results(second[2], first[0], rtol=0)
    assert_same_results(second[0], oa.Results.load(tmp_path / "point-2.npz"), rtol=0)
    assert written == {path: path.stat().st_mtime_ns for path in written}
    assert len({results.settings["point"][name] for results in second}) == 3


def test_tuples_are_told_apart_in_the_file_the_table_and_the_plot(tmp_path):
    betas = [(0.9, 0.99), (0.5, 0.9)]
    grid = {"learning_rate": [0.1, 0.2], "betas": betas}
    swept = sweep(adam, grid, checkpoint=tmp_path)
    stored = oa.Results.load(tmp_path / "point-1.npz")
    assert stored.settings["point"] == {"learning_rate": 0.1, "betas": "(0.5, 0.9)"}
    assert all(str(each) in str(swept) for each in betas)
    assert swept.at(learning_rate=0.1, betas=(0.5, 0.9)) is swept[1]
    ax = oa.report.plot_sweep(swept, "final_loss", q=0.5, ax=Figure().subplots())
    assert [line.get_label() for line in ax.lines] == [f"betas = {b}" for b in betas]
    ax = oa.report.plot_sweep(
        swept, "final_loss", over="betas", q=0.5, ax=Figure().subplots()
    )
    assert [text.get_text() for text in ax.get_xticklabels()] == list(map(str, betas))


@pytest.mark.parametrize(
    ("grid", "message"),
    [
        ({}, "grid must be"),
        ({"learning_rate": []}, "grid must be"),
        ({"learning_rate": 0.1}, "must be a list"),
        ({"rate": [0.1]}, "make_optimizer does not take"),
        ({"learning_rate": [1, -1]}, "learning_rate must be"),
    ],
)
def test_bad_input_is_named(grid, message):
    with pytest.raises(ValueError, match=message):
        sweep(oa.adasgd, grid)
