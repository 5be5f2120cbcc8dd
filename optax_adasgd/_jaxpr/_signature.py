"""The structure of graphs, in a form that is the same in every process."""

import enum
import functools
import hashlib
from collections.abc import Callable, Iterable, Mapping
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.extend import core

from optax_adasgd._jaxpr import _arrays, _known, _trace
from optax_adasgd._jaxpr._graph import Atom, Graph, Scalar, Var

# Their `repr` tells all that they hold. A subclass may hold more, and is not listed.
_PLAIN = (
    *(type(None), bool, int, float, complex, str, bytes),
    *(jax.core.ShapedArray, jax.sharding.PartitionSpec, jax.sharding.AbstractMesh),
)
# What the bodies and the ranks of a scan's operands tell already.
_SCAN_LAYOUT = {("scan", "ft_in"), ("scan", "ft_out")}
# The function that `lax.reduce` was given. Its jaxpr stands beside it.
_REDUNDANT = {("reduce", "computation"), *_SCAN_LAYOUT}


class Signature(NamedTuple):
    """All that decides what graphs compute, but for the entries of their constants.

    Attributes:
        text: A hash of the equations with their parameters, literals and contexts.
        primitives: The primitives themselves, since two may share a name.
        unlisted: The names of the primitives with a parameter of no listed type, such
            as a callback. Graphs with equal signatures may then differ.
    """

    text: str
    primitives: frozenset[Any]
    unlisted: frozenset[str]

    @property
    def complete(self) -> bool:
        """Whether graphs with this signature are proved to compute the same."""
        return not self.unlisted

    @property
    def hidden(self) -> frozenset[str]:
        """The `unlisted` primitives that can change a result, as a print cannot."""
        return self.unlisted - {"debug_callback", "debug_print"}


@functools.cache
def _generators() -> list[Any]:
    """Returns JAX's own key implementations, as they stand in parameters."""
    names = ("threefry2x32", "philox4x32", "rbg", "unsafe_rbg")
    graphs = (_trace.trace(functools.partial(jax.random.key, 0, impl=n)) for n in names)
    return [graph.equations[-1].params["impl"] for graph in graphs]


class _Writer:
    """Writes graphs as text, and notes whether the text tells all about them."""

    def __init__(self) -> None:
        self.primitives: set[Any] = set()
        self.unlisted: set[str] = set()
        self._owner = ""  # The primitive whose parameter is being written.

    @functools.cached_property
    def _repr(self) -> Callable[[Any], str]:
        """`repr` with a cache. Types and contexts recur, and are slow to print."""
        return functools.cache(repr)

    def _each(self, values: Iterable[Any]) -> str:
        """Writes several values."""
        return ",".join(map(self.value, values))

    def value(self, value: Any) -> str:
        """Writes the value of a parameter, or "?" if it is of no listed type."""
        if type(value) in _PLAIN or isinstance(value, enum.Enum | np.dtype):
            return repr(value)
        if isinstance(value, type) and issubclass(value, np.generic):
            return repr(np.dtype(value))
        if type(value) is jax.sharding.NamedSharding and _known.names_no_device(value):
            return repr(value)
        if isinstance(value, core.Primitive):
            self.primitives.add(value)
            return str(value.name)
        if any(value is each for each in _generators()):
            return str(value.name)
        if isinstance(value, np.ndarray | np.generic | jax.Array):
            return _arrays.content_hash(value)
        if isinstance(value, tuple | list):
            return f"{type(value).__name__}({self._each(value)})"
        if isinstance(value, set | frozenset):
            return str(sorted(map(self.value, value)))
        if isinstance(value, Mapping):
            return f"{{{self._each(value.items())}}}"
        if isinstance(value, core.Jaxpr | core.ClosedJaxpr):
            graph = _trace.from_jaxpr(value)
            return f"{self.graph(graph)} reading {self._each(graph.constants)}"
        self.unlisted.add(self._owner)
        return "?"

    def _parameter_of(self, name: str, value: Any) -> str:
        """Writes the value of a parameter of the primitive with this name."""
        outer = self._owner
        self._owner = name
        text = self.value(value)
        self._owner = outer
        return text

    def graph(self, graph: Graph) -> str:
        """Writes a graph, with its variables numbered in order."""
        numbers: dict[Var, int] = {}

        def define(variables: Iterable[Var]) -> str:
            types = []
            for var in variables:
                numbers[var] = len(numbers)
                types.append(self._repr(var.aval))
            return ",".join(types)

        def use(atoms: Iterable[Atom]) -> str:
            return ",".join(
                str(numbers[atom])
                if isinstance(atom, Var)
                else f"{self._repr(atom.aval)} {np.asarray(atom.val).tobytes().hex()}"
                for atom in atoms
            )

        lines = [f"{len(graph.constants)} constants in {define(graph.inputs)}"]
        for equation in graph.equations:
            self.primitives.add(equation.primitive)
            name = equation.primitive.name
            params = [
                f"{key}={self._parameter_of(name, value)}"
                for key, value in sorted(equation.params.items())
                if (name, key) not in _REDUNDANT
            ]
            context = self._repr(equation.context)
            lines.append(f"{name}{params}({use(equation.inputs)}) under {context}")
            lines.append(define(equation.outputs))
            lines.extend(f"[{self.graph(body)}]" for body in equation.bodies)
        return "\n".join([*lines, use(graph.outputs)])


def signature_of(graphs: Iterable[Graph]) -> Signature:
    """Returns the signature of these graphs together."""
    writer = _Writer()
    text = "\n\n".join(map(writer.graph, graphs))
    return Signature(
        hashlib.sha256(text.encode()).hexdigest(),
        frozenset(writer.primitives),
        frozenset(writer.unlisted),
    )


def are_equal_constants(left: Any, right: Any) -> bool:
    """Whether two constants of graphs have the same entries."""
    left, right = (x.value if isinstance(x, Scalar) else x for x in (left, right))
    if left is right:
        return True
    # Any other, such as a tracer that has leaked, is refused before a job runs.
    are_arrays = all(
        isinstance(x, np.ndarray | np.generic | jax.Array | int | float | complex)
        and not isinstance(x, jax.core.Tracer)
        for x in (left, right)
    )
    if not are_arrays:
        return True
    arrays = (x if isinstance(x, jax.Array) else np.asarray(x) for x in (left, right))
    return len(set(map(_arrays.content_hash, arrays))) == 1


def are_the_same(left: Graph, right: Graph) -> bool:
    """Whether two graphs agree in their structure and in their constants."""
    return signature_of([left]).text == signature_of([right]).text and all(
        map(are_equal_constants, left.constants, right.constants)
    )
