"""The engine under JAX's modes and flags, and with its rarer operations."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import optax_adasgd as oa
from optax_adasgd._engine import _executable
from optax_adasgd._jaxpr.cpu import _runs_last
from tests.helpers import (
    ADASGD,
    EIGENVALUES,
    QUADRATIC,
    SIGNS,
    START,
    assert_same_results,
)
from tests.processes import ROOT, finish, start_python
from tests.released import JOBS

pytestmark = pytest.mark.usefixtures("_compiling_quickly")

EXACT, STILL = oa.oracles.exact(), optax.set_to_zero()
SIZE = {"runs": 12, "steps": 10}


def test_a_setting_inside_the_loss_is_kept():
    def loss(w):
        with jax.threefry_partitionable(False):
            return 0 * w + jax.random.uniform(jax.random.key(0), (3,))[1]

    results = oa.simulate(oa.Problem(loss, 1.0), STILL, EXACT, runs=2, steps=1)
    assert results["final_loss"][0, 0] == jax.jit(loss)(1.0)


def narrowed(key, size):
    return jax.random.bits(key, (size,), jnp.uint32).view(jnp.uint8)[::4] / 255


def widened(key, size):
    return jax.random.bits(key, (4 * size,), jnp.uint8).view(jnp.uint32) / 2.0**32


def with_a_reference(key, size):
    total = jax.new_ref(jax.random.normal(key, (size,)))
    total[0] += 1
    return total[...]


@pytest.mark.mostly_slow
@pytest.mark.parametrize("sample", [narrowed, widened, with_a_reference])
def test_a_sampler_gives_what_plain_vmap_gives(sample, monkeypatch):
    job = QUADRATIC, ADASGD, oa.oracles.additive(sample, 1.0)
    got = oa.simulate(*job, **SIZE, metrics="final_loss")
    monkeypatch.setenv("OPTAX_ADASGD_PLAIN", "1")
    monkeypatch.delattr(_runs_last, "_apply")
    assert_same_results(got, oa.simulate(*job, **SIZE, metrics="final_loss"))


@pytest.mark.mostly_slow
@pytest.mark.parametrize("name", JOBS)
def test_strict_promotion_and_the_check_for_reused_keys_change_nothing(name):
    wanted = oa.simulate(*JOBS[name], **SIZE)
    with jax.numpy_dtype_promotion("strict"), jax.debug_key_reuse(True):
        assert_same_results(oa.simulate(*JOBS[name], **SIZE), wanted)


@pytest.mark.slow
def test_poisson_says_how_to_convert_the_key_and_then_runs():
    def run(convert):
        problem = oa.Problem(jnp.square, lambda k: jax.random.poisson(convert(k), 4.0))
        return oa.simulate(problem, STILL, EXACT, runs=50, steps=1)

    with pytest.raises(ValueError, match="Convert the key first") as caught:
        run(lambda key: key)
    advice = str(caught.value).partition("first: ")[2].rstrip(".")
    results = run(lambda key: eval(advice, {"jax": jax, "key": key}))
    assert len(np.unique(results["final_loss"])) > 4


@pytest.mark.slow
@pytest.mark.parametrize("is_cast", [False, True])
@pytest.mark.parametrize("holder", ["jit", "jaxpr"])
def test_float64_is_exact_after_a_float32_trace_of_the_same_loss(holder, is_cast):
    scale = np.array([0.1, 0.3])

    def loss(w):
        return jnp.sum((jnp.asarray(scale) if is_cast else scale) * w * w) / 2

    def final_loss():
        with jax.enable_x64(True):
            problem = oa.Problem(loss, [0, 1], smoothness=0.3, minimum=0)
            results = oa.simulate(problem, STILL, EXACT, runs=1, steps=1)
        return problem, results["final_loss"].item()

    if holder == "jit":
        held = jax.jit(loss)
        held(jnp.ones(2))
    else:
        held = jax.make_jaxpr(loss)(jnp.ones(2))
        with pytest.raises(ValueError, match=r"other x64 mode.*a jaxpr"):
            final_loss()
        del held
    problem, value = final_loss()
    assert value == pytest.approx(0.15, rel=1e-15)
    # Lemma 8 is an equality here, which 0.3 rounded to float32 would break.
    options = {"learning_rate": 1, "gamma": 1, "runs": 1, "steps": 5, "delta": 0.1}
    assert oa.check_lemmas(problem, EXACT, **options).holds


def test_a_check_in_float64_leaves_a_jitted_loss_working_in_float32():
    scale = np.array([0.1, 0.3])
    loss = jax.jit(lambda w: jnp.sum(scale * w * w))
    options = {"learning_rate": 1, "gamma": 1, "runs": 1, "steps": 5, "delta": 0.1}
    oa.check_lemmas(oa.Problem(loss, [0, 1]), EXACT, **options)
    assert loss(jnp.ones(2)).dtype == np.float32


def everything(problem):
    job = problem, ADASGD, SIGNS
    options = {"learning_rate": 1, "gamma": 1, "delta": 0.5, **SIZE}
    small = {"steps": 2, "delta": 0.1, "populations": 8, "population_size": 32}
    return [
        oa.simulate(*job, **SIZE)["final_loss"],
        oa.replay(*job, run=1, steps=3).loss,
        oa.rare_tail(*job[:2], oa.oracles.sphere(1), "final_loss", **small)
        .quantile(0.1)
        .value,
        oa.check_bounds(problem, SIGNS, **options).results["max_gap"],
        oa.estimate_constants(problem, EXACT, [[0, 0, 0], [1, 2, 3]]).smoothness,
    ]


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*(interval|points)")
def test_the_guard_against_transfers_changes_nothing():
    wanted = everything(QUADRATIC)
    jax.config.update("jax_transfer_guard", "disallow")
    try:
        got = everything(oa.problems.quadratic(EIGENVALUES, START))
    finally:
        jax.config.update("jax_transfer_guard", None)
    for a, b in zip(got, wanted, strict=True):
        np.testing.assert_allclose(a, b, rtol=1e-6)


@pytest.mark.slow
def test_a_default_device_and_a_mesh_are_obeyed():
    script = ROOT / "tests" / "engine" / "on_a_mesh.py"
    assert finish(start_python(script, devices=2)) == "done\n"


def test_the_callers_compiled_functions_survive_a_check_in_float64():
    traces = []
    double = jax.jit(lambda x: traces.append(x) or 2 * x)
    double(1.0)
    options = {"learning_rate": 1, "gamma": 1, "runs": 1, "steps": 5, "delta": 0.1}
    oa.check_lemmas(oa.Problem(jnp.square, 1.0), EXACT, **options)
    double(1.0)
    assert len(traces) == 1


def test_the_callers_disable_jit_is_set_aside():
    wanted = oa.simulate(QUADRATIC, ADASGD, SIGNS, **SIZE)
    with jax.disable_jit():
        problem = oa.Problem(QUADRATIC.loss, QUADRATIC.init)
        got = oa.simulate(problem, ADASGD, SIGNS, **SIZE)
    assert_same_results(got, oa.simulate(problem, ADASGD, SIGNS, **SIZE), rtol=0)
    np.testing.assert_allclose(got["final_loss"], wanted["final_loss"], rtol=1e-4)


def test_only_an_unknown_compiler_option_is_dropped(monkeypatch):
    wanted = _executable.compiler_options("cpu", avoid_library_kernels=True)
    assert wanted
    monkeypatch.setattr(_executable, "_ON_CPU", {**wanted, "xla_gone": 1})
    assert _executable.compiler_options("cpu", avoid_library_kernels=True) == wanted
