"""A test of a declared sub-Gaussian tail itself, which no lemma makes sharply."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from numpy.typing import NDArray

from optax_adasgd.checks.lemmas._constants import ProofConstants
from optax_adasgd.checks.lemmas._inequalities import TOLERANCE, Inequality, Sides, row
from optax_adasgd.checks.lemmas._path import Path
from optax_adasgd.checks.lemmas._running import Running

# A test that one run often fails is one that few runs can refute.
_ALLOWED = 0.25

TAIL_ROWS: list[Inequality] = []


def _chances(steps: int) -> NDArray[np.float64]:
    """Tail probabilities from the bulk to one that a run should hardly ever meet."""
    return np.array([0.75, 0.5, *np.geomspace(0.2, _ALLOWED / 7 / steps, 4)])


def _is_beyond(x: Path) -> Any:
    """For each chance q, whether 2 exp(-|xi|^2 / s^2) < q."""
    s_sq = x.c.declared[0] ** 2 + x.c.declared[1] ** 2 * x.grad_sq
    length = jnp.sqrt(x.xi_sq) - TOLERANCE * x.gradient_size
    return (length > jnp.sqrt(s_sq * np.log(2 / _chances(x.c.T)))).astype(float)


_NEEDS = ("noise", "sub_gaussian")
HITS = Running(_is_beyond, _NEEDS, shape=_chances(1).shape)


@row(
    TAIL_ROWS,
    "noise tail",
    "P(|xi| >= y) <= 2 exp(-y^2/s^2), by counts at six levels",
    _NEEDS,
    lambda _: _ALLOWED,
)
def _noise_tail(x: Path, c: ProofConstants) -> Sides:
    from scipy import stats

    # Given the past a step hits with at most its chance, so a binomial count dominates.
    chances = _chances(c.T)
    most = stats.binom.isf(_ALLOWED / len(chances), c.T, chances)
    return Sides(jnp.max(HITS.of(x) / (most + 0.5)), 1.0)
