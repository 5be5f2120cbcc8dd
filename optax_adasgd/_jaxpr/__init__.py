"""A function as a graph of JAX primitives, apart from the arrays that it reads.

Python objects change between calls, so nothing here recognizes a function by them. A
function is traced afresh each time, and known by what the trace holds.
"""

from optax_adasgd._jaxpr import chunks
from optax_adasgd._jaxpr._arrays import (
    Constant,
    ConstantPool,
    content_hash,
    hash_in_advance,
)
from optax_adasgd._jaxpr._compile import (
    RUN_ERRORS,
    as_function,
    cached_program,
    callback_error,
    cpu_options,
    jit_now,
)
from optax_adasgd._jaxpr._fresh import (
    in_float64,
    new_trace_scope,
    shared_trace_scope,
    trace_afresh,
    trace_now,
)
from optax_adasgd._jaxpr._graph import (
    Equation,
    Graph,
    Location,
    Scalar,
    Var,
    bind,
    call_graph,
    evaluate,
    largest_array,
    multiply_adds,
    walk,
    while_operands,
)
from optax_adasgd._jaxpr._known import (
    BINARY,
    UNARY,
    is_all_known,
    is_known,
    looped_operations,
    needs_a_loop,
    unknown_operations,
)
from optax_adasgd._jaxpr._questions import (
    draws,
    independent_draws,
    inputs_read_whole,
    reads_raw_keys,
    returns_random_numbers,
    without_skipped,
    work_on,
)
from optax_adasgd._jaxpr._rewrite import (
    equations_within,
    replace_equations,
    retraced,
    takes_only_arrays,
    with_floats_as_scalars,
)
from optax_adasgd._jaxpr._rounding import with_rounding_errors
from optax_adasgd._jaxpr._scalars import Call, OptimizerTrace, Recorder
from optax_adasgd._jaxpr._signature import Signature, are_the_same, signature_of
from optax_adasgd._jaxpr._trace import (
    from_jaxpr,
    local_devices,
    lowered,
    nested_equations,
    own_settings,
    trace,
    with_scalars,
)
from optax_adasgd._jaxpr._under_vmap import guard_idle_runs, keep_precision
from optax_adasgd._jaxpr._user_code import (
    AS_THREEFRY,
    user_code,
    watching_global_generators,
)
from optax_adasgd._jaxpr._uses import Use, input_uses
from optax_adasgd._jaxpr._varying import (
    varying_ids,
    varying_outputs,
    varying_results,
)
