"""Simulation beside theory: the bounds, the lemmas, and estimated constants."""

from optax_adasgd.checks.bounds._check import BoundsReport, check_bounds
from optax_adasgd.checks.bounds._claim import ClaimReport, check_claim
from optax_adasgd.checks.bounds._tables import BoundCheck
from optax_adasgd.checks.estimates._estimate import Estimate, estimate_constants
from optax_adasgd.checks.lemmas._check import LemmaCheck, LemmasReport, check_lemmas
