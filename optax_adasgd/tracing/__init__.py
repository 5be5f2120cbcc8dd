"""A function as a graph of JAX primitives, apart from the arrays that it reads.

Python objects change between calls, so nothing here recognizes a function by them. A
function is traced afresh each time, and known by what the trace holds.
"""

from optax_adasgd.tracing import chunks
from optax_adasgd.tracing._arrays import Constant, Pool, hash_in_advance
from optax_adasgd.tracing._compile import (
    RUN_ERRORS,
    as_function,
    cause,
    compiled,
    cpu_options,
    jit,
)
from optax_adasgd.tracing._fresh import (
    fresh,
    in_float64,
    new_moment,
    one_moment,
    trace_now,
)
from optax_adasgd.tracing._graph import (
    Equation,
    Graph,
    Number,
    Path,
    Var,
    bind,
    call,
    evaluate,
    largest_array,
    walk,
    while_operands,
    work,
)
from optax_adasgd.tracing._known import (
    BINARY,
    UNARY,
    is_all_known,
    is_known,
    needs_a_loop,
)
from optax_adasgd.tracing._numbers import Original
from optax_adasgd.tracing._rewrite import equations_within, replace_equations, retraced
from optax_adasgd.tracing._signature import Signature, are_the_same, signature
from optax_adasgd.tracing._trace import (
    devices,
    from_jaxpr,
    own_settings,
    trace,
    with_numbers,
)
from optax_adasgd.tracing._user_code import user_code, watching_global_generators
from optax_adasgd.tracing._uses import Use, input_uses

__all__ = [
    "BINARY",
    "RUN_ERRORS",
    "UNARY",
    "Constant",
    "Equation",
    "Graph",
    "Number",
    "Original",
    "Path",
    "Pool",
    "Signature",
    "Use",
    "Var",
    "are_the_same",
    "as_function",
    "bind",
    "call",
    "cause",
    "chunks",
    "compiled",
    "cpu_options",
    "devices",
    "equations_within",
    "evaluate",
    "fresh",
    "from_jaxpr",
    "hash_in_advance",
    "in_float64",
    "input_uses",
    "is_all_known",
    "is_known",
    "jit",
    "largest_array",
    "needs_a_loop",
    "new_moment",
    "one_moment",
    "own_settings",
    "replace_equations",
    "retraced",
    "signature",
    "trace",
    "trace_now",
    "user_code",
    "walk",
    "watching_global_generators",
    "while_operands",
    "with_numbers",
    "work",
]
