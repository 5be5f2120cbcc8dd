"""AdaSGD for Optax, and Monte-Carlo tests of its high-probability guarantees."""

from optax_adasgd import bounds, oracles, problems
from optax_adasgd._version import __version__
from optax_adasgd.montecarlo import (
    Interval,
    Metric,
    Results,
    Step,
    Sweep,
    simulate,
    sweep,
)
from optax_adasgd.optimizers import (
    AdaSGDState,
    adasgd,
    average_iterates,
    averaged_params,
    get_state,
    scale_by_adasgd,
    tuned_sgd,
)
from optax_adasgd.problems import Problem
