"""A function as a graph of JAX primitives, apart from the arrays that it reads.

Python objects change between calls, so nothing here recognizes a function by them. A
function is traced afresh each time, and known by what the trace holds.
"""

from optax_adasgd.tracing._arrays import Constant, Pool
from optax_adasgd.tracing._compile import QUICK_TO_COMPILE, compiled, cpu_options, jit
from optax_adasgd.tracing._graph import (
    Equation,
    Graph,
    Var,
    bind,
    evaluate,
    largest_array,
    walk,
)
from optax_adasgd.tracing._numpy_copies import fresh, in_float64, mended
from optax_adasgd.tracing._signature import Signature, digest, signature
from optax_adasgd.tracing._trace import own_settings, trace

__all__ = [
    "QUICK_TO_COMPILE",
    "Constant",
    "Equation",
    "Graph",
    "Pool",
    "Signature",
    "Var",
    "bind",
    "compiled",
    "cpu_options",
    "digest",
    "evaluate",
    "fresh",
    "in_float64",
    "jit",
    "largest_array",
    "mended",
    "own_settings",
    "signature",
    "trace",
    "walk",
]
