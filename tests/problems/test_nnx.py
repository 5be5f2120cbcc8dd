"""`from_nnx` against NNX's own training loop."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from flax import nnx

import optax_adasgd as oa
from tests.helpers import regression_data

pytestmark = pytest.mark.usefixtures("_compiling_quickly")

DATA = tuple(array.astype(np.float32) for array in regression_data())
EXACT, SGD = oa.oracles.exact(), optax.sgd(0.05)


def loss(model, batch):
    return jnp.mean((model(batch[0])[:, 0] - batch[1]) ** 2)


def network(*middle):
    rngs = nnx.Rngs(0)
    return nnx.Sequential(
        nnx.Linear(3, 4, rngs=rngs), *middle, nnx.Linear(4, 1, rngs=rngs)
    )


def assert_trains_as_in_nnx(make, transformation=SGD, loss=loss, **options):
    problem = oa.Problem.from_nnx(lambda rngs: make(), loss, DATA, **options)
    got = oa.simulate(problem, transformation, EXACT, runs=1, steps=4)["final_loss"]
    model = make()
    optimizer = nnx.Optimizer(model, transformation, wrt=nnx.Param)
    step = nnx.jit(lambda model, o: o.update(model, nnx.grad(loss)(model, DATA)))
    for _ in range(4):
        step(model, optimizer)
    model.eval()
    assert got[0, -1] == pytest.approx(float(loss(model, DATA)), rel=1e-4)


def is_first(params):
    def starts(path, _):
        return jax.tree_util.keystr(path).startswith("['layers'][0]")

    return jax.tree.map_with_path(starts, params)


def labels(params):
    return jax.tree.map(lambda first: "frozen" if first else "free", is_first(params))


@pytest.mark.slow
@pytest.mark.parametrize(
    "optimizer",
    [
        optax.partition(
            {"frozen": optax.set_to_zero(), "free": optax.adam(0.1)}, labels
        ),
        optax.adamw(0.1, weight_decay=1.0, mask=is_first),
    ],
    ids=["partition", "mask"],
)
def test_labels_and_masks_see_the_paths_of_nnx(optimizer):
    assert_trains_as_in_nnx(
        lambda: network(nnx.tanh, nnx.BatchNorm(4, rngs=nnx.Rngs(0))), optimizer
    )


@pytest.mark.slow
def test_the_optimizer_sees_no_more_and_no_less_than_in_nnx():
    seen = []
    spy = optax.stateless(
        lambda g, params: seen.append(jax.tree.structure(params)) or g
    )
    model = network(
        nnx.BatchNorm(4, rngs=nnx.Rngs(0)), nnx.Dropout(0.1, rngs=nnx.Rngs(0))
    )
    nnx.Optimizer(model, spy, wrt=nnx.Param).update(model, nnx.grad(loss)(model, DATA))
    problem = oa.Problem.from_nnx(lambda rngs: model, loss, DATA)
    oa.simulate(problem, spy, EXACT, runs=1, steps=1)
    assert len(seen) > 1
    assert len(set(seen)) == 1


@pytest.mark.slow
@pytest.mark.parametrize(
    "optimizer", [optax.lbfgs(), optax.lookahead(optax.adam(0.1), 2, 0.5)]
)
def test_line_searches_and_lookahead_still_run(optimizer):
    problem = oa.Problem.from_nnx(lambda rngs: network(), loss, DATA)
    losses = oa.simulate(problem, optimizer, EXACT, runs=1, steps=5)["final_loss"][0]
    assert losses[-1] < losses[0]


@pytest.mark.slow
def test_trees_in_the_optimizers_state_are_models_as_before():
    problem = oa.Problem.from_nnx(lambda rngs: network(), loss, DATA)
    run = oa.replay(
        problem, optax.chain(SGD, oa.average_iterates()), EXACT, run=0, steps=1
    )
    mean = jax.tree.map(lambda x: x[0], oa.averaged_params(run.next_opt_state))
    assert problem.loss(mean) == pytest.approx(float(loss(network(), DATA)))


@pytest.mark.slow
@pytest.mark.parametrize(
    "layer",
    [
        lambda: nnx.BatchNorm(4, use_running_average=True, rngs=nnx.Rngs(0)),
        lambda: nnx.Dropout(0.5, deterministic=True, rngs=nnx.Rngs(0)),
    ],
    ids=["BatchNorm", "Dropout"],
)
def test_a_layer_that_was_built_switched_off(layer):
    named = rf"model\.layers\.1 \({type(layer()).__name__}.*keep_modes=True"
    with pytest.raises(ValueError, match=named):
        oa.Problem.from_nnx(lambda rngs: network(layer()), loss, DATA)
    assert_trains_as_in_nnx(lambda: network(layer()), keep_modes=True)
    with pytest.raises(AssertionError):
        assert_trains_as_in_nnx(lambda: network(layer()), keep_modes=False)


class Dropped(nnx.Module):
    def __init__(self, rngs):
        self.w, self.dropout = nnx.Param(jnp.zeros(16)), nnx.Dropout(0.5)

    def __call__(self, rngs):
        return self.dropout(self.w[...], rngs=rngs).sum()


@pytest.mark.slow
@pytest.mark.parametrize(
    "loss",
    [
        lambda model, batch, rngs: model(rngs),
        lambda model, batch, *, rngs: model(rngs),
        lambda model, batch, streams: model(streams),
        nnx.jit(lambda model, batch, rngs: model(rngs)),
    ],
    ids=["positional", "keyword", "another name", "jitted"],
)
def test_a_loss_gets_new_rngs_for_each_run_and_step(loss):
    job = oa.Problem.from_nnx(Dropped, loss, DATA), SGD, EXACT
    first, second = (
        jax.tree.leaves(oa.replay(*job, run=run, steps=30).stochastic_gradient)[0]
        for run in (0, 1)
    )
    assert np.unique(first).tolist() == [0, 2]
    assert first.any(axis=0).all()
    assert len(np.unique([*first, *second], axis=0)) > 55


def test_rngs_that_the_loss_makes_are_refused():
    with pytest.raises(ValueError, match=r"same random.*loss\(model, batch, rngs\)"):
        oa.Problem.from_nnx(Dropped, lambda model, batch: model(nnx.Rngs(0)), DATA)


class Tabled(nnx.Module):
    def __init__(self):
        self.linear = nnx.Linear(3, 1, rngs=nnx.Rngs(0))
        self.table = jnp.sin(jnp.arange(3.0))[None]

    def __call__(self, x):
        return self.linear(x + self.table)


@pytest.mark.slow
@pytest.mark.parametrize(
    "make",
    [
        lambda: network(
            nnx.WeightNorm(nnx.Linear(4, 4, rngs=(r := nnx.Rngs(1))), rngs=r)
        ),
        lambda: network(
            nnx.SpectralNorm(nnx.Linear(4, 4, rngs=(r := nnx.Rngs(1))), rngs=r)
        ),
        Tabled,
    ],
    ids=["WeightNorm", "SpectralNorm", "a bare array"],
)
def test_unusual_layers(make):
    assert_trains_as_in_nnx(make, keep_modes=False)


@pytest.mark.slow
def test_a_pretrained_model_trains_and_is_left_as_it_was():
    pretrained = network(nnx.BatchNorm(4, rngs=nnx.Rngs(0)))
    before = nnx.graphdef(pretrained), loss(nnx.clone(pretrained), DATA)
    problem = oa.Problem.from_nnx(lambda rngs: pretrained, loss, DATA)
    oa.simulate(problem, SGD, EXACT, runs=1, steps=4)
    assert (nnx.graphdef(pretrained), loss(nnx.clone(pretrained), DATA)) == before
    assert_trains_as_in_nnx(lambda: pretrained)


class Sowing(nnx.Module):
    def __call__(self, x):
        self.sow(nnx.Intermediate, "size", jnp.mean(x**2))
        return x


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:Using .Module.sow:DeprecationWarning")
def test_what_is_sown_must_be_popped():
    def popping(model, batch):
        value = loss(model, batch)
        return value + jax.tree.leaves(nnx.pop(model, nnx.Intermediate))[0]

    with pytest.raises(ValueError, match=r"layers\.1\.size.*nnx\.pop") as caught:
        oa.Problem.from_nnx(lambda rngs: network(Sowing()), loss, DATA)
    assert len(str(caught.value)) < 300
    assert_trains_as_in_nnx(lambda: network(Sowing()), loss=popping)


class Masked(Tabled):
    def __init__(self):
        super().__init__()
        self.mask = jnp.array([[0, 0, -jnp.inf]])

    def __call__(self, x):
        return self.linear(jax.nn.softmax(x + self.mask))


def with_a_closure(rngs):
    table = jnp.sin(jnp.arange(4.0))[None]
    return network(lambda x: x + table)


@pytest.mark.mostly_slow
@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"make_model": with_a_closure}, "closure.*nnx.Variable"),
        ({"loss": lambda model: 0.0}, "function of model and batch, and of rngs"),
        ({"loss": lambda model, batch: model(batch[0])}, "loss must return one real"),
        (
            {"loss": lambda model, b: loss(model, b) / 0},
            r"finite at make_model\(rngs\)",
        ),
        ({"wrt": nnx.BatchStat}, "wrt must take a parameter"),
        ({"keep_modes": "yes"}, "keep_modes must be"),
        ({"make_model": lambda rngs: Masked()}, "mask.*-inf.*allow_nonfinite=True"),
    ],
)
def test_a_refusal_names_only_arguments_of_from_nnx(changes, message):
    arguments = {"make_model": lambda rngs: network(), "loss": loss, "data": DATA}
    with pytest.raises(ValueError, match=message) as caught:
        oa.Problem.from_nnx(**arguments | changes)
    assert not {"init", "train=", "trainable"} & set(str(caught.value).split())


@pytest.mark.slow
def test_a_frozen_mask_of_minus_infinity_can_be_allowed():
    assert_trains_as_in_nnx(Masked, allow_nonfinite=True)
