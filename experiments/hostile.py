"""Problems that try to break the sharp bounds, in plain float64 NumPy.

Each is a Huber function in one dimension. Its noise takes two values: with probability
`rare` it lies on the declared limit, and otherwise just balances that.
"""

import itertools

import numpy as np

METRICS = ("mean_sq_grad_norm", "max_gap", "averaged_gap", "max_distance")


def instances(smoothness, initial_gap, initial_distance, widths, rares):
    """Columns of (curvature, width, start, rare, side) that meet the constants."""
    found = []
    curvatures = smoothness * np.array([1, 0.1, 1e-3])
    for b, width, rare, side in itertools.product(curvatures, widths, rares, (-1, 1)):
        is_round = initial_gap <= b * width**2 / 2
        reach = (
            np.sqrt(2 * initial_gap / b)
            if is_round
            else initial_gap / (b * width) + width / 2
        )
        # A start at the minimizer keeps G small, and so the steps long.
        for start in (0, min(initial_distance, reach)):
            found.append((b, width, start, rare, side))
    return np.array(found).T[..., None]


def run(problems, *, sigma0, sigma1, learning_rate, gamma, steps, runs, seed=0):
    """Each metric of AdaSGD, by problem and run."""
    b, width, start, rare, side = problems
    generator = np.random.default_rng(seed)

    def loss(w):
        inner = np.clip(w, -width, width)
        return b * inner * (w - inner / 2)

    w = np.repeat(start, runs, axis=1)
    squares, gradients, total, farthest = gamma**2, 0.0, 0.0, np.abs(w)
    for _ in range(steps):
        h = b * np.clip(w, -width, width)
        limit = np.copysign(np.sqrt(sigma0**2 + (sigma1 * h) ** 2), side * w)
        is_rare = generator.random(runs) < rare
        g = h + limit * np.where(is_rare, 1, -rare / (1 - rare))
        squares, gradients, total = squares + g * g, gradients + h * h, total + w
        w = w - learning_rate * g / np.sqrt(squares)
        farthest = np.maximum(farthest, np.abs(w))
    values = gradients / steps, loss(farthest), loss(total / steps), farthest
    return dict(zip(METRICS, values, strict=True))


def run_isotropic(
    problems, law, *, sigma0, sigma1, learning_rate, gamma, steps, dimension, runs
):
    """As `run`, for Huber functions of |w| under "gaussian" or "signs" noise."""
    b, width, start, *_ = problems[..., None]
    generator, shape = np.random.default_rng(0), (runs, dimension)

    def norm(x):
        return np.linalg.norm(x, axis=-1, keepdims=True)

    w = start * np.ones(shape) / np.sqrt(dimension)
    squares, gradients, farthest = gamma**2, 0.0, norm(w)
    for _ in range(steps):
        h = b * w * width / np.maximum(norm(w), width)
        normals = generator.normal(size=shape)
        unit = np.sign(normals) if law == "signs" else normals / np.sqrt(2)
        g = h + unit * np.hypot(sigma0, sigma1 * norm(h)) / np.sqrt(dimension)
        squares, gradients = squares + norm(g) ** 2, gradients + norm(h) ** 2
        w = w - learning_rate * g / np.sqrt(squares)
        farthest = np.maximum(farthest, norm(w))
    inner = np.minimum(farthest, width)
    gap = b * inner * (farthest - inner / 2)
    return {"mean_sq_grad_norm": gradients[..., 0] / steps, "max_gap": gap[..., 0]}
