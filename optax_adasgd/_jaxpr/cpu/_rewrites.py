"""Operations that XLA runs slowly on a CPU, written as others that it runs fast.

A rule takes an equation and its inputs' values, and returns its result. It looks only
at that equation's types and parameters, and leaves to JAX what it does not cover. Rules
come after differentiation, so a gradient's convolutions are just more convolutions.
An operation that `_jaxpr/_known.py` does not list stays as it is, with the same inputs.

A value may be a `_layout.Permuted`, which an earlier rule has left with its axes in
another order. `_layout.plain` gives the array. A rule makes constant arrays with JAX,
not NumPy, since the rewritten graph must have the same inputs.
"""

from collections.abc import Callable, Sequence
from typing import Any, TypeAlias

from optax_adasgd import _jaxpr
from optax_adasgd._jaxpr import Equation, Graph
from optax_adasgd._jaxpr.cpu import (
    _bits,
    _convolution,
    _layout,
    _pooling,
    _reuse,
    _sums,
)

_Rules: TypeAlias = dict[str, Callable[[Equation, list[Any]], Any]]

# Each returns the equation's one result, or None if it does not cover the equation.
# The gains are those of training a network of experiments/benchmarks, timed with
# and without the rule. A rule that gains under 15% does not stay, which is why
# pooling's forward pass has none. Keeping the convolution's layout gains 1.6 times on
# LeNet.
RULES: _Rules = {
    "conv_general_dilated": _convolution.as_product,  # Two of them: over 4 times.
    "select_and_scatter_add": _pooling.gradient_as_comparison,  # LeNet: 1.5 times.
    "random_bits": _bits.unrolled,  # BatchNorm and dropout: 1.2 times.
}


def rewrite_slow_kernels(graph: Graph) -> Graph:
    """Rewrites convolutions, max pools' gradients and random bits."""
    has_rule = any(equation.primitive.name in RULES for equation in _jaxpr.walk(graph))
    if not has_rule or not _jaxpr.takes_only_arrays(graph):
        return graph

    def apply(equation: Equation, values: list[Any]) -> Sequence[Any]:
        if _jaxpr.is_known(equation):
            rule = RULES.get(equation.primitive.name, _layout.in_stored_order)
            result = rule(equation, values)
            if result is not None:
                return [result]
        bodies = tuple(map(rewrite_slow_kernels, equation.bodies))
        plain = list(map(_layout.plain, values))
        return _jaxpr.bind(equation._replace(bodies=bodies), plain)

    def rewritten(*inputs: Any) -> list[Any]:
        return list(map(_layout.plain, _jaxpr.evaluate(graph, inputs, apply)))

    return _jaxpr.retraced(graph, rewritten)


def rewrite_small_step(graph: Graph, *, runs_first: bool) -> Graph:
    """Rewrites a small model's step, for a tile that avoids XLA's kernel libraries.

    Sums in two stages gain 2 times on a quadratic of dimension 64 to 4,096. Storing
    what several operations read gains 2.6 times on a sweep of a network with LayerNorm
    and GELU.
    """
    reused = _reuse.worth_storing(graph, runs_first=runs_first)
    if not reused and not any(map(_sums.is_long_sum, _jaxpr.walk(graph))):
        return graph

    def apply(equation: Equation, values: list[Any]) -> Sequence[Any]:
        if equation.bodies or not _jaxpr.is_known(equation):
            return _jaxpr.bind(equation, values, apply)
        if _sums.is_long_sum(equation):
            return [_sums.in_two_stages(equation, values)]
        if not reused.isdisjoint(map(id, equation.outputs)):
            return [_reuse.stored(*_jaxpr.bind(equation, values))]
        return _jaxpr.bind(equation, values)

    return _jaxpr.retraced(graph, lambda *inputs: _jaxpr.evaluate(graph, inputs, apply))
