import itertools

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from scipy import stats

import optax_adasgd as oa
from optax_adasgd.oracles import _batches
from tests.checks.liars import Liar
from tests.helpers import FALSE_ALARM, SIGNS, compilations

SGD = optax.sgd(0.1)


def rows_met(count, batch_size, optimizer=SGD, run=0, **options):
    """Whether each step met each row."""
    problem = oa.Problem.from_data(
        lambda w, x: w @ x.sum(0), np.zeros(count), np.eye(count)
    )
    oracle = oa.oracles.epochs(batch_size)
    return oa.replay(problem, optimizer, oracle, run=run, **options).stochastic_gradient


def test_each_epoch_meets_each_row_once_and_leftovers_sit_out():
    assert (rows_met(12, 4, steps=30).reshape(10, 3, 12).sum(1) == 1).all()
    epochs = rows_met(13, 4, steps=30).reshape(10, 3, 13).sum(1)
    assert (np.sort(epochs) == [0] + [1] * 12).all()
    assert len(set(epochs.argmin(1))) > 1


@pytest.mark.slow
def test_the_shuffle_depends_on_seed_run_and_epoch_alone():
    base = rows_met(12, 4, steps=9)
    np.testing.assert_array_equal(rows_met(12, 4, optax.adam(1), steps=6), base[:6])
    np.testing.assert_array_equal(rows_met(12, 4, steps=9, record_at=8), base[7:8])
    others = (
        rows_met(12, 4, steps=3, run=1),
        rows_met(12, 4, steps=3, seed=1),
        base[3:6],
    )
    assert all((other != base[:3]).any() for other in others)


@pytest.mark.slow
def test_the_running_mean_is_exact_after_one_epoch():
    problem = oa.Problem.from_data(
        lambda w, x: jnp.mean((w - x) ** 2) / 2, 0.0, np.arange(8)
    )
    job = problem, optax.sgd(lambda t: 1 / (t + 1)), oa.oracles.epochs(1)
    results = oa.simulate(*job, runs=100, steps=8, metrics={"w": lambda w: w})
    np.testing.assert_allclose(results["w"][:, -1], 3.5, rtol=3e-7)
    assert len(np.unique(results["w"][:, 0])) == 8


def shuffles(count, positions, keys):
    words = np.stack([np.arange(keys), np.full(keys, 77)], axis=1).astype(np.uint32)
    one = jax.vmap(lambda key: _batches.shuffled(key, jnp.asarray(positions), count))
    return np.asarray(jax.jit(one)(jax.random.wrap_key_data(words))).astype(np.int64)


@pytest.mark.mostly_slow
@pytest.mark.parametrize("count", [1, 2, 3, 4, 5])
def test_every_order_of_a_few_rows_is_as_likely(count):
    orders, times = np.unique(
        shuffles(count, range(count), 300_000), axis=0, return_counts=True
    )
    assert list(map(tuple, orders)) == list(itertools.permutations(range(count)))
    assert count == 1 or stats.chisquare(times).pvalue > FALSE_ALARM


@pytest.mark.slow
def test_a_million_rows_are_shuffled_uniformly():
    count = 1_000_003
    (order,) = shuffles(count, np.arange(count), 1)
    np.testing.assert_array_equal(np.sort(order), np.arange(count))
    assert (order == np.arange(count)).sum() <= stats.poisson.isf(FALSE_ALARM, 1)
    first, second, last = shuffles(count, [0, 1, count - 1], 200_000).T
    for a, b in (
        (np.arange(count), order),
        (order[1:], order[:-1]),
        (first, second),
        (first, last),
    ):
        for cell in (lambda x: x * 16 // count, lambda x: x % 16):
            times = np.bincount(16 * cell(a) + cell(b), minlength=256)
            assert stats.chisquare(times).pvalue > FALSE_ALARM / 8


def test_no_array_is_as_large_as_the_data():
    key, positions = jax.random.key(0), np.arange(8)
    program = jax.jit(_batches.shuffled, static_argnums=2).lower(key, positions, 10**9)
    assert program.compile().memory_analysis().temp_size_in_bytes < 10_000


def test_it_declares_nothing_and_names_bad_input():
    problem = oa.problems.least_squares(np.eye(3), [1, 2, 3])
    assert oa.oracles.epochs(3).guarantee(problem) is None
    for oracle, message in (
        (oa.oracles.epochs(4), "must not exceed the 3 rows"),
        (Liar(oa.oracles.epochs(1), SIGNS), "cannot stand inside"),
    ):
        with compilations() as seen, pytest.raises(ValueError, match=message):
            oa.simulate(problem, SGD, oracle, runs=1, steps=1)
        assert not seen
