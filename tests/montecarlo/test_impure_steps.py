"""Steps that `jit` would not take as they were meant are refused."""

import itertools
import random

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from flax import nnx
from flax.training.early_stopping import EarlyStopping
from sklearn.metrics import accuracy_score, roc_auc_score

import optax_adasgd as oa
from tests.helpers import QUADRATIC, SIGNS

pytestmark = pytest.mark.usefixtures("_compiling_quickly")

EXACT, SGD = oa.oracles.exact(), optax.sgd(0.1)


def simulate(change, first=lambda: jnp.ones(2), metrics=None, **options):
    options = {"loss": lambda state, _: jax.tree.leaves(state)[0].sum(), **options}
    loop = oa.Loop(lambda *_: first(), lambda state, *_: change(state), **options)
    return oa.simulate(loop, SGD, EXACT, runs=1, steps=3, metrics=metrics)


class Trainer:
    def init(self):
        self.t = 0
        return jnp.ones(2)

    def step(self, w):
        self.t += 1
        return w * min(1, self.t / 20)


def test_a_count_in_python_is_refused_at_every_call():
    counting = Trainer()
    # A pure job with the same graph comes first, and must not switch the check off.
    simulate(lambda w: w * 0.05)
    for _ in range(2):
        with pytest.raises(ValueError, match="Two traces of the step differ"):
            simulate(counting.step, counting.init)


def _seeded():
    np.random.seed(0)  # noqa: NPY002
    return jnp.ones(2), 0


@pytest.mark.parametrize(
    ("change", "first"),
    [
        (lambda s: (s[0] + np.random.randn(2), s[1]), _seeded),  # noqa: NPY002
        (jax.jit(lambda s: (s[0] + np.random.randn(2), s[1])), _seeded),  # noqa: NPY002
        (lambda w: 2 * w if random.random() < 1e-9 else w, lambda: jnp.ones(2)),
    ],
)
def test_a_draw_from_a_global_generator_is_refused_at_every_call(change, first):
    for _ in range(2):
        with pytest.raises(ValueError, match="moves the global generator"):
            simulate(change, first)


def test_a_generator_that_init_seeds_is_refused():
    script = {}

    def first():
        script["generator"] = np.random.default_rng(0)
        return jnp.ones(2)

    with pytest.raises(ValueError, match="Two traces of the step differ"):
        simulate(lambda w: w + script["generator"].normal(size=2), first)


def test_a_step_that_differs_only_in_its_first_trace_is_refused():
    calls = itertools.count()
    with pytest.raises(ValueError, match="Two traces of the step differ"):
        simulate(lambda w: w * (0.5 if next(calls) else 0.9))


def _stopping_early(state):
    return state[0] / 2, state[1].update(state[0].sum())


LABELS = np.array([0, 1])


@pytest.mark.parametrize(
    ("job", "name"),
    [
        (
            lambda: simulate(_stopping_early, lambda: (jnp.ones(2), EarlyStopping())),
            "step",
        ),
        (lambda: simulate(lambda w: w[w > 0]), "step"),
        (lambda: simulate(jnp.sin, loss=lambda w, _: float(w[0])), "loss"),
        (lambda: simulate(jnp.sin, diverged=lambda w: np.isnan(w).any()), "diverged"),
        (
            lambda: simulate(
                jnp.sin, metrics={"a": lambda w: accuracy_score(LABELS, w > 0)}
            ),
            "The metric 'a'",
        ),
        (
            lambda: simulate(
                jnp.sin, metrics={"a": lambda w: roc_auc_score(LABELS, w)}
            ),
            "The metric 'a'",
        ),
        (
            lambda: simulate(jnp.sin, metrics=oa.steps_to(lambda w: int(w[0]), 1)),
            "The metric 'steps_to'",
        ),
        (
            lambda: oa.ensemble(
                oa.Loop(
                    lambda key, _: np.asarray(jax.random.normal(key)), lambda *a: a[0]
                ),
                *(SGD, EXACT),
                runs=1,
                steps=1,
            ),
            "init",
        ),
        (lambda: oa.Problem(lambda w: w if w > 0 else -w, 1.0), "loss"),
        (
            lambda: oa.simulate(
                QUADRATIC,
                optax.sgd(lambda t: 1 if t < 9 else 0),
                SIGNS,
                runs=1,
                steps=1,
            ),
            "optimizer.update",
        ),
    ],
)
def test_a_function_that_cannot_be_traced_is_named(job, name):
    with pytest.raises(
        ValueError, match=f"^{name} must be jittable.*jnp.where"
    ) as caught:
        job()
    assert type(caught.value.__cause__).__module__ == "jax.errors"
    assert len(str(caught.value)) < 320
    assert "packed" not in str(caught.value)


def test_a_reference_in_the_state_is_refused():
    with pytest.raises(ValueError, match=r"state\['w'\] is a jax.Ref"):
        simulate(lambda state: state, lambda: {"w": jax.new_ref(jnp.ones(2))})


def test_a_step_may_make_a_reference_of_its_own():
    def change(w):
        reference = jax.new_ref(w)
        reference[0] += 1
        return reference[...]

    assert simulate(change)["final_loss"].tolist() == [[3, 4, 5]]


def test_a_float64_array_within_a_job_without_x64_is_refused():
    wide = np.linspace(1, 2, 2)

    def change(w):
        with jax.enable_x64(True):
            return (w.astype(jnp.float64) * wide).astype(w.dtype)

    with pytest.raises(ValueError, match=r"float64 array of shape \(2,\).*whole call"):
        simulate(change)
    with jax.enable_x64(True):
        assert simulate(change)["final_loss"].tolist() == [[3, 5, 9]]


def test_float64_arithmetic_within_a_job_without_x64_keeps_its_precision():
    def change(w):
        with jax.enable_x64(True):
            return (jnp.log(w.astype(jnp.float64) + 1e-10) * 1e10).astype(w.dtype)

    assert simulate(change)["final_loss"][0, 0] == pytest.approx(2, rel=1e-5)


class Tempered(eqx.Module):
    w: jax.Array
    temperature: float


def tempered_loop(differentiate):
    def init(key, optimizer):
        model = Tempered(jnp.ones(2), 2.0)
        return model, optimizer.init(eqx.filter(model, eqx.is_array))

    def loss(model):
        return jnp.sum(model.w**2) / model.temperature

    def step(state, optimizer, batch, key):
        updates, opt_state = optimizer.update(differentiate(loss, state[0]), state[1])
        model = eqx.apply_updates(state[0], updates)
        return Tempered(model.w, 0.95 * model.temperature), opt_state

    return oa.Loop(init, step, loss=lambda state, _: loss(state[0]))


@pytest.mark.parametrize("optimizer", [SGD, optax.adam(0.1), oa.adasgd(1.0)])
def test_a_float_that_equinox_would_train_is_refused(optimizer):
    loop = tempered_loop(lambda loss, model: eqx.filter_grad(loss)(model))
    with pytest.raises(ValueError, match=r"state\[0\].temperature is a Python float"):
        oa.simulate(loop, optimizer, EXACT, runs=1, steps=3)


def test_a_float_of_an_equinox_module_may_move_if_no_filter_meets_it():
    def of_weights(loss, model):
        gradient = jax.grad(lambda w: loss(Tempered(w, model.temperature)))(model.w)
        return Tempered(gradient, None)

    loop = tempered_loop(of_weights)
    state, step = loop.init(None, SGD), eqx.filter_jit(loop.step)
    for _ in range(3):
        state = step(state, SGD, None, None)
    got = oa.simulate(loop, SGD, EXACT, runs=1, steps=3)["final_loss"][0, -1]
    assert got == pytest.approx(float(loop.loss(state, None)), rel=1e-5)


@pytest.mark.parametrize(
    ("change", "name"),
    [
        (lambda layer: setattr(layer, "calls", layer.calls + 1), "calls"),
        (lambda layer: setattr(layer, "ready", True), "ready"),
        (lambda layer: layer.seen.append("batch"), "seen"),
    ],
)
def test_an_nnx_module_that_changes_a_python_attribute_is_refused(change, name):
    class Counting(nnx.Module):
        def __init__(self):
            self.w, self.calls, self.seen = nnx.Param(jnp.ones(())), 0, []

        def __call__(self, x):
            change(self)
            return self.w * x

    with pytest.raises(ValueError, match=rf"model.layers.0.{name}.*nnx.Variable"):
        oa.Problem.from_nnx(
            lambda rngs: nnx.Sequential(Counting()), lambda m, x: m(x).sum(), [1.0]
        )


def _fixed_key_loop():
    def init(key, optimizer):
        w = jax.random.normal(jax.random.PRNGKey(0))
        return {"w": w, "opt": optimizer.init(w), "unused": key}

    def step(state, optimizer, batch, key):
        updates, opt = optimizer.update(state["w"] - batch.mean(), state["opt"])
        return {**state, "w": state["w"] + updates, "opt": opt}

    return oa.Loop(init, step, [0.0, 1.0], loss=lambda s, _: (s["w"] - 0.5) ** 2)


@pytest.mark.slow
def test_copies_of_one_run_get_a_warning_and_a_headline(tmp_path):
    loop, rivals = _fixed_key_loop(), {"slow": SGD, "fast": optax.sgd(0.5)}
    with pytest.warns(UserWarning, match=r"All runs are copies of one run.*PRNGKey"):
        both = oa.compare(loop, rivals, EXACT, runs=1000, steps=3)
    both.save(tmp_path / "both.npz")
    headline = str(oa.Comparison.load(tmp_path / "both.npz")).splitlines()[0]
    assert "All 1,000 runs are copies of one run" in headline
    assert "copies of one run" in str(both["slow"])
    with pytest.raises(ValueError, match="no randomness"):
        oa.rare_tail(loop, SGD, EXACT, "final_loss", steps=3, delta=0.01)

    on_batches = oa.compare(loop, rivals, oa.oracles.minibatch(1), runs=1000, steps=3)
    assert "copies" not in str(on_batches)


def test_randomness_that_takes_several_steps_to_reach_a_metric_counts():
    def step(state, optimizer, batch, key):
        return [*state[1:], jax.random.normal(key)]

    loop = oa.Loop(lambda *_: [jnp.zeros(())] * 4, step, loss=lambda s, _: s[0])
    results = oa.simulate(loop, SGD, EXACT, runs=2, steps=5)
    assert len(set(results["final_loss"][:, -1])) == 2
    assert "copies" not in str(results)
