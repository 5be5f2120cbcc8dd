"""Every optimizer that Optax exports equals a plain loop, or is refused."""

import inspect

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from optax import contrib
from scipy import stats

import optax_adasgd as oa
from tests.helpers import FALSE_ALARM, compilations

pytestmark = pytest.mark.usefixtures("_compiling_quickly")

EXACT, SGD, STEPS = oa.oracles.exact(), optax.sgd(0.1), 7
START = {"m": np.float32([[1, -2, 0.5], [0.3, 1, -1]]), "v": np.float32([0.5, 2])}


def loss(p):
    return jnp.sum(p["m"] ** 2) / 4 + jnp.sum(jnp.cosh(p["v"] - p["m"][:, 0])) - 2


PROBLEM = oa.Problem(loss, START)
ARGUMENTS = {
    "learning_rate": 0.05,
    "base_optimizer": SGD,
    "fast_optimizer": SGD,
    "optimizer": SGD,
    "adv_optimizer": optax.chain(contrib.normalize(), optax.sgd(0.01)),
    "opt": SGD,
    "inner": SGD,
    "every_k_schedule": 2,
    "sync_period": 3,
    "slow_step_size": 0.5,
    "l2_norm_clip": 1e9,
    "noise_multiplier": 0.0,
    "seed": 0,
    "max_consecutive_errors": 2,
    "max_backtracking_steps": 9,
    "max_linesearch_steps": 9,
}
# Noise is turned off here, since each run gets its own; it has tests below.
MORE = {"noisy_sgd": {"eta": 0.0, "key": 0}, "dpsgd": {"key": 0}}
MORE["differentially_private_aggregate"] = {"key": 0}
REFUSED = {"dpsgd", "differentially_private_aggregate"}
# Parts of optimizers that keep the gradient's sign.
NEEDS_A_RATE = {"reduce_on_plateau", "normalize"}
FROM_OPTAX_ITSELF = {"lookahead", "MultiSteps", "apply_if_finite", "nadam", "nadamw"}


def exported():
    """Optax's ready optimizers and wrappers, and all transformations of `contrib`."""
    for name, make in inspect.getmembers(optax, callable):
        is_alias = getattr(make, "__module__", "").endswith(".alias")
        if is_alias or name in FROM_OPTAX_ITSELF or name.endswith("_linesearch"):
            yield name, make
    for name, make in inspect.getmembers(contrib, inspect.isfunction):
        is_helper = name.startswith(("scale_by", "hutchinson")) or name.endswith(
            "params"
        )
        if not is_helper:
            yield name, make


def build(name, make):
    parameters = inspect.signature(make).parameters.values()
    wanted = [
        p.name for p in parameters if p.default is p.empty or p.name == "learning_rate"
    ]
    arguments = {key: ARGUMENTS[key] for key in wanted} | MORE.get(name, {})
    if "seed" in arguments:  # As Optax 0.2.6 has it.
        del arguments["key"]
    optimizer = make(**arguments)
    if name in NEEDS_A_RATE or name.endswith("_linesearch"):
        return optax.chain(SGD, optimizer)
    return optimizer


def plain_loop(name, optimizer):
    def step(carry):
        params, state = carry
        point = params.fast if name == "lookahead" else params
        value, grad = jax.value_and_grad(loss)(point)
        extra = {}
        if name.startswith(("polyak", "momo", "reduce_on")):
            extra = {"value": value}
        elif name == "lbfgs" or name.endswith("_linesearch"):
            extra = {"value": value, "grad": grad, "value_fn": loss}
        elif name == "sophia":
            extra = {"obj_fn": loss}
        elif name == "opaque sam":
            extra = {"grad_fn": lambda point, _: jax.grad(loss)(point)}
        updates, state = optimizer.update(grad, state, params, **extra)
        return optax.apply_updates(params, updates), state

    params = jax.tree.map(jnp.asarray, START)
    if name == "lookahead":
        params = optax.LookaheadParams.init_synced(params)
    carry, jitted = (params, optimizer.init(params)), jax.jit(step)
    for _ in range(STEPS):
        carry = jitted(carry)
    return carry[0]


CASES = dict(exported())
CASES["opaque sam"] = lambda: contrib.sam(
    SGD, ARGUMENTS["adv_optimizer"], opaque_mode=True
)
CASES["chained sam"] = lambda: optax.chain(optax.clip(1), build("sam", contrib.sam))
# With so small a gamma every update is clipped, whatever its random probes say.
CASES["sophia"] = lambda: contrib.sophia(0.05, gamma=1e-9)


def test_the_walk_is_wide():
    assert len(CASES) > 50
    assert {"adam", "lbfgs", "polyak_sgd", "momo", "muon", "dog"} <= set(CASES)


@pytest.mark.mostly_slow
@pytest.mark.filterwarnings("ignore:.* is deprecated:DeprecationWarning")
@pytest.mark.parametrize("name", CASES)
def test_equals_a_plain_loop_or_is_refused(name):
    job = PROBLEM, build(name, CASES[name]), EXACT
    options = {"runs": 2, "steps": STEPS, "metrics": "final_loss", "record_at": STEPS}
    if name in REFUSED:
        with pytest.raises(ValueError, match="one gradient per row"):
            oa.simulate(*job, **options)
        return
    # Some of Optax's own code promotes ranks.
    with jax.numpy_rank_promotion("allow"):
        params, results = plain_loop(name, job[1]), oa.simulate(*job, **options)
    wanted = loss(params.fast if name == "lookahead" else params)
    np.testing.assert_allclose(results["final_loss"], wanted, rtol=2e-4, atol=1e-6)


def test_lookaheads_slow_point_is_in_its_state_and_nothing_is_logged(caplog):
    optimizer = optax.lookahead(SGD, 3, 0.5)
    run = oa.replay(PROBLEM, optimizer, EXACT, run=0, steps=STEPS)
    wanted = plain_loop("lookahead", optimizer).slow["v"]
    np.testing.assert_allclose(run.next_opt_state.slow["v"][-1], wanted, rtol=1e-5)
    assert not caplog.records


def test_an_update_of_another_shape_is_refused():
    mean = optax.stateless_with_tree_map(lambda g, _: g.mean(0))
    with compilations() as seen, pytest.raises(ValueError, match="updates shaped like"):
        oa.simulate(PROBLEM, mean, EXACT, runs=1, steps=1)
    assert not seen


def noisy_with_a_raw_key():
    def update(gradient, key, params):
        key, own = jax.random.split(key)
        return -0.1 * (gradient + jax.random.normal(own, gradient.shape)), key

    return optax.GradientTransformation(lambda _: jax.random.PRNGKey(0), update)


@pytest.mark.slow
@pytest.mark.parametrize(
    "optimizer", [optax.noisy_sgd(0.1, eta=1, gamma=0, key=0), noisy_with_a_raw_key()]
)
def test_an_optimizers_own_noise_differs_between_runs_and_seeds(optimizer):
    def losses(seed):
        job = oa.problems.quadratic([1.0], [0.0]), optimizer, EXACT
        results = oa.simulate(
            *job, runs=20_000, steps=200, seed=seed, metrics="final_loss"
        )
        return results["final_loss"][:, -1]

    law = stats.chi2(1, scale=0.01 / (1 - 0.81) / 2)
    assert law.ppf(0.99) == pytest.approx(0.175, abs=1e-3)
    assert stats.kstest(losses(0), law.cdf).pvalue > FALSE_ALARM
    assert stats.pearsonr(losses(0), losses(1)).pvalue > FALSE_ALARM


def test_two_counters_are_not_taken_for_a_key():
    counting = optax.GradientTransformation(
        lambda _: jnp.zeros(2, jnp.uint32), lambda g, count, params: (g, count + 1)
    )
    run = oa.replay(PROBLEM, counting, EXACT, run=3, steps=1)
    assert run.next_opt_state.tolist() == [[1, 1]]


def test_extra_arguments_are_those_of_the_steps_own_batch_and_key():
    def update(g, state, params, *, value, grad, value_fn, grad_fn, **_):
        return 0 * g, jnp.stack(
            [value, grad, value_fn(2 * params), grad_fn(2 * params)]
        )

    def train(w, x, key):
        return w**2 * (x.mean() + jax.random.uniform(key)), w

    problem = oa.Problem.from_data(lambda w, x: w, 1.0, np.arange(50.0), train=train)
    spy = optax.GradientTransformationExtraArgs(lambda _: jnp.zeros(4), update)
    run = oa.replay(problem, spy, oa.oracles.minibatch(2), run=0, steps=5)
    wanted = np.outer(run.stochastic_gradient, [0.5, 1, 2, 2])
    np.testing.assert_allclose(run.next_opt_state, wanted, rtol=1e-6)


def test_what_an_optimizer_does_not_read_is_not_in_the_program():
    plain = optax.GradientTransformation(SGD.init, lambda g, s, p: SGD.update(g, s, p))
    digests = {
        oa.simulate(PROBLEM, each, EXACT, runs=1, steps=1).settings["digest"]
        for each in (SGD, plain)
    }
    assert len(digests) == 1
