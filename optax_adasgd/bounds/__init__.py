"""High-probability bounds as functions of a problem's constants, in float64 NumPy."""

from optax_adasgd.bounds._distance import curvature
from optax_adasgd.bounds._fields import Constants
from optax_adasgd.bounds._paper import (
    ConvexBound,
    LowerBound,
    NonconvexBound,
    Setting,
    TunedSGDBound,
    convex,
    lower_bound,
    nonconvex,
    tuned_sgd,
)
from optax_adasgd.bounds._sharp import (
    SharpConvexBound,
    SharpNonconvexBound,
    least_of,
    sharp_convex,
    sharp_nonconvex,
    sharp_theorems,
)
from optax_adasgd.bounds._witness import (
    Witness,
    event_probabilities,
    witness,
)

__all__ = [
    "ConvexBound",
    "LowerBound",
    "NonconvexBound",
    "SharpConvexBound",
    "SharpNonconvexBound",
    "TunedSGDBound",
    "convex",
    "lower_bound",
    "nonconvex",
    "sharp_convex",
    "sharp_nonconvex",
    "sharp_theorems",
    "tuned_sgd",
]
