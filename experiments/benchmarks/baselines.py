"""AdaSGD with learning rate = gamma = 1, by the engine and as one would write it.

Each function takes a job and returns run(seed), which gives an array of one row per
run: the mean squared gradient norm, and with `all_metrics` the other four after it.
"""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
from scipy import special
from sklearn import datasets

import optax_adasgd as oa

SIGMA0, SIGMA1, L2, BATCH = 1.0, 0.5, 0.01, 8
F = np.float32


@dataclasses.dataclass(frozen=True)
class Job:
    """A quadratic under `signs` or `sphere`, or logistic regression on `rows`."""

    name: str
    noise: str
    dimension: int
    runs: int
    steps: int
    all_metrics: bool = False
    rows: np.ndarray | None = None  # Features times labels of -1 and +1.

    @property
    def eigenvalues(self):
        return np.linspace(0.1, 1, self.dimension, dtype=F)


def plain_jax(job):
    d, scale = job.dimension, jnp.asarray(job.eigenvalues)

    def loss(w):
        return 0.5 * jnp.sum(scale * w**2)

    def gradients(w, key):
        if job.noise == "minibatch":
            rows = jnp.asarray(job.rows)
            batch = rows[jax.random.randint(key, (BATCH,), 0, len(rows))]
            return (L2 * w - jax.nn.sigmoid(-z @ w) @ z / len(z) for z in (rows, batch))
        true = jax.grad(loss)(w)
        if job.noise == "signs":
            unit = jax.random.rademacher(key, (d,), jnp.float32) / d**0.5
        else:
            unit = jax.random.normal(key, (d,))
            unit /= jnp.linalg.norm(unit)
        return true, true + jnp.sqrt(SIGMA0**2 + SIGMA1**2 * true @ true) * unit

    def step(carry, key):
        w, squares, total, more = carry
        true, noisy = gradients(w, key)
        squares += noisy @ noisy
        new = w - noisy / jnp.sqrt(squares)
        if job.all_metrics:
            gap, path, far = more
            more = jnp.maximum(gap, loss(new)), path + w, jnp.maximum(far, new @ new)
        return (new, squares, total + true @ true, more), None

    def one(key):
        w = jnp.zeros(d) if job.noise == "minibatch" else jnp.ones(d)
        more = (loss(w), jnp.zeros(d), w @ w) if job.all_metrics else ()
        keys = jax.random.split(key, job.steps)
        (w, _, total, more), _ = jax.lax.scan(step, (w, 1.0, 0.0, more), keys)
        if more:
            more = more[0], loss(more[1] / job.steps), jnp.sqrt(more[2]), loss(w)
        return jnp.stack([total / job.steps, *more])

    many = jax.jit(jax.vmap(one))
    return lambda seed: np.asarray(
        many(jax.random.split(jax.random.key(seed), job.runs))
    )


def plain_numpy(job):
    shape, scale = (job.runs, job.dimension), job.eigenvalues

    def squares_of(x):
        return np.einsum("rd,rd->r", x, x)

    def loss(w):
        return (w * w) @ scale / 2

    def gradients(w, generator):
        if job.noise == "minibatch":
            rows = job.rows
            batch = rows[generator.integers(len(rows), size=(job.runs, BATCH))]
            wrong = special.expit(-np.einsum("rbd,rd->rb", batch, w))
            true = L2 * w - special.expit(-w @ rows.T) @ rows / len(rows)
            return true, L2 * w - np.einsum("rb,rbd->rd", wrong, batch) / BATCH
        true = scale * w
        size = np.sqrt(SIGMA0**2 + SIGMA1**2 * squares_of(true))
        if job.noise == "signs":
            noise = generator.integers(2, size=shape, dtype=bool) - F(0.5)
            size *= 2 / job.dimension**0.5
        else:
            noise = generator.standard_normal(shape, F)
            size /= np.sqrt(squares_of(noise))
        return true, true + size[:, None] * noise

    def run(seed):
        generator = np.random.default_rng(seed)
        w = np.full(shape, job.noise != "minibatch", F)
        squares, total = np.ones(job.runs, F), np.zeros(job.runs, F)
        gap, path, far = loss(w), np.zeros(shape, F), squares_of(w)
        for _ in range(job.steps):
            true, noisy = gradients(w, generator)
            squares += squares_of(noisy)
            total += squares_of(true)
            if job.all_metrics:
                path += w
            w -= noisy / np.sqrt(squares)[:, None]
            if job.all_metrics:
                gap, far = np.maximum(gap, loss(w)), np.maximum(far, squares_of(w))
        more = gap, loss(path / job.steps), np.sqrt(far), loss(w)
        return np.stack([total / job.steps, *(more if job.all_metrics else ())], axis=1)

    return run


def engine(job):
    if job.noise == "minibatch":
        problem = oa.problems.logistic(job.rows, np.ones(len(job.rows)), l2=L2)
        oracle = oa.oracles.minibatch(BATCH)
    else:
        problem = oa.problems.quadratic(job.eigenvalues, np.ones(job.dimension))
        oracle = getattr(oa.oracles, job.noise)(SIGMA0, SIGMA1)
    optimizer = oa.adasgd(1.0, 1.0)

    def run(seed):
        results = oa.simulate(
            problem,
            optimizer,
            oracle,
            runs=job.runs,
            steps=job.steps,
            seed=seed,
            metrics=None if job.all_metrics else "mean_sq_grad_norm",
            record_at=job.steps,
        )
        return np.hstack([results[name] for name in results.metrics])

    return run


def cancer():
    """The rows of the demo's logistic regression."""
    x, y = datasets.load_breast_cancer(return_X_y=True)
    return ((x - x.mean(0)) / x.std(0) * (2 * y[:, None] - 1)).astype(np.float32)
