"""The jobs whose checkpoints release 0.1 wrote into fixtures/checkpoints_v1."""

import jax
import jax.numpy as jnp
import optax

import optax_adasgd as oa
from optax_adasgd import oracles
from tests.helpers import ADASGD, QUADRATIC, SIGNS, START, regression_data

SIZE = {"steps": 10, "seed": 2}
STORED_RUNS = 8


class Dropout:
    def draw(self, key, problem, shapes):
        return jax.random.bernoulli(key, shape=shapes.shape)

    def apply(self, draw, problem, params, gradient):
        return jnp.where(draw, 2 * gradient, 0)

    def guarantee(self, problem):
        return oracles.Guarantee("bounded", 0, 1)


def cube(key, size):
    return jax.random.uniform(key, (size,), minval=-1) / size**0.5


def adam(learning_rate, betas):
    return optax.adam(learning_rate, *betas)


SQUARES = oa.problems.least_squares(*regression_data())
RANDOM_START = oa.Problem(
    QUADRATIC.loss,
    lambda key: START + jax.random.normal(key, (3,)),
    smoothness=1,
    minimum=0,
    minimizer=0 * START,
    convex=True,
)
JOBS = {
    "exact": (QUADRATIC, ADASGD, oracles.exact()),
    "signs": (QUADRATIC, ADASGD, SIGNS),
    "sphere": (QUADRATIC, ADASGD, oracles.sphere(1.0, 0.5)),
    "gaussian": (QUADRATIC, ADASGD, oracles.gaussian(1.0, 0.5)),
    "skewed": (QUADRATIC, ADASGD, oracles.skewed(1.0, 0.5)),
    "student_t": (QUADRATIC, ADASGD, oracles.student_t(1.0, 0.5, df=3)),
    "spike": (QUADRATIC, ADASGD, oracles.spike(2.0, 10)),
    "truncated": (
        QUADRATIC,
        ADASGD,
        oracles.truncated(oracles.skewed(1.0, 0.5), steps=1, delta=0.9),
    ),
    "minibatch": (SQUARES, ADASGD, oracles.minibatch(2)),
    "own_sampler": (QUADRATIC, ADASGD, oracles.additive(cube, 1.0, noise="bounded")),
    "own_oracle": (QUADRATIC, ADASGD, Dropout()),
    "random_start": (RANDOM_START, ADASGD, SIGNS),
}
SWEEPS = {
    "sweep": (QUADRATIC, optax.sgd, SIGNS, {"learning_rate": [0.1, 0.3]}),
    "sweep_of_tuples": (
        QUADRATIC,
        adam,
        SIGNS,
        {"learning_rate": [0.1], "betas": [(0.9, 0.99), (0.5, 0.9)]},
    ),
}
CHECK = {"learning_rate": 1.0, "gamma": 1.0, "delta": 0.5, "alpha": 1.0, **SIZE}
