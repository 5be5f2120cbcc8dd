import runpy
import signal

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from matplotlib.figure import Figure
from scipy import stats

import optax_adasgd as oa
from optax_adasgd._engine.tails import _noise
from tests.helpers import ADASGD, FALSE_ALARM, QUADRATIC, SIGNS, compilations
from tests.models import Nnx
from tests.processes import ROOT, start_python
from tests.released import JOBS, SQUARES

EXACT_LAWS = runpy.run_path(str(ROOT / "experiments" / "exact_laws.py"))
LAWS, FLAT, SUM, position = map(EXACT_LAWS.get, ("LAWS", "FLAT", "SUM", "position"))
EXACT, NORMAL = oa.oracles.exact(), oa.oracles.gaussian(2**0.5)
SMALL = {"populations": 16, "population_size": 256, "moves": 4}
SURELY = 1 - FALSE_ALARM


def is_within_a_factor_of_2(probability, delta):
    return delta / 2 < probability < 2 * delta


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The noise may have a heavy tail")
@pytest.mark.parametrize("name", LAWS)
def test_exact_laws_are_met_within_a_factor_of_2(name):
    law = LAWS[name]
    tail = oa.rare_tail(*law.job, steps=law.steps, delta=1e-12)
    is_heavy = name == "largest Student t"
    assert tail.reached == (tail.blind_spot if is_heavy else 1e-12)
    for delta in (0.5, 1e-6, 1e-9, 1e-12):
        value = tail.quantile(delta).value
        assert abs(law.error(value, delta)) < np.log10(2)
        assert law.covers(tail.quantile(delta, SURELY), delta)
    threshold = tail.quantile(1e-9).value
    _, lower, upper = tail.exceedance(threshold, SURELY)
    assert lower < law.above(threshold) < upper
    _, lower, upper = tail.exceedance(threshold)
    assert is_heavy or upper < 4 * lower


CASES = {
    **{name: job for name, job in JOBS.items() if name != "exact"},
    "epochs": (SQUARES, ADASGD, oa.oracles.epochs(4)),
    "noisy optimizer": (QUADRATIC, optax.noisy_sgd(0.1, key=0), EXACT),
    "nnx": (Nnx(rate=0.5).problem, ADASGD, oa.oracles.minibatch(8)),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", CASES)
def test_it_agrees_with_simulate_where_both_reach(name):
    job, runs = CASES[name], 20_000
    tail = oa.rare_tail(*job, "final_loss", steps=10, delta=0.01, **SMALL)
    plain = oa.simulate(*job, runs=runs, steps=10, metrics="final_loss")
    for delta in (0.3, 0.01):
        # A little higher, so that rounding puts an atom on the same side in both.
        threshold = plain.quantile("final_loss", 1 - 1.5 * delta).value[-1] * (1 + 1e-4)
        theirs = plain.exceedance("final_loss", threshold, SURELY)
        if theirs.value[-1] > 1.2 * tail.reached:
            ours = tail.exceedance(threshold, SURELY)
            assert ours.lower < theirs.upper[-1]
            assert theirs.lower[-1] < ours.upper < 5 * ours.lower
        else:
            assert name in ("spike", "own_oracle")
            assert delta == 0.01


class OwnNormal:
    def draw(self, key, problem, shapes):
        return jax.random.normal(key)

    def count_normals(self, problem, shapes):
        return 1

    def from_normals(self, normals, problem, shapes):
        return normals[0]

    def apply(self, draw, problem, params, gradient):
        return gradient + draw

    def guarantee(self, problem):
        return None


def cauchy(key, size):
    return jax.random.cauchy(key, (size,))


def cauchy_of_normals(z):
    return jnp.sign(z) / jnp.tan(jnp.pi * jax.scipy.special.ndtr(-jnp.abs(z)))


RANDOM_START = oa.Problem(lambda w: w @ w, lambda key: jax.random.normal(key, (6,)))
TRUNCATED = oa.oracles.truncated(NORMAL, steps=10**6, delta=1e-7)
OWN_LAW = oa.oracles.additive(cauchy, 1.0, from_normals=cauchy_of_normals)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("job", "steps", "above"),
    [
        (
            (FLAT, SUM, oa.oracles.skewed(1.0), lambda w: -w),
            1,
            lambda x: np.exp(-x * x) / 2,
        ),
        (
            (
                oa.Problem(jnp.sum, np.zeros(9)),
                SUM,
                oa.oracles.sphere(1.0),
                lambda w: w[0],
            ),
            1,
            stats.beta(4, 4, loc=-2, scale=2).sf,
        ),
        (
            (FLAT, SUM, oa.oracles.spike(1.0, 20), lambda w: jnp.round(1 - 0.95 * w)),
            20,
            lambda x: np.clip(1e-9, *stats.binom(20, 0.05).sf([x, x - 1])),
        ),
        ((FLAT, SUM, TRUNCATED, position), 4, stats.norm(scale=2).sf),
        ((RANDOM_START, optax.set_to_zero(), EXACT, "final_loss"), 1, stats.chi2(6).sf),
        ((FLAT, SUM, OwnNormal(), position), 4, stats.norm(scale=2).sf),
        ((FLAT, SUM, OWN_LAW, position), 4, stats.cauchy(scale=4).sf),
    ],
    ids=["skewed", "sphere", "spike", "truncated", "start", "own oracle", "own law"],
)
@pytest.mark.filterwarnings("ignore:The noise may have a heavy tail")
def test_every_latent_form_reaches_the_far_tail(job, steps, above):
    tail = oa.rare_tail(*job, steps=steps, delta=1e-9)
    assert is_within_a_factor_of_2(above(tail.quantile(1e-9).value), 1e-9)


@pytest.mark.slow
@pytest.mark.parametrize("dtype", ["uint8", "uint32"])
def test_a_starts_words_stay_uniform_in_every_bit(dtype):
    bits = jax.random.bits(jax.random.key(0), (200_000,), dtype)
    words = np.asarray(
        _noise._steered(bits, jax.random.normal(jax.random.key(1), bits.shape))
    )
    for byte in words.view(np.uint8).reshape(len(words), -1).T:
        assert stats.chisquare(np.bincount(byte)).pvalue > FALSE_ALARM / 4


@pytest.mark.slow
def test_the_chance_of_divergence():
    problem = oa.Problem(lambda w: 0 * jnp.sqrt(5 - w), 0.0)
    tail = oa.rare_tail(
        problem, SUM, NORMAL, lambda w: w + problem.loss(w), steps=1, delta=1e-9
    )
    assert is_within_a_factor_of_2(tail.exceedance(np.inf).value, stats.norm.sf(5))
    assert tuple(tail.quantile(1e-9)) == (np.inf,) * 3
    assert tail.quantile(1e-5).upper < 5


REDRAWN = oa.oracles.additive(cauchy, 1.0)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("oracle", "metric", "true_quantile"),
    [
        (
            REDRAWN,
            EXACT_LAWS["LargestDraw"](),
            lambda delta: stats.cauchy.isf(delta / 20),
        ),
        (REDRAWN, position, stats.cauchy(scale=20).isf),
        (NORMAL, lambda w: 0 * w + 3, lambda delta: 3),
        (
            NORMAL,
            lambda w: jnp.minimum(w, 17),
            lambda d: min(17, stats.norm.isf(d) * 20**0.5),
        ),
    ],
    ids=["stall", "creep", "constant", "ceiling"],
)
def test_no_upper_end_is_claimed_without_grounds(oracle, metric, true_quantile):
    with pytest.warns(UserWarning, match="stalled or disagreed|no light tail"):
        tail = oa.rare_tail(FLAT, SUM, oracle, metric, steps=20, delta=1e-9)
    assert 1e-7 < tail.reached < 0.01
    with pytest.warns(UserWarning, match="no upper end"):
        _, lower, upper = tail.quantile(1e-9)
    assert lower <= true_quantile(1e-9) < upper == np.inf
    _, lower, upper = tail.quantile(tail.reached, SURELY)
    assert lower <= true_quantile(tail.reached) <= upper
    assert tail.quantile(tail.reached).upper < np.inf
    with pytest.warns(UserWarning, match="no upper end"):
        assert tail.exceedance(1e30).upper >= tail.reached
    assert "no upper end" in " ".join(str(tail).split())


@pytest.fixture(scope="module")
def tail():
    return oa.rare_tail(
        QUADRATIC, ADASGD, SIGNS, "final_loss", steps=10, delta=1e-3, **SMALL
    )


@pytest.mark.slow
def test_it_is_seeded_reports_progress_and_compiles_once(tail):
    job, shares = (QUADRATIC, ADASGD, SIGNS, "final_loss"), []
    options = {"steps": 10, "delta": 1e-3, **SMALL}
    with compilations() as seen:
        assert str(oa.rare_tail(*job, **options, progress=shares.append)) == str(tail)
        assert oa.rare_tail(*job, **options, seed=1).quantile(1e-3) != tail.quantile(
            1e-3
        )
    assert (seen, shares, shares[-1]) == ([], sorted(shares), 1)


def test_it_survives_a_file_and_is_plotted(tail, tmp_path):
    tail.save(path := tmp_path / "tail.npz")
    loaded = oa.Tail.load(path)
    assert (loaded.quantile(0.01), str(loaded)) == (tail.quantile(0.01), str(tail))
    with pytest.raises(ValueError, match=r"holds no results.*Tail\.load"):
        oa.Results.load(path)
    x, y = oa.report.plot_tail(loaded, ax=Figure().subplots()).lines[0].get_data()
    assert (x[-1], y[-1]) == (pytest.approx(3), tail.quantile(1e-3).value)
    with pytest.raises(ValueError, match=r"between 0\.001, which was asked for"):
        tail.quantile(1e-4)
    with pytest.warns(UserWarning, match="rarer than"):
        assert tail.exceedance(1e9).lower == 0
    assert tail.exceedance(-1.0).lower > 0.99


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"delta": 0}, "delta must lie between 1e-15 and 0.5"),
        ({"delta": 0.6}, "delta must lie"),
        ({"delta": 1e-16}, "delta must lie"),
        ({"metric": ["final_loss", "max_gap"]}, "must give one number"),
        ({"metric": {"w": lambda w: {"x": w[0], "y": w[1]}}}, "columns.*w/x"),
        ({"metric": None}, "metric must be one"),
        ({"oracle": EXACT}, "no randomness"),
        ({"steps": 10**9}, "GB.*Reduce steps, population_size"),
        ({"plain_runs": 0}, "plain_runs must be"),
        ({"plain_runs": 10**13}, "GB.*Reduce plain_runs"),
        ({"populations": 1}, "populations must be"),
    ],
)
def test_bad_input_is_named_before_the_work(changes, message):
    good = {
        "problem": QUADRATIC,
        "optimizer": ADASGD,
        "oracle": SIGNS,
        "metric": "max_gap",
    }
    with compilations() as seen, pytest.raises(ValueError, match=message):
        oa.rare_tail(**{**good, "steps": 5, "delta": 1e-3, **changes})
    assert not seen


SCRIPT = """
import signal
from tests.helpers import *
signal.signal(signal.SIGINT, signal.default_int_handler)
oa.rare_tail(
    QUADRATIC, ADASGD, SIGNS, "final_loss", steps=100, delta=1e-15, moves=10**9,
    progress=lambda _: print(flush=True),
)
"""


@pytest.mark.slow
def test_ctrl_c_stops_it():
    with start_python("-c", SCRIPT) as process:
        try:
            assert all(process.stdout.readline() for _ in range(5))
            process.send_signal(signal.SIGINT)
            assert "KeyboardInterrupt" in process.communicate(timeout=60)[1]
        finally:
            process.kill()


@pytest.mark.slow
def test_the_interval_of_a_mean_of_heavy_tailed_draws_covers():
    problem, mean = (
        oa.problems.quadratic([1.0], [0.0]),
        optax.sgd(lambda t: 1 / (t + 1)),
    )
    job = problem, mean, oa.oracles.student_t(2**0.5, df=7), {"w": lambda w: w[0]}
    with pytest.warns(UserWarning, match="declares no light tail"):
        tail = oa.rare_tail(*job, steps=200, delta=1e-12, seed=1, **SMALL)
    law = EXACT_LAWS["sum_of_t_draws"](7, 200)
    assert law.above(200 * 1.135) < 1e-12 < law.above(200 * 1.134)
    with pytest.warns(UserWarning, match="no upper end"):
        _, lower, upper = tail.quantile(1e-12)
    assert lower < 1.134
    assert upper == np.inf
    assert tail.reached == tail.blind_spot
    assert tail.quantile(1e-3).upper < 0.4


def dropped(key, w):
    return jnp.where(jax.random.bernoulli(key, 0.5, w.shape), w + 1, w)


def in_a_scan(step):
    def scanned(key, w):
        keys = jax.random.split(key)
        return jax.lax.scan(lambda w, key: (step(key, w), None), w, keys)[0]

    return scanned


def pushed(key, w):
    return w + jax.random.t(key, 7, w.shape)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The noise may have a heavy tail")
@pytest.mark.parametrize(
    ("step", "is_light"),
    [
        (dropped, True),
        (in_a_scan(dropped), True),
        (pushed, False),
        (in_a_scan(pushed), False),
        (lambda key, w: w + jax.random.pareto(key, 3, w.shape).astype(int), False),
    ],
)
def test_noise_that_a_step_draws_leaves_the_end_open_unless_it_is_a_mask(
    step, is_light
):
    loop = oa.Loop(lambda key, _: jnp.zeros(8), lambda w, _, batch, key: step(key, w))
    job = loop, None, EXACT, {"sum": jnp.sum}
    tail = oa.rare_tail(*job, steps=10, delta=1e-6, plain_runs=1, **SMALL)
    assert np.isfinite(tail.quantile(1e-6).upper) == is_light
