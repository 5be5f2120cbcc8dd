"""A function as a graph of JAX primitives, apart from the arrays that it reads.

Python objects change between calls, so nothing here recognizes a function by them. A
function is traced afresh each time, and known by what the trace holds.
"""

from optax_adasgd.graph import chunks
from optax_adasgd.graph._arrays import (
    Constant,
    ConstantPool,
    content_hash,
    hash_in_advance,
)
from optax_adasgd.graph._compile import (
    RUN_ERRORS,
    as_function,
    cached_program,
    callback_error,
    cpu_options,
    jit_now,
)
from optax_adasgd.graph._fresh import (
    in_float64,
    new_trace_scope,
    shared_trace_scope,
    trace_afresh,
    trace_now,
)
from optax_adasgd.graph._graph import (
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
from optax_adasgd.graph._known import (
    BINARY,
    UNARY,
    is_all_known,
    is_known,
    looped_operations,
    needs_a_loop,
    unknown_operations,
)
from optax_adasgd.graph._precision import keep_precision
from optax_adasgd.graph._rewrite import (
    equations_within,
    replace_equations,
    retraced,
    takes_only_arrays,
)
from optax_adasgd.graph._rounding import with_rounding_errors
from optax_adasgd.graph._scalars import Call, OptimizerTrace, Recorder
from optax_adasgd.graph._signature import Signature, are_the_same, signature_of
from optax_adasgd.graph._trace import (
    from_jaxpr,
    local_devices,
    nested_equations,
    own_settings,
    trace,
    with_scalars,
)
from optax_adasgd.graph._user_code import (
    AS_THREEFRY,
    user_code,
    watching_global_generators,
)
from optax_adasgd.graph._uses import Use, input_uses
from optax_adasgd.graph._varying import (
    varying_ids,
    varying_outputs,
    varying_results,
)
