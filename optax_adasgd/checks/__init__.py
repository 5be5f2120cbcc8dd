"""Simulation beside theory: the bounds, the lemmas, and estimated constants."""

from optax_adasgd.checks._bound_tables import BoundCheck
from optax_adasgd.checks._bounds import BoundsReport, check_bounds
from optax_adasgd.checks._estimate import Estimate, estimate_constants
from optax_adasgd.checks._lemmas import LemmaCheck, LemmasReport, check_lemmas

__all__ = [
    "BoundCheck",
    "BoundsReport",
    "Estimate",
    "LemmaCheck",
    "LemmasReport",
    "check_bounds",
    "check_lemmas",
    "estimate_constants",
]
