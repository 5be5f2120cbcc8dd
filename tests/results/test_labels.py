"""The labels of a frame say which run and which step each value belongs to."""

import io

import numpy as np
import pandas
import polars
import pytest

import optax_adasgd as oa
from optax_adasgd.results import files

STEPS = list(range(0, 1001, 100))
LONG = pandas.DataFrame(
    [(seed, step, (1 + seed) / (1 + step)) for seed in range(5) for step in STEPS],
    columns=["seed", "step", "loss"],
)
WIDE = LONG.pivot(index="seed", columns="step", values="loss")
AS_TEXT = pandas.read_csv(io.StringIO(WIDE.to_csv()))


@pytest.mark.parametrize(
    "frame",
    [
        WIDE,
        WIDE[STEPS[::-1]],
        LONG.pivot(index="seed", columns="step"),
        AS_TEXT.set_index("seed").sort_index(axis=1),
        polars.from_pandas(AS_TEXT).drop("seed"),
    ],
    ids=["pivot", "reversed", "two levels", "text", "polars"],
)
def test_column_labels_are_the_steps(frame):
    for steps in (None, STEPS):
        results = oa.Results.from_arrays({"loss": frame}, steps)
        assert results.steps.tolist() == STEPS
        wanted = np.outer(np.arange(1, 6), 1 / (1 + np.array(STEPS)))
        np.testing.assert_allclose(results["loss"], wanted)


def test_results_from_step_0_are_saved_drawn_and_fitted(tmp_path):
    oa.Results.from_arrays({"loss": WIDE}).save(tmp_path / "runs")
    results = oa.Results.load(tmp_path / "runs")
    rate = results.rate("loss", 0.5, between=(0, 1000), confidence=0.5)
    assert rate.value == pytest.approx(-1, abs=0.01)
    assert oa.report.plot_quantiles(results, "loss").get_xlim()[0] <= 0


def test_a_frame_without_labels_counts_as_an_array():
    frame = pandas.DataFrame(np.ones((2, 3)))
    assert oa.Results.from_arrays({"x": frame}).steps.tolist() == [1, 2, 3]
    assert oa.Results.from_arrays({"x": frame}, [5, 6, 9]).steps.tolist() == [5, 6, 9]


@pytest.mark.parametrize(
    ("values", "steps", "message"),
    [
        ({"a": WIDE}, range(1, 12), r"labelled \[0, 100, .* steps has \[1, 2"),
        ({"a": WIDE[[0, 100]], "b": WIDE[[0, 200]]}, None, r"has \[0, 200\]"),
        ({"a": WIDE.T}, None, "steps as its rows"),
        ({"a": WIDE.T.rename_axis(index=None)}, None, "steps as its rows"),
        ({"a": LONG.set_index(["seed", "step"])["loss"]}, None, "steps as its rows"),
        ({"a": AS_TEXT}, None, r"distinct steps, got \['seed'"),
        ({"a": WIDE[0], "b": WIDE[0].set_axis(range(5, 10))}, None, "one to one"),
    ],
)
def test_labels_that_contradict_are_refused(values, steps, message):
    with pytest.raises(ValueError, match=message):
        oa.Results.from_arrays(values, steps)


def test_a_comparison_does_not_pair_different_steps():
    early, late = (oa.Results.from_arrays({"x": WIDE[[t]]}) for t in (100, 1000))
    with pytest.raises(ValueError, match="different horizons"):
        oa.Comparison({"early": early, "late": late})


def test_runs_with_other_labels_are_not_paired_unless_a_stored_file_did(tmp_path):
    named = {
        name: oa.Results.from_arrays({"x": pandas.Series([1.0, 2.0], index)})
        for name, index in (("a", [0, 1]), ("b", [2, 3]))
    }
    with pytest.raises(ValueError, match=r"one to one.*paired=False"):
        oa.Comparison(named)
    headers, arrays = files.pack_several([each._content for each in named.values()])
    optimizers = [{"name": k, **x} for k, x in zip(named, headers, strict=True)]
    header = {"version": 1, "optimizers": optimizers}
    files.write_archive(tmp_path / "old", "comparison", header, arrays)
    assert oa.Comparison.load(tmp_path / "old").tally("a", "b", "x").ties == 2


def test_thresholds_must_be_indexed_by_the_horizons():
    results = oa.Results.from_arrays({"loss": WIDE})
    assert (results.exceedance("loss", WIDE.median()).value == 0.4).all()
    with pytest.raises(ValueError, match=r"not the horizons.*\.loc"):
        results.exceedance("loss", WIDE.median().sort_values())
