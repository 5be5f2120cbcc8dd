"""High-probability bounds as functions of a problem's constants, in float64 NumPy."""

from optax_adasgd.bounds._distance import curvature as curvature
from optax_adasgd.bounds._fields import Constants as Constants
from optax_adasgd.bounds._paper import (
    ConvexBound,
    LowerBound,
    NonconvexBound,
    Setting as Setting,
    TunedSGDBound,
    convex,
    lower_bound,
    nonconvex,
    tuned_sgd,
)
from optax_adasgd.bounds._sharp import (
    SharpConvexBound,
    SharpNonconvexBound,
    sharp_convex,
    sharp_nonconvex,
)
from optax_adasgd.bounds._witness import (
    Witness as Witness,
    event_probabilities as event_probabilities,
    witness as witness,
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
    "tuned_sgd",
]
