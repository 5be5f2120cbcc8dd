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

__all__ = [
    "AS_THREEFRY",
    "BINARY",
    "RUN_ERRORS",
    "UNARY",
    "Call",
    "Constant",
    "ConstantPool",
    "Equation",
    "Graph",
    "Location",
    "OptimizerTrace",
    "Recorder",
    "Scalar",
    "Signature",
    "Use",
    "Var",
    "are_the_same",
    "as_function",
    "bind",
    "cached_program",
    "call_graph",
    "callback_error",
    "chunks",
    "content_hash",
    "cpu_options",
    "equations_within",
    "evaluate",
    "from_jaxpr",
    "hash_in_advance",
    "in_float64",
    "input_uses",
    "is_all_known",
    "is_known",
    "jit_now",
    "keep_precision",
    "largest_array",
    "local_devices",
    "looped_operations",
    "multiply_adds",
    "needs_a_loop",
    "nested_equations",
    "new_trace_scope",
    "own_settings",
    "replace_equations",
    "retraced",
    "shared_trace_scope",
    "signature_of",
    "takes_only_arrays",
    "trace",
    "trace_afresh",
    "trace_now",
    "unknown_operations",
    "user_code",
    "varying_ids",
    "varying_outputs",
    "varying_results",
    "walk",
    "watching_global_generators",
    "while_operands",
    "with_rounding_errors",
    "with_scalars",
]
