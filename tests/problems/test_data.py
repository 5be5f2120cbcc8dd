"""Data as users hold them. Each refusal's way out is followed."""

from contextlib import nullcontext

import datasets
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pandas
import polars
import pytest
from scipy import sparse
from sklearn.datasets import dump_svmlight_file, load_svmlight_file

import optax_adasgd as oa

pytestmark = pytest.mark.usefixtures("_compiling_quickly")


def mean_of(data, loss=lambda w, x: w * jnp.mean(x), **options):
    return float(oa.Problem.from_data(loss, 1.0, data, **options).loss(1.0))


def test_a_masked_array_is_refused():
    data = np.ma.masked_equal([2.0, 2, 2, -999], -999)
    with pytest.raises(ValueError, match=r"data is a masked.*\.filled\(0\).*\.mask"):
        mean_of(data)
    with pytest.raises(ValueError, match="targets is a masked"):
        oa.problems.least_squares(np.ones((4, 1)), data)
    assert (
        mean_of((data.filled(0), data.mask), lambda w, b: b[0].mean(where=~b[1])) == 2
    )
    assert mean_of(data[:3]) == 2


@pytest.mark.parametrize(
    "data",
    [
        polars.Series([1, 3]),
        polars.Series([1.0, 3.0]),
        polars.DataFrame({"a": [1, 3], "b": [2.0, 2.0]}),
        pandas.Series([1, 3], dtype="Int64"),
        pandas.Series([1, 3], dtype="Float32"),
        pandas.DataFrame({"a": pandas.array([1, 3]), "b": [2.0, 2.0]}),
        pandas.DataFrame([[1, 3], [2, 2]], columns=["a", "a"]),
        pandas.Index([1, 3]),
        pandas.array([1, 3]),
        range(1, 4),
    ],
    ids=lambda data: type(data).__name__,
)
def test_series_and_frames_of_numbers(data):
    assert mean_of(data) == 2


@pytest.mark.parametrize(
    ("data", "message", "mend"),
    [
        (pandas.array([4, None]), "data has nulls", lambda s: s.fillna(0)),
        (polars.Series([4, None]), "data has nulls", lambda s: s.fill_null(0)),
        (
            pandas.Series([4, None], dtype="Int64"),
            "data has nulls",
            lambda s: s.fillna(0),
        ),
        (
            polars.DataFrame({"a": [4, None]}),
            r"\['a'\] has null",
            lambda s: s.fill_null(0),
        ),
        (
            pandas.Series(range(10, 15), dtype="category"),
            "data is categorical",
            lambda s: s.cat.codes,
        ),
        (
            pandas.DataFrame({"a": pandas.Categorical(range(10, 15))}),
            r"data\['a'\] is categorical",
            lambda frame: frame["a"].cat.codes,
        ),
        (
            polars.Series(list("abcde"), dtype=polars.Enum(list("abcde"))),
            "data is categorical",
            lambda s: s.to_physical(),
        ),
    ],
)
def test_nulls_and_categories_are_refused_by_name(data, message, mend):
    with pytest.raises(ValueError, match=message):
        mean_of(data, allow_nonfinite=True)
    assert mean_of(mend(data)) == 2


class Pairs:
    def __len__(self):
        return 20

    def __getitem__(self, index):
        return [(np.full(2, x), np.full(2, 2 * x)) for x in np.arange(20.0)][index]


def slope(w, batch):
    return w * jnp.sum(batch[0] * batch[1]) / jnp.sum(batch[0] ** 2)


def following(message, data):
    advice = str(message).partition("Pass ")[2].rstrip(".")
    return eval(advice, {"jax": jax, "np": np, "data": data})


def test_a_sequence_of_examples_is_not_taken_for_an_array():
    with pytest.raises(ValueError, match="data is a Pairs of examples") as caught:
        mean_of(Pairs(), slope)
    assert mean_of(following(caught.value, Pairs()), slope) == 2


@pytest.mark.parametrize("count", [5, 20])
def test_a_list_of_examples_is_refused(count):
    data = list(Pairs())[:count]
    with pytest.raises(ValueError, match=f"list of {count} items of equal") as caught:
        mean_of(data, slope)
    assert mean_of(following(caught.value, data), slope) == 2
    nested = {"pairs": data}
    with pytest.raises(ValueError, match=r"data\['pairs'\] is a list") as caught:
        mean_of(nested, slope)
    assert mean_of(following(caught.value, nested), slope) == 2
    assert mean_of([np.ones(3), np.full(3, 2)], slope) == 2


def test_a_hugging_face_dataset_is_told_to_pass_its_columns():
    dataset = datasets.Dataset.from_dict({"x": [[1.0, 2.0], [2.0, 3.0]], "y": [0, 1]})
    with pytest.raises(
        ValueError, match=r"Hugging Face Dataset\. Pass its columns"
    ) as e:
        mean_of(dataset)
    columns = eval(str(e.value).partition("as in ")[2].rstrip("."))
    assert mean_of(columns, lambda w, batch: w * batch["x"].mean()) == 2


def test_nan_targets_and_an_infinite_mask_can_be_allowed():
    def loss(model, y):
        known = ~jnp.isnan(y)
        errors = (
            jax.nn.logsumexp(model["w"] + model["mask"]) - jnp.where(known, y, 0)
        ) ** 2
        return jnp.mean(errors, where=known) / 2

    model = {"w": [0.0, 0.0], "mask": [0.0, -np.inf]}
    options = {"trainable": {"w": True, "mask": False}}
    for data, where in (([1, np.nan, 3], "data"), ([1, 3], r"init\['mask'\]")):
        with pytest.raises(ValueError, match=f"{where} holds.*allow_nonfinite=True"):
            oa.Problem.from_data(loss, model, data, **options)
    problem = oa.Problem.from_data(
        loss, model, [1, np.nan, 3], **options, allow_nonfinite=True
    )
    results = oa.simulate(problem, optax.sgd(1), oa.oracles.exact(), runs=1, steps=1)
    assert results["final_loss"].item() == pytest.approx(0.5)
    with pytest.raises(ValueError, match=r"every NaN and inf\.$"):
        oa.problems.least_squares([[1.0]], [np.nan])


TABLE = pandas.DataFrame(np.random.default_rng(0).normal(size=(30, 2)), columns=[*"ab"])
TABLE["y"] = 3 * TABLE["a"] - 2 * TABLE["b"]
FEATURES = TABLE[["a", "b"]]
TAKERS = {
    "least_squares": oa.problems.least_squares,
    "logistic": lambda x, y: oa.problems.logistic(x, y > 0, l2=1),
    "from_data": lambda x, y: mean_of({"x": x, "y": y}, lambda w, b: w * b["y"].sum()),
    "Loop": lambda x, y: oa.Loop(lambda *_: 0.0, lambda w, *_: w, (x, y)),
    "quadratic": lambda x, y: oa.problems.quadratic(x["a"] ** 2, y),
    "minimizer": lambda x, y: oa.Problem(jnp.sum, x["a"], minimizer=y),
}


@pytest.mark.parametrize("take", TAKERS.values(), ids=TAKERS)
@pytest.mark.parametrize(
    ("x", "y"),
    [(FEATURES.sort_values("a"), TABLE["y"]), (FEATURES.drop(3), TABLE["y"].drop(7))],
    ids=["sorted", "dropped"],
)
def test_pandas_objects_with_different_indexes_are_refused(take, x, y):
    with pytest.raises(ValueError, match=r"different pandas indexes.*\.loc.*to_numpy"):
        take(x, y)


def test_rows_that_are_selected_by_label_give_the_true_weights():
    x = FEATURES.sort_values("a")
    problem = oa.problems.least_squares(x, TABLE["y"].loc[x.index])
    np.testing.assert_allclose(problem.minimizer, [3, -2])


TIMES = 1.7e9 + np.arange(200) / 2


def slope_over(times, origin):
    def loss(w, batch):
        return jnp.mean((w * (batch[0] - origin) / 100 - batch[1]) ** 2)

    problem = oa.Problem.from_data(loss, 0.0, (times, np.arange(200) / 100))
    return oa.ensemble(problem, optax.sgd(1), oa.oracles.exact(), runs=1, steps=30)[0]


def test_times_that_float32_would_spoil_are_refused_and_both_ways_out_work():
    with pytest.raises(ValueError, match=r"data\[0\] has values near 1.7e\+09.*x64"):
        slope_over(TIMES, 1.7e9)
    with pytest.raises(ValueError, match="Subtract an offset"):
        slope_over(np.int64(1000 * TIMES), 1.7e12)
    assert slope_over(TIMES - 1.7e9, 0) == pytest.approx(2)
    with jax.enable_x64(True):
        assert slope_over(TIMES, 1.7e9) == pytest.approx(2)


def test_a_linear_model_names_the_column_that_float32_would_spoil():
    x, y = np.column_stack([np.ones(200), TIMES]), np.arange(200) % 2
    with pytest.raises(ValueError, match="Column 1 of features"):
        oa.problems.least_squares(x, y)
    with pytest.raises(ValueError, match="Column 1 of features"):
        oa.problems.logistic(x, y, l2=1)


@pytest.mark.parametrize(
    ("column", "is_refused"),
    [
        ([0.1, 0.1], False),
        ([0.3, 0.1 + 0.2], False),
        ([2**23, 2**23 + 1], False),
        ([np.nan, np.inf], False),
        ([1.7e9, np.nan, 1.7e9 + 1], True),
        ([0, 1e39], True),
        ([1e-50, 2e-50], True),
    ],
)
def test_only_a_column_that_loses_its_differences_is_refused(column, is_refused):
    with pytest.raises(ValueError, match="float32") if is_refused else nullcontext():
        mean_of(np.array(column, float), lambda w, _: w, allow_nonfinite=True)


@pytest.mark.parametrize("order", [[0, 1], [1, 0], [1, 0, 1]])
def test_least_squares_keeps_a_column_of_a_far_smaller_scale(order):
    index = np.arange(200)
    y = index / 40 + np.random.default_rng(0).normal(0, 0.1, 200)
    x = np.column_stack([1_700_000_000 + 432 * index, np.ones(200)])
    per_index, at_start = np.polyfit(index, y, 1)
    residuals = per_index * index + at_start - y
    weights = np.array([per_index / 432, at_start - per_index / 432 * 1.7e9])
    problem = oa.problems.least_squares(x[:, order], y)
    assert problem.minimum == pytest.approx(np.mean(residuals**2) / 2, 1e-6)
    shared = (weights / np.bincount(order))[order]
    np.testing.assert_allclose(problem.minimizer, shared, 1e-6)
    assert abs(weights[1]) == pytest.approx(9.8e4, 0.01)


def test_tiny_features_can_separate_the_classes():
    x = np.column_stack([np.ones(4), [-2e-12, -1e-12, 1e-12, 2e-12]])
    assert oa.problems.logistic(x, [0, 0, 1, 1], l2=0).minimizer is None


def test_what_libsvm_gives_is_the_dense_problem(tmp_path):
    x, is_second = FEATURES.to_numpy(), TABLE["y"].to_numpy() > 0
    dump_svmlight_file(x, 1 + is_second, str(tmp_path / "data"))
    features, labels = load_svmlight_file(tmp_path / "data")
    wanted = oa.problems.logistic(x, is_second, l2=0.1).minimizer
    words = np.where(is_second, "yes", "no")
    for each in (labels, words, pandas.Series(words, dtype="category")):
        found = oa.problems.logistic(features, each, l2=0.1).minimizer
        np.testing.assert_allclose(found, wanted)
    found = oa.problems.least_squares(features, TABLE["y"]).minimizer
    np.testing.assert_allclose(found, [3, -2])


def test_a_sparse_matrix_past_the_limit_is_refused():
    with pytest.raises(ValueError, match="only up to 100,000,000 entries"):
        oa.problems.least_squares(sparse.csr_array((10**6, 10**6)), np.ones(10**6))
