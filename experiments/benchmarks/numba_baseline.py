"""The jobs of `baselines`, written with Numba."""

import numba
import numpy as np
from baselines import BATCH, L2, SIGMA0, SIGMA1, F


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
