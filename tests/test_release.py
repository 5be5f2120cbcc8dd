"""What users stored with each release, and the paths that they import from."""

import shutil

import numpy as np
import pytest

import optax_adasgd as oa
from tests import released_0_2, released_0_3, released_0_4
from tests.helpers import QUADRATIC, SIGNS, assert_same_results
from tests.processes import FIXTURES
from tests.released import CHECK, JOBS, SIZE, STORED_RUNS, SWEEPS

pytestmark = pytest.mark.usefixtures("_compiling_quickly")

STORED = FIXTURES / "checkpoints_v1"
MORE = {"runs": STORED_RUNS + 4, **SIZE}


def assert_extends(stored, extended, fresh):
    assert_same_results(oa.Results.load(stored), extended, 0, slice(STORED_RUNS))
    assert_same_results(extended, fresh)


@pytest.mark.mostly_slow
@pytest.mark.parametrize("name", JOBS)
@pytest.mark.cpu_only
def test_a_checkpoint_of_release_0_1_extends(name, tmp_path):
    path = shutil.copy(STORED / f"{name}.npz", tmp_path)
    extended = oa.simulate(*JOBS[name], **MORE, checkpoint=path)
    assert_extends(STORED / f"{name}.npz", extended, oa.simulate(*JOBS[name], **MORE))
    assert oa.Results.load(path).runs == MORE["runs"]


@pytest.mark.mostly_slow
@pytest.mark.parametrize("name", SWEEPS)
@pytest.mark.cpu_only
def test_a_sweep_of_release_0_1_extends(name, tmp_path):
    folder = shutil.copytree(STORED / name, tmp_path / name)
    extended = oa.sweep(*SWEEPS[name], **MORE, checkpoint=folder)
    for index, fresh in enumerate(oa.sweep(*SWEEPS[name], **MORE)):
        assert_extends(STORED / name / f"point-{index}.npz", extended[index], fresh)
    assert [oa.Results.load(path).runs for path in folder.iterdir()] == [12, 12]


@pytest.mark.mostly_slow
@pytest.mark.parametrize("check", [oa.check_bounds, oa.check_lemmas])
@pytest.mark.cpu_only
def test_the_checkpoint_of_a_check_of_release_0_1_extends(check, tmp_path):
    folder = shutil.copytree(STORED / check.__name__, tmp_path / "check")
    options = {**CHECK, "runs": 12, "checkpoint": folder / "job.npz"}
    report = check(QUADRATIC, SIGNS, **options)
    stored = oa.Results.load(STORED / check.__name__ / "job.npz")
    assert report.holds
    assert report.results.runs == 12
    for name in stored.metrics:
        assert (report.results[name][:STORED_RUNS] == stored[name]).all()


def test_a_comparison_of_format_1_opens():
    stored = oa.Comparison.load(FIXTURES / "comparison_v1.npz")
    assert stored.names == ("adasgd", "sgd")
    size = {"runs": 8, "steps": 10, "metrics": "final_loss"}
    assert_same_results(stored["adasgd"], oa.simulate(*JOBS["signs"], **size))


def test_a_tail_of_format_1_opens():
    path = FIXTURES / "tail_v1.npz"
    with np.load(path) as file:
        values, weights = (
            np.concatenate([file[f"{name}_{number}"] for number in range(8)])
            for name in ("values", "weights")
        )
    wanted = np.quantile(values, 0.9, weights=weights, method="inverted_cdf")
    assert oa.Tail.load(path).quantile(0.1).value == wanted


def test_a_tail_of_format_2_opens():
    """Its metric is a standard normal."""
    tail = oa.Tail.load(FIXTURES / "tail_v2.npz")
    assert (tail.blind_spot, tail.reached) == (3.7 / 1024, 1e-4)
    assert tail.quantile(0.5).value == np.load(FIXTURES / "tail_v2.npz")["plain"][511]
    assert tail.quantile(1e-4).lower < 3.719 < tail.quantile(1e-4).upper


def assert_folder_extends(release, jobs, name, tmp_path):
    stored = FIXTURES / f"checkpoints_{release.replace('.', '_')}"
    folder, job, kept = name.partition("/")[0], jobs.JOBS[name], jobs.STORED_RUNS
    before = sorted(shutil.copytree(stored / folder, tmp_path / folder).iterdir())
    # Whether chaotic runs repeat depends on the machine and on the libraries.
    options = {"checkpoint": tmp_path / name, "trust_checkpoint": "chaotic" in name}
    extended = job(runs=kept + 16, **options)
    assert sorted((tmp_path / folder).iterdir()) == before
    for path, got, fresh in zip(before, extended, job(runs=kept + 16), strict=True):
        old = oa.Results.load(stored / folder / path.name)
        assert old.settings["versions"]["optax_adasgd"] == f"{release}.0"
        assert_same_results(old, got, 0, slice(kept))
        assert_same_results(oa.Results.load(path), got, 0)
        for metric in got.metrics:
            np.testing.assert_allclose(got[metric][kept:], fresh[metric][kept:], 1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("name", released_0_2.JOBS)
@pytest.mark.cpu_only
def test_a_checkpoint_of_release_0_2_extends(name, tmp_path):
    assert_folder_extends("0.2", released_0_2, name, tmp_path)


@pytest.mark.slow
@pytest.mark.parametrize("name", released_0_3.JOBS)
@pytest.mark.cpu_only
def test_a_checkpoint_of_release_0_3_extends(name, tmp_path):
    assert_folder_extends("0.3", released_0_3, name, tmp_path)


@pytest.mark.mostly_slow
@pytest.mark.parametrize("name", released_0_4.JOBS)
@pytest.mark.cpu_only
def test_a_checkpoint_of_release_0_4_extends(name, tmp_path):
    assert_folder_extends("0.4", released_0_4, name, tmp_path)


@pytest.mark.slow
@pytest.mark.cpu_only
def test_a_tuning_of_release_0_3_resumes_and_extends(tmp_path):
    stored, kept = FIXTURES / "checkpoints_0_3" / "tune", released_0_3.STORED_RUNS
    folder = shutil.copytree(stored, tmp_path / "tune")
    before = {path: path.read_bytes() for path in folder.rglob("*.npz")}
    resumed = released_0_3.tune(runs=kept, checkpoint=folder)
    assert {path: path.read_bytes() for path in folder.rglob("*.npz")} == before
    assert resumed.point == {"learning_rate": 0.1}

    extended = released_0_3.tune(runs=kept + 16, checkpoint=folder).results
    old = oa.Results.load(stored / "chosen" / "point-0.npz")
    assert_same_results(old, extended, 0, slice(kept))
    assert_same_results(extended, released_0_3.tune(runs=kept + 16).results)


def test_a_sweep_of_format_1_opens():
    stored, fresh = oa.Sweep.load(FIXTURES / "sweep_v1.npz"), released_0_4.sweep()
    assert stored.points == fresh.points
    for old, new in zip(stored, fresh, strict=True):
        assert_same_results(old, new)


@pytest.mark.filterwarnings("ignore:The best point is at an edge")
def test_a_tuning_of_format_1_opens():
    stored, fresh = oa.Tuned.load(FIXTURES / "tuned_v1.npz"), released_0_4.tuned()
    assert (stored.points, stored.point) == (fresh.points, fresh.point)
    np.testing.assert_allclose(stored.scores, fresh.scores, 1e-4)
    assert stored.summary()["diverged"].tolist() == [0, 0, 0, 0, 5, 5]
    assert_same_results(stored.results, fresh.results)


def test_a_comparison_of_format_2_opens():
    stored = oa.Comparison.load(FIXTURES / "comparison_v2.npz")
    assert not stored.paired
    assert str(stored) == str(released_0_4.comparison())
