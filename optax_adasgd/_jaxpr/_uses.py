"""Which inputs of a graph its outputs depend on, and how."""

import collections
import enum
from collections.abc import Sequence

from optax_adasgd._jaxpr import _graph
from optax_adasgd._jaxpr._graph import Equation, Graph


class Use(enum.IntEnum):
    """What the outputs need of a value. A later member includes the earlier ones.

    Attributes:
        NONE: No output depends on it.
        KEPT: Its entries may reach an output, but only as they are. An example is
            `old` in `where(flag, new, old)` or in `old.at[i].set(new)`.
        READ: Something is computed from it.
    """

    NONE = 0
    KEPT = 1
    READ = 2


# For primitives that pass entries on as they are, the operands that these come from.
_PASSED_ON = {
    "select_n": slice(1, None),
    **dict.fromkeys(("scatter", "dynamic_update_slice"), slice(1)),
    **dict.fromkeys(("copy", "convert_element_type"), slice(1)),
}


def _most(*lists: Sequence[Use]) -> list[Use]:
    """Returns the elementwise maximum of several lists of uses."""
    return [max(each) for each in zip(*lists, strict=True)]


def _of_cond(equation: Equation, outputs: list[Use]) -> list[Use]:
    """Returns the use of each input of a cond: the most over its branches."""
    uses = _most(*(input_uses(body, outputs) for body in equation.bodies))
    uses.insert(equation.captured, Use.READ)
    return uses


def _of_scan(equation: Equation, outputs: list[Use]) -> list[Use]:
    """Returns the use of each input of a scan, as a fixed point over its carry."""
    first, count = _graph.scan_layout(equation)
    carried = outputs[:count]
    stacked = outputs[count:]
    while True:
        uses = input_uses(equation.bodies[0], [*carried, *stacked])
        more = _most(carried, uses[first : first + count])
        if more == carried:
            return [*uses[:first], *carried, *uses[first + count :]]
        carried = more


def _of_while(equation: Equation, outputs: list[Use]) -> list[Use]:
    """Returns the use of each input of a while loop, as a fixed point."""
    test, body = equation.bodies
    captured = equation.captured
    count = len(outputs)
    by_test = input_uses(test, [Use.READ])
    carried = _most(outputs, by_test[-count:])
    while True:
        by_body = input_uses(body, carried)
        more = _most(carried, by_body[-count:])
        if more == carried:
            by_both = _most(by_test[:captured], by_body[:captured])
            own = [*by_test[captured:-count], *by_body[captured:-count]]
            return [*by_both, *own, *carried]
        carried = more


_OF_CONTROL_FLOW = {"cond": _of_cond, "scan": _of_scan, "while": _of_while}


def _of_equation(equation: Equation, outputs: list[Use]) -> list[Use]:
    """Returns the use of each input of an equation, given that of each output."""
    name = equation.primitive.name
    if equation.bodies and outputs and not equation.effects:
        return _OF_CONTROL_FLOW[name](equation, outputs)
    uses = [Use.READ] * len(equation.inputs)
    for index in range(len(uses))[_PASSED_ON.get(name, slice(0))]:
        uses[index] = outputs[0]
    return uses


def input_uses(graph: Graph, outputs: Sequence[Use]) -> list[Use]:
    """Returns the use of each input, given each output's. In doubt it is `READ`."""
    uses: dict[int, Use] = collections.defaultdict(lambda: Use.NONE)

    def raise_to(atoms: Sequence[_graph.Atom], least: Sequence[Use]) -> None:
        for atom, use in zip(atoms, least, strict=True):
            uses[id(atom)] = max(uses[id(atom)], use)

    raise_to(graph.outputs, outputs)
    for equation in reversed(graph.equations):
        results = [uses[id(var)] for var in equation.outputs]
        # An effect, such as a write to a reference, may reach an output unseen.
        if any(results) or equation.effects:
            raise_to(equation.inputs, _of_equation(equation, results))
    return [uses[id(var)] for var in graph.inputs]
