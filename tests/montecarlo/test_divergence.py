"""When a run of a loop counts as diverged, and what the tables say of it."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from flax.training.dynamic_scale import DynamicScale
from jax import lax

import optax_adasgd as oa
from tests.helpers import assert_same_results

pytestmark = pytest.mark.usefixtures("_compiling_quickly")

EXACT, SGD, INF = oa.oracles.exact(), optax.sgd(0.1), np.inf


def counting(first, change, **options):
    """A loop whose state is `first` and a count, with `change(state, t)` as step t."""

    def step(state, optimizer, batch, key):
        return {**state, **change(state, state["t"] + 1), "t": state["t"] + 1}

    return oa.Loop(lambda key, _: {**first, "t": jnp.int32(0)}, step, **options)


def counts(loop, record_at=(1, 2, 3, 4), metric=lambda state: state["t"]):
    size = {"runs": 1, "steps": max(record_at), "record_at": record_at}
    return oa.simulate(loop, SGD, EXACT, metrics={"m": metric}, **size)["m"][0].tolist()


@pytest.mark.parametrize(
    ("change", "wanted"),
    [
        # A mask that starts at -inf is no divergence.
        (lambda w, t: w + 1, [1, 2, 3, 4]),
        (lambda w, t: w / (t - 3), [1, 2, INF, INF]),
        (lambda w, t: jnp.where(t == 2, w[::-1], jnp.tanh(w)), [1, INF, INF, INF]),
    ],
)
def test_a_run_diverges_once_a_finite_float_is_not(change, wanted):
    def masked(s, t):
        return {"w": change(s["w"], t).at[1].set(-INF)}

    assert counts(counting({"w": jnp.array([1.0, -INF])}, masked)) == wanted


def test_divergence_is_judged_at_the_horizons():
    def change(s, t):  # Under jit, -inf * False is 0.
        return {"w": s["w"] * (s["w"] > 0) - jnp.where(t == 2, INF, 0)}

    loop = counting({"w": jnp.ones(2)}, change)
    assert counts(loop, [1, 3]) == [1, 3]
    assert counts(loop, [1, 2, 3]) == [1, INF, INF]


def _in_a_scan(old, t, bad):
    return lax.scan(lambda _, x: (x * bad, None), old, jnp.ones((2, 4)))[0]


def _in_a_while_loop(old, t, bad):
    def body(carry):
        return carry[0] + 1, jnp.full(4, bad)

    return lax.while_loop(lambda c: c[0] < t, body, (jnp.int32(0), old))[1]


WRITES = {
    "replaced": lambda old, t, bad: jnp.full(4, bad),
    "now and then": lambda old, t, bad: jnp.where(t % 2 == 0, bad, old),
    "in a branch": lambda old, t, bad: lax.cond(
        t % 2 == 0, lambda: jnp.full(4, bad), lambda: old
    ),
    "as a history": lambda old, t, bad: old.at[t].set(bad),
    "in a scan": _in_a_scan,
    "in a while loop": _in_a_while_loop,
}


@pytest.mark.parametrize("write", WRITES.values(), ids=WRITES)
def test_a_leaf_counts_only_if_steps_read_it(write):
    def change(s, t):
        return {"w": s["w"] / 2, "log": write(s["log"], t, 0 * s["w"] / 0)}

    def reading(s, t):
        return {**change(s, t), "w": s["w"] + jnp.nansum(s["log"])}

    first = {"w": jnp.float32(1), "log": jnp.zeros(4)}
    assert counts(counting(first, change), [2, 4]) == [2, 4]
    assert counts(counting(first, reading), [2, 4]) == [INF, INF]


def test_a_gradient_norm_under_dynamic_scaling_is_no_divergence():
    def loss(w):
        return jnp.sum(jnp.float16(w) ** 2).astype(jnp.float32)

    def change(s, t):
        scale, is_fine, _, gradient = s["scale"].value_and_grad(loss)(s["w"])
        w = jnp.where(is_fine, s["w"] - gradient / 10, s["w"])
        return {"w": w, "scale": scale, "norm": jnp.linalg.norm(gradient)}

    loop = counting({"w": jnp.ones(2), "scale": DynamicScale(), "norm": 0.0}, change)
    assert counts(loop, [1, 9], lambda s: jnp.isinf(s["norm"])) == [1, 0]


def _blowing_up(s, t):
    w = jnp.where(t < 3, s["w"] / 2, s["w"] * 1e30)
    return {"w": w, "best": jnp.fmin(s["best"], w**2)}


def test_diverged_replaces_the_rule():
    def with_rule(diverged):
        first = {"w": jnp.float32(1), "best": jnp.float32(1)}
        loop = counting(first, _blowing_up, loss=lambda s, _: s["w"], diverged=diverged)
        metrics = ["final_loss", {"best": lambda s: s["best"]}]
        size = {"runs": 1, "steps": 9, "record_at": [2, 3, 9]}
        return oa.simulate(loop, SGD, EXACT, metrics=metrics, **size)

    assert with_rule(None)["best"].tolist() == [[1 / 16, 1 / 16, INF]]
    never = with_rule(lambda state: False)
    assert never["best"].tolist() == [[1 / 16] * 3]
    assert not never.diverged.any()
    early = with_rule(lambda state: state["w"] > 1e6)
    assert early["best"].tolist() == [[1 / 16, INF, INF]]
    assert "diverged(state) in run 0" in str(early)


@pytest.mark.parametrize(
    "diverged",
    [lambda s: None, lambda s: s["w"].sum(), lambda s: s["w"] > 0, lambda s: 0],
)
def test_diverged_must_return_one_boolean(diverged):
    loop = counting({"w": jnp.ones(2)}, lambda s, t: {}, diverged=diverged)
    with pytest.raises(ValueError, match="diverged must return one boolean"):
        counts(loop)


def _start(key):
    return 1 + jax.random.uniform(key)


def _as_loop(loss):
    def step(state, optimizer, batch, key):
        updates, opt_state = optimizer.update(jax.grad(loss)(state[0]), state[1])
        return state[0] + updates, opt_state

    def init(key, optimizer):
        return (w := _start(key)), optimizer.init(w)

    return oa.Loop(init, step, loss=lambda state, _: loss(state[0]))


def test_a_loss_that_overflows_is_a_divergence_as_for_a_problem():
    job = optax.sgd(1e10), EXACT
    size = {"runs": 3, "steps": 2, "metrics": ["final_loss"]}
    loop = oa.simulate(_as_loop(jnp.square), *job, **size)
    problem = oa.simulate(oa.Problem(jnp.square, _start), *job, **size)
    assert_same_results(loop, problem)
    assert loop.diverged.all()
    for results in (loop, problem):
        assert results.settings["diverged_by"] == {"final_loss": 0}


@pytest.mark.slow
def test_the_tables_name_what_failed_first(tmp_path):
    def init(key, optimizer):
        return {"a": jax.random.bernoulli(key) * 1.0, "b": jnp.float32(1)}

    def step(s, optimizer, batch, key):
        b = s["b"] * optimizer.update(1e15, optimizer.init(1.0))[0]
        return {"a": s["a"] / s["a"], "b": b}

    job = oa.Loop(init, step, loss=lambda s, _: s["a"]), optax.sgd(1), EXACT
    size = {"steps": 5, "checkpoint": tmp_path / "job.npz"}
    oa.simulate(*job, runs=1, **size)
    results = oa.simulate(*job, runs=20, **size)
    early = np.isinf(results["final_loss"][:, 0])
    assert 0 < early.sum() < 20
    wanted = {"state['a']": early.argmax(), "state['b']": early.argmin()}
    assert results.settings["diverged_by"] == wanted
    assert f"state['b'] in run {early.argmin()}" in str(
        oa.Results.load(size["checkpoint"])
    )
    assert len(oa.simulate(*job, runs=1, **size).settings["diverged_by"]) == 1

    size = {"runs": 20, "steps": 5}
    rivals = {"fast": optax.sgd(1), "slow": optax.sgd(1e-15)}
    assert "divergence cause of fast" in str(oa.compare(job[0], rivals, EXACT, **size))
    grid = {"learning_rate": [1, 1e-15]}
    assert "state['b'] in" in str(oa.sweep(job[0], optax.sgd, EXACT, grid, **size))


def test_steps_to_follows_the_same_rule():
    def change(s, t):
        return {"w": s["w"] / (3 - t), "log": s["w"] * jnp.nan}

    loop = counting({"w": jnp.float32(1), "log": 0.0}, change)
    for target, wanted in ((2, 2), (3, INF)):
        time = oa.steps_to(oa.higher_is_better(lambda s: s["t"]), target)
        assert counts(loop, [4], time) == [wanted]
