"""The problems that come with the package, and their proved constants."""

from optax_adasgd.problems.built_in._regression import least_squares, logistic
from optax_adasgd.problems.built_in._synthetic import (
    geman_mcclure,
    ill_conditioned,
    lower_bound,
    quadratic,
    ripple,
)

__all__ = [
    "geman_mcclure",
    "ill_conditioned",
    "least_squares",
    "logistic",
    "lower_bound",
    "quadratic",
    "ripple",
]
