"""What no shortcut is known to be right for gets the result of plain JAX."""

import warnings

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from jax import lax
from jax.experimental import io_callback, pallas

import optax_adasgd as oa
from tests.helpers import QUADRATIC, assert_same_results

pytestmark = pytest.mark.usefixtures("_compiling_quickly")

EXACT, STILL = oa.oracles.exact(), optax.set_to_zero()


def measured(metric, start, runs=1):
    problem = oa.Problem(jnp.sum, start)
    return oa.simulate(problem, STILL, EXACT, runs=runs, steps=1, metrics={"m": metric})


@pytest.mark.slow
def test_two_kernels_that_differ_in_an_index_map_have_their_own_values():
    def copy(source, target):
        target[...] = source[...]

    def metric(index_map):
        kernel = pallas.pallas_call(
            copy,
            jax.ShapeDtypeStruct((2,), jnp.float32),
            grid=(1,),
            in_specs=[pallas.BlockSpec((2,), index_map)],
            interpret=True,
        )
        return measured(lambda w: kernel(w).sum(), [1, 2, 3, 4])["m"].item()

    assert [metric(lambda i: (i,)), metric(lambda i: (i + 1,))] == [3, 7]


def test_a_start_below_zero_is_clamped():
    def first_two(w):
        start = (jnp.int32(-1),)
        return lax.dynamic_slice(w, start, (2,), allow_negative_indices=False).sum()

    assert measured(first_two, np.arange(10.0))["m"].item() == 1


@pytest.mark.slow
def test_the_algorithm_of_a_small_product_is_kept():
    x = np.random.default_rng(0).normal(size=(40, 32)).astype(np.float32)
    start = np.cos(np.arange(32 * 8, dtype=np.float32)).reshape(32, 8)

    def loss(w, batch, precision="F16_F16_F16"):
        return jnp.mean(jnp.matmul(batch, w, precision=precision) ** 2)

    job = oa.Problem.from_data(loss, start, x[:1].repeat(40, 0)), optax.sgd(0.1)
    results = oa.simulate(
        *job, oa.oracles.minibatch(8), runs=16, steps=1, metrics=lambda w: w[0, 0]
    )
    half, full = (
        start[0, 0] - 0.1 * jax.grad(loss)(start, x[:1].repeat(8, 0), precision)[0, 0]
        for precision in ("F16_F16_F16", None)
    )
    assert np.abs(results["<lambda>"] - half).max() < abs(full - half) / 10


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["rbg", "unsafe_rbg"])
def test_a_run_with_other_keys_does_not_depend_on_its_tile(kind):
    def sample(key, size):
        words = jax.random.bits(key, (4,), "uint32")
        return jax.random.normal(jax.random.wrap_key_data(words, impl=kind), (size,))

    job = QUADRATIC, optax.sgd(0.1), oa.oracles.additive(sample, 1.0)
    many = oa.simulate(*job, runs=20, steps=5)
    assert_same_results(oa.simulate(*job, runs=1, first_run=7, steps=5), many, runs=[7])
    alone = oa.replay(*job, run=7, steps=5).next_params[-1]
    assert QUADRATIC.loss(alone) == pytest.approx(many["final_loss"][7, -1], rel=1e-5)


def test_a_callback_that_draws_is_called_for_each_run():
    generator, like = np.random.default_rng(0), jax.ShapeDtypeStruct((), jnp.float32)

    def draw(w):
        return io_callback(lambda: np.float32(generator.random()), like)

    assert len(np.unique(measured(draw, 1.0, runs=8)["m"])) == 8


@pytest.mark.slow
def test_a_loss_with_conjugate_gradients_and_an_edit_within():
    def run(shift):
        def loss(w):
            return jax.scipy.sparse.linalg.cg(lambda v: (shift + w**2) * v, w)[0].sum()

        job = oa.Problem(loss, [1.0, 1.0]), STILL, EXACT
        return oa.simulate(*job, runs=1, steps=1)["final_loss"].item()

    assert [run(2.0), run(3.0)] == pytest.approx([2 / 3, 2 / 4])


def decay(rate, **options):
    """y(1) for y' = -rate y."""
    return diffrax.diffeqsolve(
        diffrax.ODETerm(lambda t, y, _: -rate * y),
        diffrax.Tsit5(),
        t0=0,
        t1=1,
        dt0=0.1,
        y0=1.0,
        stepsize_controller=diffrax.PIDController(1e-4, 1e-4),
        max_steps=32,
        **options,
    )


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::DeprecationWarning")
def test_a_solver_gives_what_plain_jax_gives():
    def loss(rate):
        return (decay(rate).ys[0] - 0.5) ** 2

    problem = oa.Problem(loss, lambda key: 2 * jax.random.uniform(key))
    size = {"runs": 4, "steps": 3, "record_at": 3, "metrics": {"rate": lambda w: w}}
    starts = oa.simulate(oa.Problem(jnp.sin, problem.init), STILL, EXACT, **size)[
        "rate"
    ]

    def plain(rate):
        return lax.scan(lambda w, _: (w - jax.grad(loss)(w), None), rate, length=3)[0]

    got = oa.simulate(problem, optax.sgd(1.0), EXACT, **size)["rate"]
    np.testing.assert_allclose(got[:, 0], jax.jit(jax.vmap(plain))(starts[:, 0]), 1e-4)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::DeprecationWarning")
def test_an_array_that_a_solver_keeps_alive_is_never_stale_in_silence():
    scale = np.array(1.0)

    def value(read):
        return measured(lambda w: decay(read() * w).ys[0], 1.0)["m"].item()

    for rate in (1, 2):
        wanted = pytest.approx(np.exp(-rate), 1e-3)
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", UserWarning)
            got = value(scale.__array__)
        assert got == wanted or "array.copy()" in str(caught[0].message)
        assert value(scale.copy) == wanted
        scale *= 2


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::DeprecationWarning")
def test_runs_that_exhaust_a_solver_are_named_and_the_others_kept(tmp_path):
    def init(key):
        return jnp.where(jax.random.uniform(key) < 0.05, 1e4, 1.0)

    def run(metric, **options):
        job = oa.Problem(jnp.sin, init), STILL, EXACT
        return oa.simulate(*job, runs=200, steps=1, metrics={"y": metric}, **options)

    def forgiving(rate):
        solution = decay(rate, throw=False)
        is_solved = solution.result == diffrax.RESULTS.successful
        return jnp.where(is_solved, solution.ys[0], jnp.nan)

    stiff = np.flatnonzero(run(lambda rate: rate)["y"] > 1)
    named = ", ".join(map(str, stiff[:3]))
    with pytest.raises(ValueError, match=f"fail are {named}.*maximum number") as caught:
        run(lambda rate: decay(rate).ys[0], checkpoint=tmp_path / "job.npz")
    assert len(str(caught.value)) < 700
    for kept in (caught.value.results, oa.Results.load(tmp_path / "job.npz")):
        assert kept.runs == stiff[0] > 0
        np.testing.assert_allclose(kept["y"], np.exp(-1), rtol=1e-3)
    np.testing.assert_array_equal(np.flatnonzero(np.isinf(run(forgiving)["y"])), stiff)
