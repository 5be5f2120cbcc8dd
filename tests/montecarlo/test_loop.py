"""A user's own step under each verb, against the same functions in a Python loop."""

import dataclasses
import types

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from flax import nnx
from matplotlib.figure import Figure
from scipy import stats

import optax_adasgd as oa
from tests import loops, plain
from tests.helpers import FALSE_ALARM, assert_same_results, compilations
from tests.loops import DATA, LOOPS
from tests.plain import start_key

pytestmark = pytest.mark.usefixtures("_compiling_quickly")

EXACT, SGD, ADAM = oa.oracles.exact(), optax.sgd(0.1), optax.adam(0.05)
BATCHES = oa.oracles.minibatch(8)
CASES = [
    ("nnx", "epochs"),
    ("linen", "minibatch"),
    ("equinox", "exact"),
    ("no data", "exact"),
]


def job(name, oracle):
    made = EXACT if oracle == "exact" else getattr(oa.oracles, oracle)(8)
    return LOOPS[name], made, None if name == "no data" else DATA


def losses(loop, optimizer, oracle, data, **which):
    states = plain.of_loop(loop, optimizer, oracle, data=data, **which)
    return [loop.loss(state, data) for state in states]


def simple(first, change):
    return oa.Loop(lambda key, optimizer: first(), lambda state, *_: change(state))


def values(loop, metric, steps=4):
    size = {"runs": 1, "steps": steps, "record_at": range(1, steps + 1)}
    return oa.simulate(loop, SGD, EXACT, metrics={"m": metric}, **size)["m"][0].tolist()


@pytest.mark.slow
@pytest.mark.parametrize(("name", "oracle"), CASES)
def test_simulate_and_replay_give_what_a_python_loop_gives(name, oracle):
    loop, made, data = job(name, oracle)
    size = {"steps": 7, "seed": 3}
    results = oa.simulate(loop, ADAM, made, runs=5, record_at=range(1, 8), **size)
    wanted = losses(loop, ADAM, oracle, data, run=4, **size)
    np.testing.assert_allclose(results["final_loss"][4], wanted, rtol=2e-4)
    assert not results.diverged.any()
    assert len(set(results["final_loss"][:, -1])) == 5

    run = oa.replay(loop, ADAM, made, run=4, **size)
    np.testing.assert_allclose(run.loss[1:], wanted[:-1], rtol=2e-4)
    assert type(run.params) is type(loop.init(jax.random.key(0), ADAM))
    assert run.gradient is run.opt_state is run.stochastic_gradient is None


@pytest.mark.slow
def test_a_replayed_state_holds_the_users_own_optimizer():
    run = oa.replay(LOOPS["linen"], ADAM, BATCHES, run=0, steps=3, record_at=[1, 3])
    assert run.params.tx is ADAM
    assert run.next_params.step.tolist() == [1, 3]


@pytest.mark.slow
@pytest.mark.parametrize(("name", "oracle"), CASES)
def test_the_points_of_a_sweep_give_what_python_loops_give(name, oracle):
    loop, made, data = job(name, oracle)
    rates = [0.01, 0.05, 0.02]
    size = {"runs": 2, "steps": 400, "record_at": [3, 400]}  # They share a tile.
    found = oa.sweep(loop, optax.adam, made, {"learning_rate": rates}, **size)
    for rate, results in zip(rates[1:], found.results[1:], strict=True):
        wanted = losses(loop, optax.adam(rate), oracle, data, run=1, steps=3)
        np.testing.assert_allclose(results["final_loss"][1, 0], wanted[-1], rtol=2e-4)


@pytest.mark.slow
def test_a_step_may_differentiate_and_map_its_optimizer_and_a_metric_may_call_it():
    def ahead(w, optimizer):
        return w + optimizer.update(jnp.sin(w), optimizer.init(w))[0]

    def step(state, optimizer, batch, key):
        outer = jax.grad(lambda w: ahead(w, optimizer) ** 2 / 7)
        return state.replace(params=state.params - jax.vmap(outer)(state.params))

    def init(key, optimizer):
        params = jax.random.normal(key, (2,))
        return loops.TrainState(0, None, params, optimizer, ())

    def make(rate):
        # Adam's derivative holds scalars that JAX computes from its settings. The last
        # point rounds to the first, so that the check of factories cannot step in.
        return optax.adam(rate, b1=rate, eps=1 + rate)

    loop = oa.Loop(init, step, loss=lambda state, _: ahead(state.params[0], state.tx))
    size = {"runs": 2, "steps": 400, "record_at": [2, 400]}
    grid = {"rate": [0.1, 0.3, 0.6, 0.1 + 1e-12]}
    found = oa.sweep(loop, make, EXACT, grid, **size)
    for point, results in zip(found.points, found, strict=True):
        wanted = losses(loop, make(**point), "exact", None, run=1, steps=2)
        np.testing.assert_allclose(results["final_loss"][1, 0], wanted[-1], rtol=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["nnx", "linen"])
def test_a_new_learning_rate_compiles_nothing(name):
    oa.simulate(LOOPS[name], optax.adam(0.1), BATCHES, runs=2, steps=2)
    with compilations() as seen:
        oa.simulate(LOOPS[name], optax.adam(0.2), BATCHES, runs=2, steps=2)
    assert not seen


@pytest.mark.slow
def test_the_step_gets_an_optimizer_of_the_users_type():
    seen = []

    def init(key, optimizer):
        seen.append(type(optimizer))
        return loops.pinn_init(key, optimizer)

    loop = oa.Loop(init, loops.pinn_step, loss=loops.pinn_loss)
    for optimizer in (optax.scale(-0.1), optax.MultiSteps(SGD, 2)):
        seen.clear()
        got = oa.simulate(loop, optimizer, EXACT, runs=1, steps=2)["final_loss"][0]
        assert set(seen) == {type(optimizer)}
        wanted = losses(loop, optimizer, "exact", None, run=0, steps=2)
        np.testing.assert_allclose(got, wanted, rtol=1e-5)


def test_compare_gives_each_optimizer_the_same_keys():
    def step(state, optimizer, batch, key):
        return state + jax.random.normal(key)

    loop = oa.Loop(lambda key, _: jax.random.normal(key), step, loss=lambda s, _: s)
    with pytest.warns(UserWarning, match="All optimizers gave the same runs"):
        both = oa.compare(loop, {"a": SGD, "b": ADAM}, EXACT, runs=6, steps=5)
    assert_same_results(both["a"], both["b"], rtol=0)
    assert "loop custom" in " ".join(str(both).split())


@pytest.mark.slow
def test_a_checkpoint_extends_and_refuses_another_step(tmp_path):
    def run(loop, runs, **more):
        return oa.simulate(loop, ADAM, BATCHES, runs=runs, steps=5, **more)

    path = tmp_path / "job.npz"
    run(LOOPS["nnx"], 3, checkpoint=path)
    assert_same_results(run(LOOPS["nnx"], 6, checkpoint=path), run(LOOPS["nnx"], 6))
    assert oa.Results.load(path).runs == 6

    def twice(state, *more):
        return loops.nnx_step(loops.nnx_step(state, *more), *more)

    other = oa.Loop(loops.nnx_init, twice, DATA, loss=loops.nnx_loss)
    with pytest.raises(ValueError, match="checkpoint"):
        run(other, 6, checkpoint=path)


@pytest.mark.slow
def test_rare_tail_finds_the_law_of_a_loop():
    def init(key, optimizer):
        w = jax.random.normal(key)
        return loops.TrainState.create(apply_fn=None, params={"w": w}, tx=optimizer)

    def step(state, optimizer, batch, key):
        return state.apply_gradients(grads={"w": jax.random.normal(key)})

    loop = oa.Loop(init, step, loss=lambda state, _: state.params["w"])
    tail = oa.rare_tail(
        loop, optax.sgd(0.25), EXACT, "final_loss", steps=16, delta=1e-5
    )
    # The interval is Student's over 16 populations, and so approximate.
    _, lower, upper = tail.quantile(1e-5, confidence=0.9999)
    assert lower <= 2**0.5 * stats.norm.isf(1e-5) <= upper < lower + 1


@pytest.mark.slow
def test_a_metric_object_sees_both_states_and_cannot_change_them():
    class Travel:
        def init(self, loop, state):
            assert loop is LOOPS["nnx"]
            return 0.0

        def update(self, total, loop, step):
            before, after = (s[0].last.bias for s in (step.params, step.next_params))
            moved = jnp.abs(after[0] - before[0])
            after[...] += 1
            return total + moved

        def value(self, total, loop, state, steps):
            return total

    size = {"runs": 1, "steps": 4}
    got = oa.simulate(LOOPS["nnx"], ADAM, EXACT, metrics=Travel(), **size)["Travel"]
    states = plain.of_loop(LOOPS["nnx"], ADAM, data=DATA, run=0, steps=4)
    path = [0, *(float(state[0].last.bias[0]) for state in states)]
    np.testing.assert_allclose(got[0, -1], np.abs(np.diff(path)).sum(), rtol=1e-4)


@pytest.mark.slow
def test_a_step_may_reseed_the_state_with_its_key():
    def step(state, optimizer, batch, key):
        nnx.reseed(state[0], default=key)
        return loops.nnx_step(state, optimizer, batch, key)

    loop = oa.Loop(loops.nnx_init, step, DATA, loss=loops.nnx_loss)
    got = oa.simulate(loop, SGD, EXACT, runs=2, steps=2)["final_loss"][1]
    np.testing.assert_allclose(
        got, losses(loop, SGD, "exact", DATA, run=1, steps=2), 1e-4
    )


@pytest.mark.slow
def test_rare_tail_keeps_fixed_and_repeated_draws_of_the_start():
    def init(key, optimizer):
        def draw():
            return jax.random.normal(jax.random.fold_in(key, 1))

        own = jax.random.uniform(jax.random.fold_in(key, 2))
        return own + 100 * (draw() - draw()) + jax.random.normal(jax.random.key(0))

    loop = oa.Loop(init, lambda w, *_: w, loss=lambda w, _: w)
    effort = {"populations": 8, "population_size": 32, "plain_runs": 4096}
    tail = oa.rare_tail(loop, None, EXACT, "final_loss", steps=1, delta=0.1, **effort)
    _, lower, upper = tail.quantile(0.1, confidence=1 - FALSE_ALARM)
    assert lower < 0.9 + jax.random.normal(jax.random.key(0)) < upper < lower + 0.1


def test_python_numbers_move_if_a_step_moves_them():
    def change(s):
        assert type(s["size"]) is int
        return {**s, "a": s["b"], "b": s["b"] + 1, "on": s["a"] > 0}

    loop = simple(lambda: {"a": 0, "b": 0, "size": 3, "on": False}, change)
    assert values(loop, lambda s: s["a"] + 10 * s["on"]) == [0, 1, 12, 13]


def test_a_python_number_does_not_raise_the_precision_of_what_it_meets():
    loop = simple(
        lambda: (jnp.ones((), jnp.bfloat16), 0.001), lambda s: (s[0] + s[1], s[1] * 1.5)
    )
    wanted = [float(state[0]) for state in plain.of_loop(loop, SGD, run=0, steps=4)]
    assert values(loop, lambda s: s[0]) == wanted == [1] * 4


@pytest.mark.parametrize("shape", [(), (4,)])
def test_a_weakly_typed_array_stays_weak(shape):
    loop = simple(
        lambda: (jnp.ones(shape, jnp.bfloat16), jnp.full(shape, 0.999)),
        lambda s: (s[0] * s[1], s[1]),
    )
    step = jax.jit(lambda state: loop.step(state, SGD, None, None))
    wanted = step(step(loop.init(None, SGD)))[0]
    assert (wanted.dtype, wanted.max()) == (jnp.bfloat16, 1)
    assert values(loop, lambda s: s[0].max()) == [1] * 4
    run = oa.replay(loop, SGD, EXACT, run=0, steps=9, record_at=[1, 9])
    assert (run.next_params[0] == 1).all()


def test_a_weakly_typed_array_in_an_optimizers_state_stays_weak():
    shrink = optax.GradientTransformation(
        lambda w: jnp.full(1, 0.999), lambda g, decay, w: (w * decay - w, decay)
    )
    problem = oa.Problem(lambda w: w[0].astype(jnp.float32), jnp.ones(1, jnp.bfloat16))
    size = {"runs": 1, "steps": 2, "metrics": {"m": _LastUpdate()}}
    assert oa.simulate(problem, shrink, EXACT, **size)["m"].tolist() == [[0, 0]]


class _LastUpdate:
    def init(self, problem, params):
        return 0.0

    def update(self, state, problem, step):
        return jnp.float32(step.params * step.opt_state - step.params)[0]

    def value(self, state, problem, params, steps):
        return state


def _to_eval(state):
    state["model"].eval()
    return state


def _counting(state):
    state[1].count += 1
    return state


def _sharing():
    model = nnx.Linear(1, 1, rngs=nnx.Rngs(0))
    return model, model


@dataclasses.dataclass
class Plain:
    w: object


W = jnp.ones(2)


@pytest.mark.parametrize(
    ("first", "change", "message"),
    [
        (lambda: W, lambda s: None, "step must return the state"),
        (lambda: None, lambda s: s, "init must return the state"),
        (lambda: "text", lambda s: s, "holds an array"),
        (lambda: {"w": W}, lambda s: (s, 0.5), "pass Loop.*has_aux=True"),
        (lambda: {"w": W}, lambda s: (s, 1, 2), "but state differs"),
        (lambda: [{"w": W}], lambda s: [{"w": W, "v": W}], r"state\[0\]\['v'\] diff"),
        (lambda: {"a": W, "b": None}, lambda s: {"a": W, "b": W}, r"state\['b'\] diff"),
        (lambda: {"w": W}, lambda s: {"w": W[:1]}, r"state\['w'\] from an array of"),
        (lambda: W / 2, lambda s: s.astype(int), "from float32 into int32"),
        (lambda: (W, "up"), lambda s: (W, "down"), r"state\[1\] from 'up' to 'down'"),
        (
            lambda: {"model": loops.Tied(nnx.Rngs(0))},
            _to_eval,
            r"\['model'\].drop diff",
        ),
        (lambda: (W, types.SimpleNamespace(count=0)), _counting, "in place"),
        (
            lambda: (W, np.random.default_rng(0)),
            lambda s: (s[0] + s[1].normal(), s[1]),
            r"state\[1\] in place",
        ),
        (lambda: (W, (x for x in "ab")), lambda s: s, "generator, which is no pytree"),
        (lambda: Plain(W + 1), lambda s: s, "Plain, which is no pytree"),
        (_sharing, lambda s: (s[0], nnx.clone(s[1])), "nnx.clone"),
    ],
)
def test_a_bad_state_is_refused_before_compiling(first, change, message):
    loop = simple(first, change)
    with compilations() as seen, pytest.raises(ValueError, match=message) as caught:
        oa.simulate(loop, SGD, EXACT, runs=1, steps=1, metrics=lambda state: 0.0)
    assert not seen
    assert len(str(caught.value)) < 220


def test_an_array_in_a_closure_of_the_state_is_refused():
    def init(key, optimizer):
        w = jax.random.normal(key)
        return W, lambda: w

    loop = oa.Loop(init, lambda s, *_: (s[0] + s[1](), s[1]), loss=lambda s, _: s[0][0])
    with pytest.raises(ValueError, match=r"the step reads.*not in a closure"):
        oa.simulate(loop, SGD, EXACT, runs=1, steps=1)


@pytest.mark.parametrize(
    ("loop", "oracle", "metrics", "message"),
    [
        (LOOPS["linen"], oa.oracles.sphere(1.0), None, "minibatch, epochs or exact"),
        (LOOPS["linen"], "exact", None, "minibatch, epochs or exact"),
        (LOOPS["linen"], oa.oracles.epochs(41), None, "the 40 rows"),
        (LOOPS["no data"], BATCHES, None, "minibatch needs data"),
        (LOOPS["no data"], EXACT, "max_gap", "one built-in metric"),
        (oa.Loop(loops.pinn_init, loops.pinn_step), EXACT, None, "has no loss"),
        (
            oa.Loop(loops.pinn_init, loops.pinn_step, loss=lambda s, _: s["w"]),
            EXACT,
            None,
            "one real scalar",
        ),
    ],
)
def test_a_bad_job_is_refused(loop, oracle, metrics, message):
    with pytest.raises(ValueError, match=message):
        oa.simulate(loop, SGD, oracle, runs=1, steps=1, metrics=metrics)


def test_bad_functions_are_refused_at_once():
    with pytest.raises(
        ValueError, match="init must be a function of key and optimizer"
    ):
        oa.Loop(lambda key: 0, loops.pinn_step)
    with pytest.raises(ValueError, match="step must be a function of state"):
        oa.Loop(loops.pinn_init, lambda state, batch: state)


def test_the_checks_refuse_a_loop():
    for check in (oa.check_bounds, oa.check_lemmas):
        with pytest.raises(ValueError, match="got a Loop"):
            check(
                LOOPS["linen"],
                BATCHES,
                learning_rate=1,
                gamma=1,
                delta=0.1,
                runs=2,
                steps=2,
            )
    with pytest.raises(ValueError, match="got a Loop"):
        oa.estimate_constants(LOOPS["linen"], BATCHES, [W])


@pytest.mark.slow
def test_the_plot_of_a_replayed_loop_shows_its_loss():
    job = LOOPS["no data"], SGD, EXACT
    run = oa.replay(*job, run=0, steps=3)
    panels = [Figure().subplots()]
    (ax,) = oa.report.plot_replay(run, oa.simulate(*job, runs=4, steps=3), axes=panels)
    np.testing.assert_allclose(ax.lines[-1].get_ydata(), run.loss[1:])
    with pytest.raises(ValueError, match="no loss to draw"):
        oa.report.plot_replay(
            run._replace(loss=None), oa.simulate(*job, runs=4, steps=3)
        )


def test_runs_take_all_their_steps_whatever_record_at_lists():
    job = simple(lambda: jnp.zeros(()), lambda t: t + 1), SGD, EXACT
    size = {"runs": 1, "steps": 1000, "record_at": range(250, 1000, 250)}
    results = oa.simulate(*job, **size, metrics={"t": lambda t: t})
    assert results["t"].tolist() == [[250, 500, 750, 1000]]
    assert "steps per run 1,000 " in " ".join(str(results).split())


def test_the_state_may_close_over_an_array_that_needs_no_key():
    def init(key, optimizer):
        table = jnp.sin(jnp.arange(2.0))
        # As in FlowJAX. Folding constants would raise in the branch that is not taken.
        table = eqx.error_if(table, table.min() < 0, "negative")
        return jax.random.normal(key, (2,)), lambda w: w + table

    job = oa.Loop(init, lambda s, *_: (s[1](s[0]), s[1])), None, EXACT
    first = oa.replay(*job, run=1, steps=1).params[0][0]
    models, add = oa.ensemble(*job, runs=2, steps=3)
    np.testing.assert_allclose(models[1], first + 3 * np.sin([0, 1]), 1e-5)
    np.testing.assert_allclose(add(0), np.sin([0, 1]))


def test_mixing_the_keys_of_init_and_of_a_step_gets_a_way_out_that_works():
    def job(convert):
        def step(best, optimizer, batch, key):
            return jax.lax.cond(jax.random.bernoulli(key), lambda: key, lambda: best)

        loop = oa.Loop(lambda key, _: convert(key), step)
        size = {"runs": 4, "steps": 3, "metrics": jax.random.uniform}
        return oa.simulate(loop, None, EXACT, **size)

    with pytest.raises(ValueError, match="step mixes two kinds of key") as caught:
        job(lambda key: key)
    advice = str(caught.value).partition("convert it: ")[2].rstrip(".")
    assert len(set(job(eval(f"lambda key: {advice}"))["uniform"][:, -1])) == 4


def _two_players(unpack):
    def init(key, optimizers):
        w = jax.random.normal(key, (2,))
        return w, [each.init(w[0]) for each in unpack(optimizers)]

    def step(state, optimizers, batch, key):
        triples = zip(unpack(optimizers), *state, strict=True)
        updates, opt_states = zip(*(o.update(w, s) for o, w, s in triples), strict=True)
        return state[0] + jnp.stack(updates), list(opt_states)

    return oa.Loop(init, step, loss=lambda state, _: state[0][0] ** 2 + state[0][1])


@pytest.mark.slow
@pytest.mark.parametrize(
    ("pack", "unpack"),
    [
        (lambda a, b: {"critic": a, "actor": b}, dict.values),
        (lambda a, b: (a, b), tuple),
        (lambda a, b: [optax.MultiSteps(a, 2), b], list),
    ],
)
def test_a_loop_may_have_several_optimizers(pack, unpack):
    def make(rate):
        return pack(optax.sgd(rate), optax.adam(rate / 3))

    loop, size = _two_players(unpack), {"runs": 2, "steps": 400, "record_at": [4, 400]}
    swept = oa.sweep(loop, make, EXACT, {"rate": [0.1, 0.3, 0.6]}, **size)
    both = oa.compare(loop, {"slow": make(0.1), "fast": make(0.6)}, EXACT, **size)
    assert_same_results(both["fast"], swept[2])
    for point, results in zip(swept.points, swept, strict=True):
        wanted = losses(loop, make(**point), "exact", None, run=1, steps=4)
        np.testing.assert_allclose(results["final_loss"][1, 0], wanted[-1], rtol=1e-4)
    run = oa.replay(loop, make(0.6), EXACT, run=1, steps=5)
    np.testing.assert_allclose(run.loss[-1], wanted[-1], rtol=1e-4)


def test_a_loop_may_have_no_optimizer():
    def step(w, optimizer, batch, key):
        assert optimizer is None
        return w / 2

    loop = oa.Loop(lambda key, _: jax.random.normal(key), step, loss=lambda w, _: w)
    job, size = (loop, None, EXACT), {"runs": 3, "steps": 2}
    wanted = losses(loop, None, "exact", None, run=2, steps=2)
    np.testing.assert_allclose(oa.simulate(*job, **size)["final_loss"][2], wanted, 1e-6)
    np.testing.assert_allclose(oa.ensemble(*job, **size)[2], wanted[-1], 1e-6)
    assert oa.dry_run(*job, **size).bytes > 0


@pytest.mark.parametrize(
    ("problem", "optimizer", "message"),
    [
        (LOOPS["no data"], {"a": SGD, "b": 0.1}, r"or None, got 0.1 at \['b'\]"),
        (LOOPS["no data"], optax.sgd, "a dict or a tuple of them"),
        (oa.Problem(jnp.square, 1.0), {"a": SGD}, "must be an Optax transformation"),
        (oa.Problem(jnp.square, 1.0), None, "must be an Optax transformation"),
    ],
)
def test_a_bad_optimizer_is_refused(problem, optimizer, message):
    with pytest.raises(ValueError, match=message):
        oa.simulate(problem, optimizer, EXACT, runs=1, steps=1)


@pytest.mark.mostly_slow
@pytest.mark.parametrize("rows", [30, 300_000])  # The latter are taken in chunks.
@pytest.mark.parametrize("as_loop", [True, False])
def test_an_infinity_times_false_is_zero_as_under_jit(as_loop, rows):
    generator = np.random.default_rng(0)
    x = generator.normal(size=(rows, 3)).astype(np.float32)
    legal = (generator.random((rows, 8)) < 0.5) | (np.arange(8) == 0)

    def loss(w, batch):
        logits = jnp.where(batch[1], batch[0] @ w, -jnp.inf)
        return -(jax.nn.log_softmax(logits) * batch[1]).sum(1).mean()

    def init(key, *_):
        return jax.random.normal(key, (3, 8))

    def step(w, optimizer, batch, key):
        return w - jax.grad(loss)(w, batch) / 10

    problem = oa.Loop(init, step, (x, legal), loss=loss)
    if not as_loop:
        problem = oa.Problem.from_data(loss, init, (x, legal))
    got = oa.simulate(problem, SGD, EXACT, runs=5, steps=1, metrics="final_loss")
    w = jax.jit(lambda *a: step(a[0], None, a[1], None))(
        init(start_key(0, 4)), (x, legal)
    )
    wanted = float(jax.jit(loss)(w, (x, legal)))
    assert got["final_loss"][4, 0] == pytest.approx(wanted, 1e-4)
    assert np.isfinite(wanted)
