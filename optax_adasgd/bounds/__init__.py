"""High-probability bounds as functions of a problem's constants, in float64 NumPy."""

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

__all__ = [
    "ConvexBound",
    "LowerBound",
    "NonconvexBound",
    "TunedSGDBound",
    "convex",
    "lower_bound",
    "nonconvex",
    "tuned_sgd",
]
