"""Problems to minimize: built-in ones, and classes for your own.

`Problem` holds a loss, its starting point and the constants that are known about it,
such as its smoothness and its minimum. `Loop` holds a training step of your own. Pass
either to `simulate`.

The functions return a `Problem` whose constants are proved. `quadratic`,
`ill_conditioned`, `ripple`, `geman_mcclure` and `lower_bound` are given by formulas.
`least_squares` and `logistic` are linear models on your data.
"""

from optax_adasgd.problems._chunks import in_chunks
from optax_adasgd.problems._loop import (
    Loop,
    has_diverged,
    state_and_logs,
    whole_loss,
)
from optax_adasgd.problems._objective import (
    Objective,
    trained_part,
    trains_apart,
)
from optax_adasgd.problems._problem import (
    Problem,
    Source,
    check_source,
    describe,
    has_random_start,
    library_of,
    rows_of,
    shapes_of,
    start_of,
    view_of,
)
from optax_adasgd.problems._rows import Rows
from optax_adasgd.problems._state import Packed, named_leaves
from optax_adasgd.problems._trees import (
    DataPool,
    as_jax,
    as_params_like,
    check_same_labels,
)
from optax_adasgd.problems.built_in import (
    geman_mcclure,
    ill_conditioned,
    least_squares,
    logistic,
    lower_bound,
    quadratic,
    ripple,
)

__all__ = [
    "Loop",
    "Problem",
    "geman_mcclure",
    "ill_conditioned",
    "least_squares",
    "logistic",
    "lower_bound",
    "quadratic",
    "ripple",
]
