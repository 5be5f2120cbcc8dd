"""The witness: every constant that the proofs of Theorems A and B choose.

`check_lemmas` needs these constants to test each step of the proofs along a run.
"""

from typing import Any, NamedTuple

import numpy as np

from optax_adasgd.bounds import _certificate, _distance, _sharp
from optax_adasgd.bounds._fields import Constants


class Witness(NamedTuple):
    """The constants of Part 1 of docs/proofs.md, at one horizon.

    For sub-Gaussian noise, `s0` and `s1` include the factor of Lemma S6. `slack` is
    c / epsilon, `u` is u_1, `penalty` is I(m), `rate` is lambda, and `bracket` is the
    square bracket in Z. `in_case_b` is 1 if the proof uses condition (b), and else 0.
    """

    s0: Any
    s1: Any
    F: Any
    s_bar: Any
    epsilon: Any
    slack: Any
    Gamma: Any
    S_bar: Any
    Lambda: Any
    ell: Any
    in_case_b: Any
    sigma: Any
    m: Any
    u: Any
    kappa: Any
    penalty: Any
    L3: Any
    rho: Any
    rate: Any
    W: Any
    J: Any
    V: Any
    bracket: Any


def _shares(convex: bool) -> tuple[float, ...]:
    return _sharp.SHARES_B if convex else _sharp.SHARES_A


def event_probabilities(delta: float, sub_gaussian: bool, convex: bool) -> list[float]:
    """Returns the failure probabilities of Lemma S6, E1, E2 and E3, in that order."""
    delta0 = _sharp.SHARE_0 * delta if sub_gaussian else 0.0
    return [delta0, *(share * (delta - delta0) for share in _shares(convex))]


@np.errstate(all="ignore")
def witness(c: Constants, convex: bool) -> Witness:
    """Returns the witness at the horizon `c.T`: for Theorem B if `convex`, else A."""
    a, delta3 = _sharp.part_1(c, float(c.T), _shares(convex))
    x = _certificate.certify(a)
    # Condition (c) needs no deviation, and the deviation of (a) stays valid under it.
    in_case_b = _certificate.meets_b(a, x) and not _certificate.meets_a(a, x)
    deviation = _certificate.deviation_b if in_case_b else _certificate.deviation_a
    sigma, m, u, v = deviation(a, x)
    drift = _distance.drift(a, x, delta3) if convex else _distance.Drift(*[np.nan] * 6)
    of_level = {k: value for k, value in x._asdict().items() if k in Witness._fields}
    return Witness(
        s0=a.s0,
        s1=a.s1,
        **of_level,
        in_case_b=float(in_case_b),
        sigma=sigma,
        m=m,
        u=u,
        kappa=v / (u + v) if u > 0 and v > 0 else 1 / 2,
        penalty=_certificate.penalty_integral(m, a.gamma),
        L3=-np.log(delta3),
        **drift._asdict(),
    )
