"""AdaSGD, iterate averaging and tuned SGD, as Optax transformations."""

from optax_adasgd.optimizers._adasgd import (
    AdaSGDState,
    adasgd,
    delayed_adasgd,
    get_state,
    scale_by_adasgd,
)
from optax_adasgd.optimizers._averaging import average_iterates, averaged_params
from optax_adasgd.optimizers._norms import global_norm
from optax_adasgd.optimizers._tuned_sgd import (
    suggested_alpha,
    tuned_sgd,
    tuned_step_size,
)
