"""Forms of a graph that a CPU runs faster, or that it needs in order not to hang.

Each gives the outputs of the graph itself, up to rounding. Other devices use none of
the rewrites, and get plain `jax.vmap` from `map_runs`.
"""

from optax_adasgd._jaxpr.cpu._linear_algebra import (
    one_lapack_thread,
    one_matrix_at_a_time,
    uses_lapack,
)
from optax_adasgd._jaxpr.cpu._products import is_small_product, product_with_runs_last
from optax_adasgd._jaxpr.cpu._rewrites import (
    rewrite_slow_kernels,
    rewrite_small_step,
)
from optax_adasgd._jaxpr.cpu._runs_last import Rule, map_runs, vmap_or_loop
