import itertools
import json
import math

import jax
import numpy as np
import pytest
from scipy import integrate, stats
from sklearn import datasets

import optax_adasgd as oa
from optax_adasgd import oracles
from optax_adasgd.oracles import _random
from tests.helpers import (
    ADASGD,
    FALSE_ALARM,
    QUADRATIC,
    START,
    regression_data,
    sample_noise,
)
from tests.processes import FIXTURES

COUNT = 200_000
X, Y = regression_data()
SQUARES = oa.problems.least_squares(X, Y)
LOGISTIC = oa.problems.logistic(X, Y > 0, l2=0.1)
CASES = [
    (oracles.signs(1.0, 0.5), QUADRATIC),
    (oracles.sphere(1.0, 0.5), QUADRATIC),
    (oracles.gaussian(1.0, 0.5), QUADRATIC),
    (oracles.skewed(1.0, 0.5), QUADRATIC),
    (oracles.student_t(1.0, 0.5, df=5), QUADRATIC),
    (oracles.spike(2.0, 10), QUADRATIC),
    (oracles.truncated(oracles.gaussian(1.0, 0.5), steps=1, delta=0.9), QUADRATIC),
    (oracles.truncated(oracles.skewed(1.0, 0.5), steps=1, delta=0.9), QUADRATIC),
    (oracles.minibatch(2), SQUARES),
    (oracles.minibatch(1), LOGISTIC),
]


def is_unbiased(noise):
    return stats.ttest_1samp(noise, 0).pvalue.min() > FALSE_ALARM / noise.shape[1]


def limit(guarantee, gradient):
    return math.hypot(guarantee.sigma0, guarantee.sigma1 * np.linalg.norm(gradient))


def flat(size):
    return oa.problems.quadratic(np.ones(size), np.zeros(size))


@pytest.mark.mostly_slow
@pytest.mark.parametrize(("oracle", "problem"), CASES, ids=lambda x: str(x)[:24])
def test_is_unbiased_and_keeps_what_it_declares(oracle, problem):
    noise, gradient = sample_noise(oracle, problem, START, COUNT)
    assert is_unbiased(noise)
    guarantee = oracle.guarantee(problem)
    assert (guarantee is None) == ("student" in repr(oracle))
    if guarantee is not None:
        lengths = np.linalg.norm(noise, axis=1) / limit(guarantee, gradient)
        if guarantee.noise == "bounded":
            assert lengths.max() <= 1 + 1e-14
        for t in (
            np.linspace(0.85, 3.5, 20) if guarantee.noise == "sub_gaussian" else ()
        ):
            allowed = stats.binom(COUNT, 2 * math.exp(-(t**2))).isf(FALSE_ALARM / 20)
            assert (lengths >= t).sum() <= allowed


def final_losses(oracle, problem):
    results = oa.simulate(
        problem, ADASGD, oracle, runs=4, steps=20, metrics="final_loss"
    )
    return results["final_loss"][:, -1]


@pytest.mark.mostly_slow
@pytest.mark.parametrize(("oracle", "problem"), CASES, ids=lambda x: str(x)[:24])
def test_the_random_stream_is_that_of_release_0_1(oracle, problem):
    stored = json.loads((FIXTURES / "stream_v1.json").read_text())
    np.testing.assert_allclose(
        final_losses(oracle, problem), stored[repr(oracle)], rtol=1e-4
    )


def test_exact_adds_nothing():
    assert not sample_noise(oracles.exact(), QUADRATIC, START, 3)[0].any()
    assert oracles.exact().guarantee(QUADRATIC) == oracles.Guarantee(
        "bounded", 0, 0, "proved"
    )


@pytest.mark.mostly_slow
@pytest.mark.parametrize("make", [oracles.signs, oracles.sphere])
@pytest.mark.parametrize("size", [1, 33, 1025])
def test_bounded_noise_sits_on_the_limit(make, size):
    noise, _ = sample_noise(make(3.0, 4.0), flat(size), np.full(size, size**-0.5), 500)
    np.testing.assert_allclose(np.linalg.norm(noise, axis=1), 5, rtol=1e-13)


@pytest.mark.parametrize("make", [oracles.signs, oracles.gaussian])
def test_coordinates_are_uncorrelated(make):
    noise, _ = sample_noise(make(1.0), flat(67), np.zeros(67), 20_000)
    pairs = np.corrcoef(noise.T)[np.triu_indices(67, 1)]
    assert np.abs(pairs).max() * 20_000**0.5 < stats.norm.isf(
        FALSE_ALARM / 2 / len(pairs)
    )


@pytest.mark.mostly_slow
@pytest.mark.parametrize(
    ("oracle", "law"),
    [
        (oracles.gaussian(6**0.5), stats.norm()),
        (oracles.student_t(6**0.5, df=1.5), stats.t(1.5)),
        # Archimedes: in three dimensions, a coordinate on the sphere is uniform.
        (oracles.sphere(1.0), stats.uniform(-1, 2)),
    ],
)
def test_each_coordinate_has_its_law(oracle, law):
    noise, _ = sample_noise(oracle, flat(3), np.zeros(3), COUNT)
    assert (
        min(stats.kstest(column, law.cdf).pvalue for column in noise.T)
        > FALSE_ALARM / 3
    )


def test_spike_takes_the_two_values_of_appendix_b():
    noise, _ = sample_noise(oracles.spike(2.0, 101), flat(1), [0.0], COUNT)
    np.testing.assert_allclose(np.unique(noise), [-0.02, 2.0], rtol=1e-14)
    assert stats.binomtest(int((noise > 0).sum()), COUNT, 1 / 101).pvalue > FALSE_ALARM


def test_the_generator_is_the_threefry_of_jax():
    key = jax.random.key(2**31 - 5)
    wanted = jax.random.key_data(jax.random.split(key, 9))
    np.testing.assert_array_equal(np.stack(_random.word_pairs(key, 9), axis=1), wanted)


@pytest.mark.slow
def test_truncated_meets_all_three_claims_of_lemma_9():
    base, delta = oracles.skewed(1.0), 0.4
    oracle = oracles.truncated(base, steps=2, delta=2 * delta)
    x, bar = (sample_noise(o, flat(1), [0.0], COUNT)[0] for o in (base, oracle))
    radius = math.sqrt(math.log(4 / delta))
    assert is_unbiased(bar)
    assert 0 < (x != bar).sum() <= stats.binom(COUNT, delta).isf(FALSE_ALARM)
    assert np.abs(bar).max() < 3 * radius == oracle.guarantee(flat(1)).sigma0

    # The correction matters: rejection alone leaves a bias that the same test sees.
    assert not is_unbiased(x[np.abs(x[:, 0]) <= radius])
    kept = (
        integrate.quad(lambda r: r**2 * math.exp(-(r**2)), 0, radius)[0]
        - math.pi**0.5 / 4
    )
    correction = -(2 - delta) / delta * kept / (1 - math.exp(-(radius**2)) / 2)
    hits = int(np.isclose(bar, correction, rtol=1e-9, atol=0).sum())
    assert stats.binomtest(hits, COUNT, delta / 2).pvalue > FALSE_ALARM


@pytest.mark.slow
def test_a_users_own_law_can_be_truncated():
    def normal(key, size):
        return jax.random.normal(key, (size,)) / math.sqrt(2 * size)

    own = oracles.additive(
        normal, 1.0, noise="sub_gaussian", truncated_mean=lambda *_: 0
    )
    oracle = oracles.truncated(own, steps=1, delta=0.5)
    noise, _ = sample_noise(oracle, flat(1), [0.0], 10_000)
    assert 1.4 < np.abs(noise).max() <= math.sqrt(math.log(8)) + 1e-6
    assert oracle.guarantee(flat(1)).source == "supplied"


def test_the_variance_constants_of_real_data():
    x, y = datasets.load_diabetes(return_X_y=True)
    problem = oa.problems.least_squares(x / x.std(0), (y - y.mean()) / y.std())
    limit, rms, batch = vars(oracles.minibatch(8).guarantee(problem).variance).values()
    assert [*limit, *rms, batch] == pytest.approx([8.235, 61.24, 2.1, 5.866, 8], 1e-3)


def test_minibatch_draws_rows_uniformly_with_replacement():
    problem = oa.Problem.from_data(
        lambda w, b: w @ b.mean(0), [0.0], [[0.0], [1.0], [3.0]]
    )
    noise, gradient = sample_noise(oracles.minibatch(2), problem, [0.0], COUNT)
    sums, counts = np.unique(np.round(2 * (noise + gradient)), return_counts=True)
    assert sums.tolist() == [0, 1, 2, 3, 4, 6]
    assert (
        stats.chisquare(counts, COUNT * np.array([1, 2, 1, 2, 2, 1]) / 9).pvalue
        > FALSE_ALARM
    )
    assert oracles.minibatch(2).guarantee(problem) is None


@pytest.mark.mostly_slow
@pytest.mark.parametrize(
    ("kind", "x"),
    list(
        itertools.product(
            ["squares", "logistic", "ridge"], [X, np.hstack([X, X]), X[:, :1], X[:2]]
        )
    ),
)
def test_minibatch_sigmas_cover_the_worst_row(kind, x):
    y, generator = Y[: len(x)], np.random.default_rng(1)
    l2, is_quadratic = (0 if kind == "squares" else 0.1), kind != "logistic"
    if is_quadratic:
        problem = oa.problems.least_squares(x, y, l2=l2)
    else:
        problem, y = oa.problems.logistic(x, y > 0, l2=l2), np.sign(y)
    guarantee, ratios = oracles.minibatch(5).guarantee(problem), []
    for scale in np.geomspace(1e-3, 1e4, 500):
        w = problem.minimizer + scale * generator.normal(size=x.shape[1])
        slopes = x @ w - y if is_quadratic else -y * stats.logistic.sf(y * (x @ w))
        rows = slopes[:, None] * x + l2 * w
        worst = np.linalg.norm(rows - rows.mean(0), axis=1).max()
        squares = np.mean((x @ w - y) ** 2) / 2 + l2 / 2 * w @ w
        gap = (squares - problem.minimum) * is_quadratic
        root, variance = [1, np.sqrt(max(gap, 0))], guarantee.variance
        assert worst <= np.dot(variance.limit, root) + 1e-9
        assert np.sqrt(rows.var(0).sum()) <= np.dot(variance.rms, root) * (1 + 1e-6)
        ratios.append(worst / limit(guarantee, rows.mean(0)))
    assert 0.25 < max(ratios) <= 1
    assert (guarantee.sigma1 > 0) == is_quadratic


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: oracles.signs(-1.0), "sigma0"),
        (lambda: oracles.sphere(1.0, -1.0), "sigma1"),
        (lambda: oracles.gaussian(np.nan), "sigma0"),
        (lambda: oracles.student_t(1.0, df=1), "df must be above 1"),
        (lambda: oracles.spike(1.0, 1), "steps"),
        (lambda: oracles.minibatch(0), "batch_size"),
        (
            lambda: oracles.minibatch(1).guarantee(QUADRATIC),
            "needs a problem with data",
        ),
        (lambda: oracles.truncated(oracles.gaussian(1), steps=1, delta=1), "delta"),
        (
            lambda: oracles.truncated(oracles.student_t(1, df=3), steps=1, delta=0.1),
            "oracle",
        ),
        (lambda: oracles.Guarantee("light", 1.0), "noise must be"),
    ],
)
def test_bad_input_is_named(make, message):
    with pytest.raises(ValueError, match=message):
        make()


@pytest.mark.parametrize("name", ["gaussian", "signs", "sphere"])
def test_an_oracle_declares_the_variance_proxy_that_it_has(name):
    problem = oa.problems.quadratic(np.ones(3), np.ones(3))
    oracle, count = getattr(oa.oracles, name)(1.0, 0.5), 200_000
    noise, gradient = sample_noise(oracle, problem, np.ones(3), count)
    v2 = oracle.guarantee(problem).variance_proxy * (1 + gradient @ gradient / 4) / 3
    z = stats.norm.isf(FALSE_ALARM / 18)
    for direction, length in itertools.product(np.tri(3), [0.3, 1]):
        y = length * direction / np.linalg.norm(direction) / np.sqrt(v2)
        terms = np.cosh(noise @ y)
        error = z * terms.std() / terms.mean() / np.sqrt(count)
        log_mean = np.log(terms.mean())
        assert 0.8 * length**2 / 2 < log_mean < length**2 / 2 + error
