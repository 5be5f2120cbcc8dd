"""Data as users hold them. Each refusal's way out is followed."""

import datasets
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pandas
import polars
import pytest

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


def test_a_list_of_examples_gets_a_warning():
    data = list(Pairs())
    with pytest.warns(UserWarning, match="list of 20 items of equal shape") as caught:
        mean_of(data, lambda w, batch: w * batch[0][0].sum())
    assert mean_of(following(caught[0].message, data), slope) == 2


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
