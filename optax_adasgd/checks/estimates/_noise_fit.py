"""Fits the two sigmas to sampled noise, and says what the samples leave open."""

import math
from typing import NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray

from optax_adasgd.oracles import NoiseKind

_Floats: TypeAlias = NDArray[np.float64]

_INSEPARABLE = (
    "These points cannot separate sigma0 from sigma1: their gradient norms differ by "
    "less than a factor of 2. Add points with much larger and much smaller gradients."
)
_NO_SIGMA0 = (
    "sigma0 is not determined: at every point, the noise that grows with the gradient "
    "hides it. What is given is only an upper limit. Add points with smaller gradients."
)
_NO_SIGMA1 = (
    "sigma1 is not determined: at every point, the additive noise hides it. Add points "
    "with larger gradients."
)
_HEAVY = (
    "The noise's tail looks unbounded: its largest samples stand far above the rest. "
    "The sigmas would grow with more samples, and no theorem covers such noise."
)
LEAVE_SIGMA0_OPEN = _INSEPARABLE, _NO_SIGMA0
# How far a level of random noise may be off, as a share of it.
_SAMPLING_ERROR = 0.25


class Fit(NamedTuple):
    """The sigmas, the level s^2 at each point, and the caveats."""

    sigma0: float
    sigma1: float
    levels: _Floats
    separable: bool
    caveats: tuple[str, ...]


def _level(squares: _Floats, noise: NoiseKind) -> float:
    """The s^2 that these squared noise norms need."""
    if noise == "bounded":
        return float(squares.max())
    share_above = np.arange(len(squares), 0, -1) / len(squares)
    tail = np.max(np.sort(squares) / np.log(2 / share_above))
    # A sample shows little of the tail. Take at least a Gaussian's 2 E|noise|^2.
    return float(max(tail, 2 * squares.mean()))


def _envelope(x: _Floats, y: _Floats) -> tuple[float, float]:
    """The line a + b x above all y, with a, b >= 0, that has the least relative slack.

    This linear program has its optimum at a corner: flat, through the origin, or
    through two of the points.
    """
    if not y.any():
        return 0.0, 0.0
    with np.errstate(all="ignore"):
        chords = (y[:, None] - y[None, :]) / (x[:, None] - x[None, :])
        slopes = np.concatenate([[0.0], y / x, chords.ravel()])
    slopes = np.unique(slopes[np.isfinite(slopes) & (slopes >= 0)])
    weights = 1 / np.maximum(y, y[y > 0].min())
    lines = [(max(0.0, np.max(y - b * x)), b) for b in slopes]
    a, b = min(lines, key=lambda line: weights @ (line[0] + line[1] * x))
    return float(a), float(b)


def _looks_unbounded(squares: _Floats) -> bool:
    """Whether at most points the largest sample is alone and far out."""
    if squares.shape[1] < 30:
        return False
    second, largest = np.sort(squares)[:, -2:].T
    is_far = (largest > 8 * np.quantile(squares, 0.9, axis=1)) & (largest > second)
    return bool(is_far.any() and is_far[largest > 0].mean() > 0.5)


def fit(x: _Floats, squares: _Floats, noise: NoiseKind, *, may_be_heavy: bool) -> Fit:
    """Fits squared noise norms, by point and sample, to squared gradient norms `x`."""
    y = np.array([_level(each, noise) for each in squares])
    caveats = []
    if y.any() and not (x.max() > 0 and x.max() >= 4 * x.min()):
        a = y.max()
        b = 0.0
        caveats.append(_INSEPARABLE)
    else:
        a, b = _envelope(x, y)
        # Noise of a fixed length has exact levels, and so an exact fit.
        if not np.allclose(squares.min(1), squares.max(1), rtol=1e-6, atol=0):
            lowest = y[x.argmin()]
            if x.min() > 0 and a < _SAMPLING_ERROR * lowest:
                a = lowest
                caveats.append(_NO_SIGMA0)
            elif max(1, b) * x.max() < _SAMPLING_ERROR * y.max():
                caveats.append(_NO_SIGMA1)
    separable = not caveats
    if may_be_heavy and _looks_unbounded(squares):
        caveats.append(_HEAVY)
    return Fit(math.sqrt(a), math.sqrt(b), y, separable, tuple(caveats))
