"""Operations that XLA runs slowly on a CPU, written as others that it runs fast.

A rule takes an equation and its inputs' values, and returns its result. It looks only
at that equation's types and parameters, and leaves to JAX what it does not cover. Rules
come after differentiation, so a gradient's convolutions are just more convolutions.
An operation that `graph/_known.py` does not list stays as it is, with the same inputs.

A value may be a `_layout.Permuted`, which an earlier rule has left with its axes in
another order. `_layout.plain` gives the array. A rule makes its constants with JAX,
not NumPy, since the rewritten graph must have the same inputs.
"""

from collections.abc import Callable, Sequence
from typing import Any, TypeAlias

from optax_adasgd.cpu import (
    _bits,
    _convolution,
    _layout,
    _pooling,
    _products,
    _reuse,
    _rows,
    _sums,
)
from optax_adasgd.graph import (
    Equation,
    Graph,
    bind,
    evaluate,
    is_known,
    retraced,
    takes_only_arrays,
    walk,
)

_Rules: TypeAlias = dict[str, Callable[[Equation, list[Any]], Any]]

# Each returns the equation's one result, or None if it does not cover the equation.
# The gains are those of training a network of experiments/benchmarks, timed with
# and without the rule. A rule that gains under 15% does not stay: average pooling as
# slices gained 8 to 14%. Keeping the convolution's layout gains 1.9 times on LeNet.
RULES: _Rules = {
    "conv_general_dilated": _convolution.as_product,  # Two of them: over 4 times.
    "reduce_window_max": _pooling.as_slices,  # LeNet: 1.5 times.
    "select_and_scatter_add": _pooling.gradient_as_comparison,  # LeNet: 2.3 times.
    "random_bits": _bits.unrolled,  # BatchNorm and dropout: 1.4 to 1.7 times.
}


# Together they gain 1.4 times on the loss of the README's network.
_ROWS_LAST: _Rules = {
    "dot_general": _rows.product,
    "transpose": _rows.transposed,
    "gather": _rows.one_per_row,
}


def _rewritten(
    graph: Graph, rules: _Rules, covers: Callable[[Equation], bool]
) -> Graph:
    """Applies these rules to a graph, if it has an equation that `covers` accepts."""
    if not any(map(covers, walk(graph))) or not takes_only_arrays(graph):
        return graph

    def apply(equation: Equation, values: list[Any]) -> Sequence[Any]:
        rule = rules.get(equation.primitive.name, _layout.in_stored_order)
        if is_known(equation) and (result := rule(equation, values)) is not None:
            return [result]
        bodies = tuple(_rewritten(body, rules, covers) for body in equation.bodies)
        plain = list(map(_layout.plain, values))
        return bind(equation._replace(bodies=bodies), plain)

    def rewritten(*inputs: Any) -> list[Any]:
        return list(map(_layout.plain, evaluate(graph, inputs, apply)))

    return retraced(graph, rewritten)


def rewrite_slow_kernels(graph: Graph) -> Graph:
    """Rewrites convolutions, max pools and random bits, which pays on any CPU."""
    return _rewritten(graph, RULES, lambda equation: equation.primitive.name in RULES)


def rewrite_with_rows_last(graph: Graph) -> Graph:
    """Rewrites a small network's loss on many rows, for a tile with runs first."""
    return _rewritten(graph, _ROWS_LAST, _rows.is_tall_product)


def rewrite_small_step(graph: Graph, positive: int, *, runs_first: bool) -> Graph:
    """Rewrites a small model's step, for a tile that avoids XLA's kernel libraries.

    Sums in two stages gain 2 times on a quadratic of dimension 64 to 4,096. Products as
    loops, with those sums, gain 1.6 times on the smallest dense network. Storing what
    several operations read gains 2.6 times on a sweep of a network with LayerNorm and
    GELU.

    Args:
        graph: What one run computes.
        positive: The index of an input that is a positive number, equal in all runs.
        runs_first: Whether the tile steps with the runs first. Only then do products
            pay as loops.
    """
    reused = _reuse.worth_storing(graph, runs_first=runs_first)
    has_rule = runs_first or reused or any(map(_sums.is_long_sum, walk(graph)))
    if not has_rule:
        return graph

    def rewritten(*inputs: Any) -> list[Any]:
        # A gradient transposes its product. Made in that order, the first one is dead.
        made: dict[int, tuple[Equation, list[Any]]] = {}
        true = inputs[positive] > 0

        def apply(equation: Equation, values: list[Any]) -> Sequence[Any]:
            name, result = equation.primitive.name, None
            if equation.bodies or not is_known(equation):
                return bind(equation, values, apply)
            if _sums.is_long_sum(equation):
                result = _sums.in_two_stages(equation, values)
            elif runs_first and _products.gains_as_loop(equation):
                (out,) = equation.outputs
                made[id(out)] = equation, values
                result = _products.as_loop(equation, values, range(out.aval.ndim), true)
            elif not reused.isdisjoint(map(id, equation.outputs)):
                result = _reuse.stored(*bind(equation, values))
            elif name == "transpose" and id(equation.inputs[0]) in made:
                axes = equation.params["permutation"]
                result = _products.as_loop(*made[id(equation.inputs[0])], axes, true)
            return bind(equation, values) if result is None else [result]

        return evaluate(graph, inputs, apply)

    return retraced(graph, rewritten)
