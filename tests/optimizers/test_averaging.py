import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import optax_adasgd as oa

AVERAGE = oa.average_iterates()


@pytest.mark.parametrize("dtype", [jnp.float32, jnp.bfloat16])
def test_mean_of_a_million_drifting_iterates(dtype):
    noise = np.random.default_rng(0).normal(size=(1_000_000, 2))
    iterates = jnp.asarray(
        np.linspace(100, 101, len(noise))[:, None] + noise / 8, dtype
    )
    state, _ = jax.lax.scan(
        lambda state, w: (AVERAGE.update(w, state, w)[1], None),
        AVERAGE.init(iterates[0]),
        iterates,
    )
    wanted = np.asarray(iterates, np.float64).mean(0)
    np.testing.assert_allclose(oa.averaged_params(state), wanted, rtol=2e-7)


def test_passes_updates_through_and_keeps_integers_exact():
    params = {"w": jnp.array(2.0), "n": jnp.array(16777217)}
    state = AVERAGE.init(params)
    assert oa.averaged_params(state) == params
    updates, state = AVERAGE.update("anything", state, params)
    assert updates == "anything"
    assert int(oa.averaged_params(state)["n"]) == 16777217


def test_says_what_is_missing():
    with pytest.raises(ValueError, match="needs params"):
        AVERAGE.update(1.0, AVERAGE.init(1.0))
    with pytest.raises(ValueError, match="no state of average_iterates"):
        oa.averaged_params(oa.adasgd(1.0).init(1.0))


@pytest.mark.parametrize("power", [0, 1, 2.5, 8])
def test_a_power_weights_the_iterates_by_a_ratio_of_gamma_functions(power):
    iterates = np.random.default_rng(0).normal(size=50)
    average = oa.average_iterates(power=power)
    state = average.init(7.0)
    for w in iterates:
        _, state = average.update(w, state, w)
    weights = [math.gamma(t + power) / math.gamma(t) for t in range(1, 51)]
    wanted = np.average(iterates, weights=weights)
    np.testing.assert_allclose(oa.averaged_params(state), wanted, rtol=1e-5)


@pytest.mark.parametrize("power", [-1, np.inf, np.nan])
def test_a_bad_power_is_refused(power):
    with pytest.raises(ValueError, match="power must be"):
        oa.average_iterates(power=power)
