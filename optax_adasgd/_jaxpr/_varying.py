"""Which values of a graph can differ between runs, given the inputs that do.

A value is *shared* if the graph proves that it is the same in all runs, and *varying*
otherwise. `jax.vmap` works out the same for the carry of a `scan`, but does not tell.
"""

from collections.abc import Sequence

import jax

from optax_adasgd._jaxpr import _graph, _known
from optax_adasgd._jaxpr._graph import Equation, Graph


def _either(*lists: Sequence[bool]) -> list[bool]:
    """Returns the elementwise `or` of several lists."""
    return [any(each) for each in zip(*lists, strict=True)]


def _of_cond(equation: Equation, inputs: list[bool]) -> list[bool]:
    """An output of a cond varies if it does in any branch, or if the index does."""
    operands = list(inputs)
    if operands.pop(equation.captured):
        return [True] * len(equation.outputs)
    return _either(*(varying_outputs(body, operands) for body in equation.bodies))


def _of_scan(equation: Equation, inputs: list[bool]) -> list[bool]:
    """Finds the varying outputs of a scan, as a fixed point over its carry."""
    first, count = _graph.scan_layout(equation)
    fixed = inputs[:first]
    scanned = inputs[first + count :]
    carried = inputs[first : first + count]
    while True:
        outputs = varying_outputs(equation.bodies[0], [*fixed, *carried, *scanned])
        more = _either(carried, outputs[:count])
        if more == carried:
            return [*carried, *outputs[count:]]
        carried = more


def _of_while(equation: Equation, inputs: list[bool]) -> list[bool]:
    """As `_of_scan`. If runs may stop at different times, every output varies."""
    test, body = equation.bodies
    for_test, for_body, carried = _graph.while_operands(equation, inputs)
    while not varying_outputs(test, [*for_test, *carried])[0]:
        more = _either(carried, varying_outputs(body, [*for_body, *carried]))
        if more == carried:
            return carried
        carried = more
    return [True] * len(carried)


_OF_CONTROL_FLOW = {"cond": _of_cond, "scan": _of_scan, "while": _of_while}


def _is_a_function_of_its_inputs(equation: Equation) -> bool:
    """Whether equal inputs give equal outputs, as a callback's need not."""
    avals = [atom.aval for atom in (*equation.inputs, *equation.outputs)]
    return (
        not equation.effects
        and all(isinstance(aval, jax.core.ShapedArray) for aval in avals)
        and not _known.needs_a_loop(Graph((), (equation,), ()))
    )


def varying_results(equation: Equation, inputs: list[bool]) -> list[bool]:
    """For each output of an equation, whether it varies if the marked inputs do."""
    name = equation.primitive.name
    if equation.bodies:
        return _OF_CONTROL_FLOW[name](equation, inputs)
    # `tree.where(flag, a, b)` does this to a counter that both trees hold.
    if name == "select_n" and len(set(map(id, equation.inputs[1:]))) == 1:
        return [inputs[1]]
    varies = any(inputs) or not _is_a_function_of_its_inputs(equation)
    return [varies] * len(equation.outputs)


def varying_ids(graph: Graph, inputs: Sequence[bool]) -> set[int]:
    """Returns the ids of a graph's varying values, outside its control flow."""
    found = {id(var) for var, flag in zip(graph.inputs, inputs, strict=True) if flag}
    for equation in graph.equations:
        flags = varying_results(equation, [id(x) in found for x in equation.inputs])
        pairs = zip(equation.outputs, flags, strict=True)
        found.update(id(var) for var, flag in pairs if flag)
    return found


def varying_outputs(graph: Graph, inputs: Sequence[bool]) -> list[bool]:
    """For each output of a graph, whether it varies if the marked inputs do."""
    found = varying_ids(graph, inputs)
    return [id(atom) in found for atom in graph.outputs]
