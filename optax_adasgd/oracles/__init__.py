"""Oracles: the sources of randomness in the gradients of a simulation.

`minibatch` and `epochs` choose rows of a problem's data. `signs`, `sphere`, `gaussian`,
`skewed`, `student_t` and `spike` add noise to the true gradient, and `exact` adds none.
`additive` adds noise from a distribution of your own, and `truncated` makes
sub-Gaussian noise bounded. For anything else, implement `Oracle`.

Added noise has the scale s, where s^2 = sigma0^2 + sigma1^2 |grad f(w)|^2, and d is the
number of parameters. An oracle may declare a `Guarantee`, the bound on its noise that
the theorems need.
"""

from optax_adasgd.oracles._additive import additive
from optax_adasgd.oracles._batches import (
    Batches,
    check_for_loop,
    draw_at,
    epochs,
    minibatch,
)
from optax_adasgd.oracles._latent import (
    LatentForm,
    Parts,
    latent_form,
)
from optax_adasgd.oracles._laws import (
    exact,
    gaussian,
    signs,
    skewed,
    sphere,
    spike,
    student_t,
)
from optax_adasgd.oracles._oracle import (
    Guarantee,
    NoiseKind,
    Oracle,
    Variance,
    check_noise_kind,
    check_pair,
    check_variance,
    is_an_oracle,
)
from optax_adasgd.oracles._random import normals
from optax_adasgd.oracles._truncated import truncated

__all__ = [
    "Guarantee",
    "Oracle",
    "Variance",
    "additive",
    "epochs",
    "exact",
    "gaussian",
    "minibatch",
    "signs",
    "skewed",
    "sphere",
    "spike",
    "student_t",
    "truncated",
]
