"""Hands LAPACK one matrix at a time, since a batch of them can deadlock a CPU.

For a batch of matrices, jaxlib spreads the work over XLA's thread pool and waits for
it, on a thread of that same pool. Once every thread waits, nothing runs any more. Eight
matrices of 48 x 48 on two cores are enough. A single matrix is factored in place.

LAPACK may have threads of its own, too. When each core works on a tile already, they
only wait for each other: without them, Shampoo runs 1.7 times as fast.
"""

import contextlib
import threading
from collections.abc import Iterator, Sequence
from typing import Any

import jax

from optax_adasgd import _jaxpr
from optax_adasgd._jaxpr import Equation, Graph

_CALL_LAPACK = frozenset(
    {"cholesky", "lu", "triangular_solve", "tridiagonal_solve", "svd", "eig", "eigh"}
    | {"qr", "geqrf", "geqp3", "householder_product", "ormqr"}
    | {"schur", "hessenberg", "tridiagonal"}
)


def _calls_lapack(equation: Equation) -> bool:
    """Whether a CPU computes this equation with LAPACK."""
    return equation.primitive.name in _CALL_LAPACK


def _in_a_loop(equation: Equation, values: list[Any]) -> Sequence[Any]:
    """Evaluates an equation in a loop over the runs and over its own batch axes."""
    function: Any = jax.custom_batching.sequential_vmap(
        lambda *operands: _jaxpr.bind(equation, list(operands))
    )
    for _ in range(max(atom.aval.ndim for atom in equation.inputs) - 2):
        function = jax.vmap(function)
    results: Sequence[Any] = function(*values)
    return results


def one_matrix_at_a_time(graph: Graph) -> Graph:
    """Rewrites a graph so that `vmap` batches no call of LAPACK."""
    return _jaxpr.replace_equations(graph, _calls_lapack, _in_a_loop)


def uses_lapack(graph: Graph) -> bool:
    """Whether a CPU calls LAPACK anywhere in a graph."""
    return any(map(_calls_lapack, _jaxpr.nested_equations(graph)))


class _ThreadLimit:
    """Keeps LAPACK to one thread for as long as any job asks for that."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._jobs = 0
        self._limits = contextlib.ExitStack()

    @contextlib.contextmanager
    def __call__(self) -> Iterator[None]:
        import threadpoolctl

        with self._lock:
            if not self._jobs:
                self._limits.enter_context(threadpoolctl.threadpool_limits(1, "blas"))
            self._jobs += 1
        try:
            yield
        finally:
            with self._lock:
                self._jobs -= 1
                if not self._jobs:
                    self._limits.close()


one_lapack_thread = _ThreadLimit()
