"""AdaSGD with learning rate = gamma = 1, as one would write it without the engine.

Each function takes a job and returns run(seed), which gives an array of one row per
run: the mean squared gradient norm, and with `all_metrics` the other four after it.
"""

import dataclasses

import jax
import jax.numpy as jnp
import numba
import numpy as np
from scipy import special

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


@numba.njit(fastmath=True, inline="always")
def _dot(a, b):
    total = F(0)
    for i in range(len(a)):
        total += a[i] * b[i]
    return total


@numba.njit(fastmath=True, inline="always")
def _loss(scale, w):
    total = F(0)
    for i in range(len(w)):
        total += scale[i] * w[i] * w[i]
    return total / F(2)


@numba.njit(fastmath=True, parallel=True)
def _numba_quadratic(scale, runs, steps, signs, all_metrics, seed):
    d, out = len(scale), np.empty((runs, 5), F)
    for run in numba.prange(runs):
        np.random.seed(seed * runs + run)
        w, path = np.ones(d, F), np.zeros(d, F)
        true, noisy = np.empty(d, F), np.empty(d, F)
        squares, total, gap, far = F(1), F(0), _loss(scale, w), _dot(w, w)
        for _ in range(steps):
            for i in range(d):
                true[i] = scale[i] * w[i]
            norm = _dot(true, true)
            if signs:
                for start in range(0, d, 32):
                    bits = np.random.randint(0, 2**32)
                    for i in range(start, min(start + 32, d)):
                        noisy[i] = F(2 * ((bits >> (i - start)) & 1) - 1)
                length = F(d)
            else:
                for i in range(d):
                    noisy[i] = np.random.standard_normal()
                length = _dot(noisy, noisy)
            size = np.sqrt((F(SIGMA0**2) + F(SIGMA1**2) * norm) / length)
            for i in range(d):
                noisy[i] = true[i] + size * noisy[i]
            squares += _dot(noisy, noisy)
            total += norm
            step_size = F(1) / np.sqrt(squares)
            if all_metrics:
                for i in range(d):
                    path[i] += w[i] / F(steps)
            for i in range(d):
                w[i] -= step_size * noisy[i]
            if all_metrics:
                gap, far = max(gap, _loss(scale, w)), max(far, _dot(w, w))
        out[run] = (
            total / F(steps),
            gap,
            _loss(scale, path),
            np.sqrt(far),
            _loss(scale, w),
        )
    return out


@numba.njit(fastmath=True, inline="always")
def _add_row(gradient, row, w, weight):
    factor = weight / (F(1) + np.exp(_dot(row, w)))
    for i in range(len(w)):
        gradient[i] -= factor * row[i]


@numba.njit(fastmath=True, parallel=True)
def _numba_logistic(rows, runs, steps, seed):
    (count, d), out = rows.shape, np.empty((runs, 1), F)
    for run in numba.prange(runs):
        np.random.seed(seed * runs + run)
        w, true, noisy = np.zeros(d, F), np.empty(d, F), np.empty(d, F)
        squares, total = F(1), F(0)
        for _ in range(steps):
            for i in range(d):
                true[i] = noisy[i] = F(L2) * w[i]
            for row in range(count):
                _add_row(true, rows[row], w, F(1 / count))
            for _ in range(BATCH):
                row = np.random.randint(0, count)
                _add_row(noisy, rows[row], w, F(1 / BATCH))
            squares += _dot(noisy, noisy)
            total += _dot(true, true)
            for i in range(d):
                w[i] -= noisy[i] / np.sqrt(squares)
        out[run, 0] = total / steps
    return out


def plain_numba(job):
    if job.noise == "minibatch":
        return lambda seed: _numba_logistic(job.rows, job.runs, job.steps, seed)
    arguments = (
        job.eigenvalues,
        job.runs,
        job.steps,
        job.noise == "signs",
        job.all_metrics,
    )
    columns = 5 if job.all_metrics else 1
    return lambda seed: _numba_quadratic(*arguments, seed)[:, :columns]
