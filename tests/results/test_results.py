import json
import os

import numpy as np
import pytest
from scipy import stats

import optax_adasgd as oa
from optax_adasgd.results import intervals
from tests.helpers import ADASGD, QUADRATIC, SIGNS, assert_same_results
from tests.processes import FIXTURES


@pytest.fixture(scope="module")
def results():
    return oa.simulate(QUADRATIC, ADASGD, SIGNS, runs=400, steps=20, seed=7)


@pytest.mark.parametrize("count", [1, 5, 100, 367, 368, 4096])
@pytest.mark.parametrize("q", [0.01, 0.5, 0.9, 0.99])
@pytest.mark.parametrize("confidence", [0.8, 0.95])
def test_quantile_intervals_are_those_of_scipy(count, q, confidence):
    x = np.random.default_rng(count).normal(size=count)
    low, high = stats.quantile_test(x, p=q).confidence_interval(confidence)
    ends = np.nan_to_num(low, nan=-np.inf), np.nan_to_num(high, nan=np.inf)
    wanted = np.quantile(x, q, method="inverted_cdf"), *ends
    np.testing.assert_array_equal(
        np.ravel(intervals.quantile(x[:, None], q, confidence)), wanted
    )
    assert (intervals.shortfall(count, q, confidence) is None) == np.isfinite(
        ends
    ).all()


def test_infinite_samples_give_infinite_quantiles_and_no_nan():
    x = np.array([1.0, 2.0] + [np.inf] * 98)[:, None]
    assert np.ravel(intervals.quantile(x, 0.5, 0.95)).tolist() == [np.inf] * 3


def test_too_few_runs_leave_an_end_open_and_say_how_many_would_do(results):
    with pytest.warns(UserWarning, match="400 runs.* needs at least 3688 runs"):
        _, lower, upper = results.quantile("final_loss", 0.999)
    assert np.isfinite(lower).all()
    assert (upper == np.inf).all()


@pytest.mark.parametrize("threshold", [-1.0, 0.1, np.inf, [2, 1, 0.5, 0.2, 0.1]])
def test_exceedance_is_the_exact_interval_of_scipy(results, threshold):
    got = np.array(results.exceedance("final_loss", threshold, confidence=0.9)).T
    for row, hits in zip(
        got, (results["final_loss"] > np.array(threshold)).sum(0), strict=True
    ):
        wanted = stats.binomtest(int(hits), 400).proportion_ci(0.9, "exact")
        np.testing.assert_allclose(row, [hits / 400, *wanted], atol=1e-10)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda r: r["gap"], "no metric 'gap', only mean_sq_grad_norm"),
        (lambda r: r.quantile("max_gap", 99), "q must lie"),
        (lambda r: r.quantile("max_gap", 0.5, confidence=95), "confidence"),
        (
            lambda r: r.exceedance("max_gap", [1, 2]),
            "threshold must be one number, or 5",
        ),
        (lambda r: r.exceedance("max_gap", np.nan), "threshold"),
        (lambda r: r["max_gap"].sort(), "read-only"),
        (lambda r: r.save("no/such/folder/x.npz"), "Cannot write"),
        (lambda r: r.save("."), "it is a folder"),
        (lambda r: oa.Comparison.load("."), "is a folder.*repeat the call"),
        (lambda r: oa.Results.load("missing.npz"), "Cannot read 'missing.npz'"),
    ],
)
def test_bad_input_is_named(results, call, message):
    with pytest.raises(ValueError, match=message):
        call(results)


def test_a_file_keeps_everything_without_pickle(results, tmp_path):
    results.save(tmp_path / "plain")
    assert [path.name for path in tmp_path.iterdir()] == ["plain"]
    loaded = oa.Results.load(tmp_path / "plain")
    assert_same_results(loaded, results, rtol=0)
    assert loaded.settings == results.settings
    with np.load(tmp_path / "plain", allow_pickle=False) as archive:
        header = json.loads(archive["header"].item())
    assert (header["version"], header["settings"]["seed"]) == (1, 7)
    assert header["settings"]["versions"]["optax_adasgd"] == oa.__version__


def test_a_failed_save_leaves_the_old_file(results, tmp_path, monkeypatch):
    def full(_):
        raise OSError(28, "No space left on device")

    (path := tmp_path / "x.npz").write_bytes(b"old")
    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(ValueError, match="No space left"):
        results.save(path)
    assert (list(tmp_path.iterdir()), path.read_bytes()) == ([path], b"old")


def test_saving_keeps_the_mode_and_syncs_the_folder(results, tmp_path, monkeypatch):
    synced = []
    monkeypatch.setattr(os, "fsync", lambda file: synced.append(os.fstat(file).st_ino))
    (path := tmp_path / "x.npz").touch(0o600)
    results.save(path)
    assert path.stat().st_mode & 0o777 == 0o600
    assert synced == [path.stat().st_ino, tmp_path.stat().st_ino]


def test_damage_anywhere_is_refused_or_harmless(results, tmp_path):
    results.save(path := tmp_path / "x.npz")
    whole, refused = path.read_bytes(), 0
    for at in range(0, len(whole), 211):
        path.write_bytes(whole[:at])
        with pytest.raises(ValueError, match=r"x\.npz.* is damaged"):
            oa.Results.load(path)
        path.write_bytes(whole[:at] + bytes([whole[at] ^ 1]) + whole[at + 1 :])
        try:
            loaded = oa.Results.load(path)
        except ValueError:
            refused += 1
        else:  # The bit was in a field of the archive that nothing reads.
            assert_same_results(loaded, results, rtol=0)
    assert refused > 150


def test_other_archives_and_newer_formats_are_refused(tmp_path):
    np.savez(path := tmp_path / "x.npz", a=np.ones(3))
    with pytest.raises(ValueError, match="not a results file"):
        oa.Results.load(path)
    np.savez(path, header=json.dumps({"format": "optax_adasgd.results", "version": 2}))
    with pytest.raises(ValueError, match=r"version 2, which is newer.*Upgrade"):
        oa.Results.load(path)


@pytest.mark.slow
@pytest.mark.parametrize("law", ["signs", "sphere"])
@pytest.mark.cpu_only
def test_a_file_of_release_0_1_opens_and_extends(law, tmp_path):
    """Extending it replays its runs, so this also pins the random stream."""
    stored = oa.Results.load(FIXTURES / f"results_v1_{law}.npz")
    assert (stored.runs, stored.steps.tolist(), len(stored.metrics)) == (
        8,
        [1, 2, 5, 10],
        5,
    )
    stored.save(path := tmp_path / "job.npz")
    oracle = getattr(oa.oracles, law)(1.0, 0.5)
    more = oa.simulate(
        QUADRATIC, ADASGD, oracle, runs=9, steps=10, seed=1, checkpoint=path
    )
    assert_same_results(stored, more, rtol=0, runs=slice(8))


def test_results_show_as_a_table(results):
    median = f"{np.median(results['final_loss'][:, -1]):.3g}"
    assert median in str(results)
    assert f"<td>{median}</td>" in results._repr_html_()
