"""What other parts ask about a graph, where the answer depends on its primitives."""

import collections
from collections.abc import Sequence
from typing import Any

import numpy as np

from optax_adasgd._jaxpr._graph import Equation, Graph, Var, walk
from optax_adasgd._jaxpr._rewrite import equations_within
from optax_adasgd._jaxpr._varying import varying_ids

# What it takes merely to combine an array with a scalar that is traced.
_ONLY_ADAPT = ("convert_element_type", "broadcast_in_dim")


def draws(graph: Graph) -> bool:
    """Whether a graph makes random numbers."""
    names = {each.primitive.name for each in walk(graph)}
    return not names.isdisjoint(("random_bits", "random_gamma"))


def returns_random_numbers(graph: Graph) -> bool:
    """Whether an output may depend on a random draw, other than through booleans.

    So a dropout mask does not count, and added noise does.
    """
    noisy: set[int] = set()
    for equation in graph.equations:
        if equation.bodies:
            makes_noise = any(map(returns_random_numbers, equation.bodies))
        else:
            makes_noise = draws(Graph((), (equation, *equations_within(equation)), ()))
        if makes_noise or not noisy.isdisjoint(map(id, equation.inputs)):
            for var in equation.outputs:
                if getattr(var.aval, "dtype", None) != np.bool_:
                    noisy.add(id(var))
    return not noisy.isdisjoint(map(id, graph.outputs))


def reads_raw_keys(graph: Graph) -> bool:
    """Whether a graph uses plain integers as a key, as `jax.random.PRNGKey` makes."""
    return any(each.primitive.name == "random_wrap" for each in walk(graph))


def independent_draws(graph: Graph) -> set[int]:
    """Finds the draws whose key comes from the first argument, and is theirs alone.

    It returns the ids of their equations. A draw from a fixed key is the same in all
    runs, and two draws from one key, as for a target network, are the same in one.
    """
    # Values that are computed alike from the same inputs get the same number.
    numbers: dict[Any, int] = {}
    number_of: dict[int, int] = {}
    of_the_run = {id(graph.arguments[0])}

    def number(atom: Any) -> Any:
        if isinstance(atom, Var):
            return number_of.get(id(atom), atom)
        return repr(atom.val)

    draws = collections.defaultdict(list)
    for equation in graph.equations:
        inputs = tuple(map(number, equation.inputs))
        for index, var in enumerate(equation.outputs):
            how = equation.primitive, repr(equation.params), inputs, index
            number_of[id(var)] = numbers.setdefault(how, len(numbers))
        if not of_the_run.isdisjoint(map(id, equation.inputs)):
            of_the_run.update(map(id, equation.outputs))
            if equation.primitive.name == "random_bits":
                draws[inputs].append(id(equation))
    return {same_key[0] for same_key in draws.values() if len(same_key) == 1}


def work_on(graph: Graph, inputs: Sequence[Var]) -> collections.Counter[str]:
    """Counts how often each primitive is applied to what these inputs reach."""
    reached = set(map(id, inputs))
    counts = collections.Counter[str]()
    for equation in graph.equations:
        if not reached.isdisjoint(map(id, equation.inputs)):
            reached.update(map(id, equation.outputs))
            counts.update(
                each.primitive.name
                for each in (equation, *equations_within(equation))
                if each.primitive.name not in _ONLY_ADAPT
            )
    return counts


def without_skipped(graph: Graph, varying_inputs: Sequence[bool]) -> list[Equation]:
    """Leaves out each cond that all runs decide alike, as for periodic validation."""
    varying = varying_ids(graph, varying_inputs)
    return [
        each
        for each in graph.equations
        if each.primitive.name != "cond" or id(each.inputs[each.captured]) in varying
    ]


def inputs_read_whole(equations: Sequence[Equation]) -> set[int]:
    """Returns the ids of the values of which these equations take more than rows."""
    readers = (each for each in equations if each.primitive.name != "gather")
    return {id(atom) for equation in readers for atom in equation.inputs}
