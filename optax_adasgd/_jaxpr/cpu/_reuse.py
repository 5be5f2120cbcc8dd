"""Makes XLA store a value that several operations read, and not recompute it.

XLA copies a chain of cheap elementwise operations into every loop that reads its end.
In the gradient of a LayerNorm or a GELU the copies grow so deep that LLVM no longer
vectorizes the sums that hold them.
"""

import collections

import jax
import jax.numpy as jnp

from optax_adasgd._jaxpr import BINARY, UNARY, Graph

_CHAINED = UNARY | BINARY | {"reshape"}
# Shorter chains and smaller arrays cost less to make again than to store.
_LEAST_STEPS = 4
_LEAST_SIZE = 64
# With the runs first, storing gains nothing on shorter rows, whose loops stay scalar.
_LEAST_ROW = 32


def worth_storing(graph: Graph, *, runs_first: bool) -> set[int]:
    """Returns the ids of the wide floats that end a long chain and are read twice."""
    readers = collections.Counter(
        read for equation in graph.equations for read in set(map(id, equation.inputs))
    )
    chains: dict[int, set[int]] = {}
    found = set()
    scattered = set()
    for equation in graph.equations:
        if equation.primitive.name == "scatter-add":
            scattered.add(id(equation.outputs[0]))
        if equation.primitive.name not in _CHAINED:
            continue
        # XLA scatters into the sum's other term, and so stores that sum anyway.
        is_sum = equation.primitive.name in ("add", "add_any")
        if is_sum and not scattered.isdisjoint(map(id, equation.inputs)):
            continue
        (out,) = equation.outputs
        if out.aval.size < _LEAST_SIZE or (
            runs_first and out.aval.shape[-1] < _LEAST_ROW
        ):
            continue
        chain = {id(out)}
        for atom in equation.inputs:
            if atom.aval.size == out.aval.size:
                chain |= chains.get(id(atom), set())
        is_wide = out.aval.dtype in (jnp.float32, jnp.float64)
        if is_wide and readers[id(out)] > 1 and len(chain) >= _LEAST_STEPS:
            found.add(id(out))
        else:
            chains[id(out)] = chain
    return found


def stored(x: jax.Array) -> jax.Array:
    """Divides `x` by a one that XLA cannot foresee, since it copies no division.

    An `optimization_barrier` does not serve: it is gone before XLA fuses loops.
    """
    return x / jnp.where(jnp.isnan(x), x, 1)
