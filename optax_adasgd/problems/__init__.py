"""Objectives, with the constants that are known about them."""

from optax_adasgd.problems._problem import Problem
from optax_adasgd.problems._regression import least_squares, logistic
from optax_adasgd.problems._synthetic import (
    geman_mcclure,
    ill_conditioned,
    lower_bound,
    quadratic,
    ripple,
)

__all__ = [
    "Problem",
    "geman_mcclure",
    "ill_conditioned",
    "least_squares",
    "logistic",
    "lower_bound",
    "quadratic",
    "ripple",
]
