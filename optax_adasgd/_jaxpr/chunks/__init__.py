"""Evaluates a graph over many rows of data on a few at a time, with the same outputs.

Sums over the rows are added up over the chunks, and other results per row are put side
by side. All else runs once, on whole values. What needs such a result, as a variance
needs a mean, waits for another pass over the chunks.

A value is needed in one of three forms: whole; as a slice, which is the chunk's rows
along one axis; or as a share, which is the chunk's term of a sum over all chunks. A
part is a value in one form. `_rules` knows which parts each equation needs, and
`_tasks` works backwards from the outputs.
"""

import collections
import dataclasses
from collections.abc import Iterator, Sequence
from typing import Any

import jax
import jax.numpy as jnp

from optax_adasgd import _numerics
from optax_adasgd._jaxpr import _graph, _meshes
from optax_adasgd._jaxpr._graph import Graph, Var
from optax_adasgd._jaxpr.chunks import _rules, _tasks
from optax_adasgd._jaxpr.chunks._rules import SHARE, WHOLE, Form
from optax_adasgd._jaxpr.chunks._tasks import Chunk, Part, Task

# A graph with a larger array than the first is taken in chunks of the second.
_LARGE_BYTES = 2**23
_CHUNK_BYTES = 2**20
# Each pass starts from the data again.
_MOST_PASSES = 6
# Up to this size, the shares are kept and added at the end, which rounds less.
_SMALL_SUM = 64


def _row_bytes(var: Var, count: int) -> int:
    """Returns the size of a value that may hold the rows; 0 for any other."""
    shape = getattr(var.aval, "shape", ())
    has_rows = _rules.row_axis(shape, range(len(shape)), count) is not None
    return _numerics.nbytes(var.aval) if has_rows else 0


def _largest(graph: Graph, count: int) -> int:
    """Returns the bytes of the graph's largest value that may hold the rows."""
    made = (var for equation in _graph.walk(graph) for var in equation.outputs)
    return max((_row_bytes(var, count) for var in made), default=0)


def length(graph: Graph, count: int) -> int:
    """Returns the rows in a chunk: all, unless the graph makes a large array."""
    largest = _largest(graph, count)
    if largest <= _LARGE_BYTES or count < 8:
        return count
    most = max(4, count * _CHUNK_BYTES // largest)
    # A divisor if there is one near, since a rest compiles apart.
    return next((n for n in range(most, most // 2, -1) if count % n == 0), most)


def _joinable(graph: Graph, count: int) -> dict[Var, Form]:
    """Finds the values that come from large arrays, and a form that spares those."""
    costly: set[int] = set()
    found = {}
    for equation in graph.equations:
        is_costly = any(id(atom) in costly for atom in equation.inputs) or any(
            _largest(body, count) > _CHUNK_BYTES for body in equation.bodies
        )
        for index, var in enumerate(equation.outputs):
            size = _row_bytes(var, count)
            if is_costly and _rules.sum_over_rows(equation, count):
                found[var] = SHARE
                continue
            if size and (is_costly or size > _CHUNK_BYTES):
                costly.add(id(var))
            if is_costly:
                shape = var.aval.shape
                axes = [a for a in range(len(shape)) if shape[a] % count == 0]
                axes = [a for a in axes if _tasks.has_rule(equation, index, a, count)]
                axis = _rules.row_axis(shape, axes, count)
                if axis is not None:
                    found[var] = axis
                elif equation.bodies and _tasks.has_rule(equation, index, SHARE, count):
                    found[var] = SHARE
    return found


def _makes_wholes(task: Task) -> bool:
    """Whether a task's outputs are whole values, and not parts for one chunk."""
    return all(part.form == WHOLE for part in task.outputs)


def _wholes(tasks: Sequence[Task]) -> Iterator[Var]:
    """Yields the values that these tasks compute whole."""
    for task in tasks:
        yield from (part.atom for part in task.outputs if part.form == WHOLE)
        yield from _wholes(task.within)


def _by_pass(tasks: Sequence[Task]) -> list[list[Task]]:
    """Groups the tasks that make whole values by the passes that must come first."""
    waits: dict[Any, int] = collections.defaultdict(int)
    passes: dict[int, list[Task]] = collections.defaultdict(list)
    for task in tasks:
        wait = max((waits[part.key] for part in task.inputs), default=0)
        wait += task.run is None
        waits.update((part.key, wait) for part in task.outputs)
        if _makes_wholes(task):
            passes[wait].append(task)
    return [passes[number] for number in range(max(passes, default=0) + 1)]


def _needed_for(parts: Sequence[Part], tasks: Sequence[Task]) -> list[Task]:
    """Returns the tasks that each chunk has to do for these parts, in order."""
    keys = {part.key for part in parts}
    needed = []
    for task in reversed(tasks):
        if not _makes_wholes(task) and any(part.key in keys for part in task.outputs):
            needed.append(task)
            keys.update(part.key for part in task.inputs)
    return needed[::-1]


def _joined(
    parts: Sequence[Part], tasks: Sequence[Task], values: dict[Any, Any], chunk: Chunk
) -> dict[Any, Any]:
    """Makes one pass over the chunks, and returns the whole values of these parts."""
    tasks = _needed_for(parts, tasks)
    running = [p for p in parts if p.form == SHARE and p.atom.aval.size > _SMALL_SUM]
    listed = [p for p in parts if all(p is not other for other in running)]

    def wide(share: jax.Array) -> jax.Array:
        return _numerics.widen(share) if _numerics.is_float(share) else share

    def take(totals: list[Any], chunk: Chunk) -> tuple[list[Any], list[Any]]:
        own = dict(values)
        _tasks.carry_out(tasks, own, chunk)
        pairs = zip(totals, running, strict=True)
        totals = [total + wide(own[part.key]) for total, part in pairs]
        return totals, [own[part.key] for part in listed]

    full, rest = divmod(chunk.rows, chunk.length)
    totals, stacks = jax.lax.scan(
        lambda totals, start: take(totals, chunk._replace(start=start)),
        [wide(jnp.zeros(p.atom.aval.shape, p.atom.aval.dtype)) for p in running],
        chunk.length * jnp.arange(full),
    )
    lasts = [None] * len(listed)
    if rest:
        totals, lasts = take(totals, Chunk(full * chunk.length, rest, chunk.rows))
    for part, stack, last in zip(listed, stacks, lasts, strict=True):
        if part.form == SHARE:
            total = jax.lax.reduce_sum(wide(stack), [0])
            totals.append(total if last is None else total + wide(last))
        else:
            axis = part.form
            rows = jax.lax.collapse(jnp.moveaxis(stack, 0, axis), axis, axis + 2)
            totals.append(rows if last is None else jnp.concatenate([rows, last], axis))
    return {
        Part(part.atom, WHOLE).key: (
            total.astype(part.atom.aval.dtype) if part.form == SHARE else total
        )
        for part, total in zip([*running, *listed], totals, strict=True)
    }


def _without_barriers(graph: Graph) -> Graph:
    """Replaces each optimization barrier by a copy.

    A barrier changes no value, and chunks save more memory than `remat` does.
    """
    equations: list[_graph.Equation] = []
    for each in graph.equations:
        if each.primitive is jax.lax.optimization_barrier_p:
            copy = each._replace(primitive=jax.lax.copy_p)
            pairs = zip(each.inputs, each.outputs, strict=True)
            equations += (copy._replace(inputs=(x,), outputs=(y,)) for x, y in pairs)
        else:
            bodies = tuple(map(_without_barriers, each.bodies))
            equations.append(each._replace(bodies=bodies))
    return dataclasses.replace(graph, equations=tuple(equations))


def evaluate(graph: Graph, inputs: Sequence[Any], count: int) -> list[Any] | None:
    """Evaluates a graph over `count` rows in chunks; None if that spares little."""
    first = Chunk(0, length(graph, count), count)
    has_effects = any(equation.effects for equation in graph.equations)
    if first.length == count or has_effects or _meshes.has_a_mesh(graph):
        return None
    graph = _without_barriers(graph)
    outputs = [Part(atom, WHOLE) for atom in graph.outputs]
    joinable = _joinable(graph, count)
    tasks, forms = _tasks.plan(graph, outputs, count, lambda v: joinable.get(v, WHOLE))
    given = (Part(v, form) for v in graph.inputs for form in sorted(forms[id(v)]))
    tasks = [*(_tasks.cut(part) for part in given if part.form != WHOLE), *tasks]
    passes = _by_pass(tasks)
    largest = max((_row_bytes(var, count) for var in _wholes(tasks)), default=0)
    if len(passes) > 1 + _MOST_PASSES or 2 * largest > _largest(graph, count):
        return None
    values = {Part(v, WHOLE).key: x for v, x in zip(graph.inputs, inputs, strict=True)}
    for wholes in passes:
        joins = [task.inputs[0] for task in wholes if task.run is None]
        if joins:
            values |= _joined(joins, tasks, values, first)
        _tasks.carry_out(
            (task for task in wholes if task.run is not None), values, None
        )
    return [_tasks.read(values, part) for part in outputs]
