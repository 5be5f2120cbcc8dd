"""The constants of the lemmas. Each run has its own, from its own start."""

import dataclasses
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from optax_adasgd import bounds
from optax_adasgd._engine.runs import gap, squared_distance
from optax_adasgd._numerics import PyTree
from optax_adasgd.checks._facts import CONVEX, NOISY, THEOREM_5, THEOREM_B, Facts
from optax_adasgd.problems import Problem

# The sharp bounds take a search, so a random start's gap is rounded up to one of these.
_GAPS = 2.0 ** np.arange(-20, 61)


class ProofConstants(NamedTuple):
    """The constants of one run; NaN where they are unknown.

    s0 and s1 are the sigmas after Lemma 9's inflation, if the noise is sub-Gaussian.
    `declared` has them before, and `sharp` the constants of the sharp bounds.
    """

    T: int
    p: float
    b: float
    s0: float
    s1: float
    eta: float
    gamma: float
    declared: tuple[float, float]
    D1: Any
    d1: Any
    C1: Any
    F: Any
    sigma_sq: Any
    C: Any
    D: Any
    tuned_F: Any
    sharp: Any


def _symbols(facts: Facts, steps: int) -> bounds.Constants:
    names = ("smoothness", "sigma0", "sigma1", "learning_rate", "gamma", "initial_gap")
    values = (getattr(facts, name) for name in names)
    b, s0, s1, eta, gamma, D1 = (np.float64(np.nan if x is None else x) for x in values)
    T = np.array(float(steps))
    return bounds.Constants(b, s0, s1, eta, gamma, D1, T, facts.delta, facts.noise)


def setting(facts: Facts, steps: int) -> bounds.Setting:
    """That of the strongest of the paper's theorems that applies."""
    return bounds.Setting.of(_symbols(facts, steps), 3 if facts.lacks(CONVEX) else 4)


class ConstantsByStart:
    """Works out on the host what a job's runs share, and in a trace what each owns."""

    def __init__(self, facts: Facts, steps: int, *, random_start: bool) -> None:
        self._setting = setting(facts, steps)
        self._steps = steps
        self._tuned_F_from_zero = np.nan
        if not facts.lacks([*THEOREM_5, "alpha"]):
            from_zero = dataclasses.replace(facts, initial_gap=0.0)
            self._tuned_F_from_zero = float(from_zero.tuned_bound(steps).F)
        symbols = _symbols(facts, steps)
        convex = not facts.lacks(THEOREM_B)
        self._declared = float(symbols.s0), float(symbols.s1)
        self._limits = _GAPS if random_start else np.array([])
        gaps = [*self._limits, np.inf] if random_start else [symbols.D1]
        self._witnesses = None
        if not facts.lacks(NOISY):
            self._witnesses = np.array(
                [
                    bounds.witness(symbols._replace(D1=np.float64(gap)), convex)
                    for gap in gaps
                ]
            )

    def own(self, problem: Problem, model: PyTree) -> dict[str, Any]:
        """The constants that depend on where a run starts."""
        D1 = d1 = jnp.full((), np.nan)
        if problem.minimum is not None:
            D1 = jnp.maximum(gap(problem, problem.loss(model)), 0)
        if problem.minimizer is not None:
            d1 = jnp.sqrt(squared_distance(problem, model))
        sharp = None
        if self._witnesses is not None:
            row = jnp.asarray(self._witnesses)[jnp.sum(self._limits < D1)]
            sharp = bounds.Witness(*row)
        s = dataclasses.replace(self._setting, D1=D1, xp=jnp)
        with np.errstate(all="ignore"):
            paper = {
                "C1": s.c1,
                "F": s.f,
                "sigma_sq": s.sigma_sq,
                "C": s.c,
                "D": s.d(d1),
            }
        tuned_F = 2 * D1 + self._tuned_F_from_zero
        return {"D1": D1, "d1": d1, **paper, "tuned_F": tuned_F, "sharp": sharp}

    def constants(self, own: dict[str, Any]) -> ProofConstants:
        """All constants of a run, given what `own` returned."""
        s = self._setting
        shared = {
            n: float(getattr(s, n)) for n in ("p", "b", "s0", "s1", "eta", "gamma")
        }
        return ProofConstants(T=self._steps, declared=self._declared, **shared, **own)
