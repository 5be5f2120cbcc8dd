"""Plans what each chunk must compute for some parts of a graph's outputs.

It works backwards. A part is asked of the equation that makes the value, which asks for
parts of its inputs in turn. Where no rule says how, the value is made whole, and cut.
"""

import collections
import functools
from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp

from optax_adasgd._jaxpr import _graph, _known
from optax_adasgd._jaxpr._graph import Atom, Equation, Graph, Var
from optax_adasgd._jaxpr.chunks import _rules
from optax_adasgd._jaxpr.chunks._rules import SHARE, WHOLE, Form

# The index of an input or an output, and its form.
_Asked: TypeAlias = Sequence[tuple[int, Form]]


class Chunk(NamedTuple):
    """The rows `start` to `start + length`, of so many `rows`."""

    start: Any
    length: int
    rows: int


class Part(NamedTuple):
    """A value of a graph in one form: whole, a chunk's slice, or a chunk's share."""

    atom: Atom
    form: Form

    @property
    def key(self) -> tuple[int, Form]:
        """A key for dicts of parts, since a literal cannot be hashed."""
        return id(self.atom), self.form


class Task(NamedTuple):
    """A step of a chunked evaluation, which computes some parts from others.

    Attributes:
        inputs: What it reads.
        outputs: What it makes.
        run: run(chunk, values). None if it joins the parts of all chunks to a whole.
        within: The tasks of its bodies.
    """

    inputs: Sequence[Part]
    outputs: Sequence[Part]
    run: Callable[[Any, list[Any]], Sequence[Any]] | None
    within: Sequence["Task"] = ()


def read(values: dict[Any, Any], part: Part) -> Any:
    """Returns the value of a part that has been computed."""
    is_literal = part.form == WHOLE and not isinstance(part.atom, Var)
    return part.atom.val if is_literal else values[part.key]


def carry_out(tasks: Iterable[Task], values: dict[Any, Any], chunk: Any) -> None:
    """Runs the tasks for one chunk, and adds their outputs to `values`."""
    for task in tasks:
        assert task.run is not None
        results = task.run(chunk, [read(values, part) for part in task.inputs])
        values.update(zip((part.key for part in task.outputs), results, strict=True))


def cut(part: Part) -> Task:
    """Returns the task that cuts a part out of its whole value."""

    def run(chunk: Chunk, values: list[Any]) -> list[Any]:
        whole = jnp.asarray(values[0])
        if part.form == SHARE:
            return [jnp.where(chunk.start == 0, whole, jnp.zeros_like(whole))]
        each = whole.shape[part.form] // chunk.rows
        span = chunk.start * each, chunk.length * each
        return [jax.lax.dynamic_slice_in_dim(whole, *span, part.form)]

    return Task([Part(part.atom, WHOLE)], [part], run)


def _by_rule(equation: Equation, form: Form, sources: Sequence[Form]) -> Task:
    """Returns the task that applies an equation to these forms of its inputs."""

    def run(chunk: Chunk, values: list[Any]) -> Sequence[Any]:
        if form in (WHOLE, SHARE):
            return _graph.bind(equation, values)
        length = equation.outputs[0].aval.shape[form] // chunk.rows * chunk.length
        first = sources[0] if sources else WHOLE
        return _graph.bind(_rules.resized(equation, form, length, first), values)

    inputs = list(map(Part, equation.inputs, sources))
    return Task(inputs, [Part(var, form) for var in equation.outputs], run)


class _Body:
    """The tasks of a loop's or a branch's body, for some parts of its outputs."""

    def __init__(self, graph: Graph, asked: _Asked, count: int) -> None:
        self._graph = graph
        self._outputs = [Part(graph.outputs[index], form) for index, form in asked]
        self.tasks, forms = plan(graph, self._outputs, count)
        self.needs = {
            (i, f) for i, var in enumerate(graph.inputs) for f in forms[id(var)]
        }

    def run(self, chunk: Chunk, given: _Asked, inputs: Sequence[Any]) -> list[Any]:
        """Evaluates the body for one chunk."""
        keys = (Part(self._graph.inputs[index], form).key for index, form in given)
        values = dict(zip(keys, inputs, strict=True))
        carry_out(self.tasks, values, chunk)
        return [read(values, part) for part in self._outputs]


def _parts(atoms: Sequence[Atom], asked: _Asked, shift: int = 0) -> list[Part]:
    """Returns the parts asked for. A `shift` of 1 skips a scan's axis of steps."""
    return [Part(atoms[i], form + shift if form >= 0 else form) for i, form in asked]


def _scan(equation: Equation, asked: _Asked, count: int) -> Task:
    """Returns the task that runs a scan on one chunk."""
    first, carried = _graph.scan_layout(equation)
    stacked = [(i, f - 1 if f >= 0 else f) for i, f in asked if i >= carried]
    kept = sorted(pair for pair in asked if pair[0] < carried)
    while True:  # A part of the carry may need other parts, from the step before.
        body = _Body(equation.bodies[0], [*kept, *stacked], count)
        needed = {(i - first, f) for i, f in body.needs if 0 <= i - first < carried}
        if needed <= set(kept):
            break
        kept = sorted({*kept, *needed})
    fixed = sorted(pair for pair in body.needs if pair[0] < first)
    scanned = sorted(pair for pair in body.needs if pair[0] >= first + carried)
    ahead = [*fixed, *((first + index, form) for index, form in kept)]

    def run(chunk: Chunk, values: list[Any]) -> list[Any]:
        def step(carry: list[Any], items: list[Any]) -> tuple[list[Any], list[Any]]:
            inputs = [*values[: len(fixed)], *carry, *items]
            results = body.run(chunk, [*ahead, *scanned], inputs)
            return results[: len(kept)], results[len(kept) :]

        options = {key: equation.params[key] for key in ("length", "reverse", "unroll")}
        start = values[len(fixed) : len(ahead)]
        items = values[len(ahead) :]
        carry, results = jax.lax.scan(step, start, items, **options)
        return [*carry, *results]

    inputs = _parts(equation.inputs, ahead) + _parts(equation.inputs, scanned, 1)
    outputs = _parts(equation.outputs, kept) + _parts(equation.outputs, stacked, 1)
    # What it carries whole for its own use is made where it is asked for.
    outputs = [Part(Var(p.atom.aval), WHOLE) if p.form == WHOLE else p for p in outputs]
    return Task(inputs, outputs, run, body.tasks)


def _cond(equation: Equation, asked: _Asked, count: int) -> Task:
    """Returns the task that runs a cond on one chunk."""
    bodies = [_Body(graph, asked, count) for graph in equation.bodies]
    given = sorted({pair for body in bodies for pair in body.needs})
    operands = list(equation.inputs)
    index = operands.pop(equation.captured)

    def run(chunk: Chunk, values: list[Any]) -> Any:
        branches = [functools.partial(b.run, chunk, given, values[1:]) for b in bodies]
        return jax.lax.switch(values[0], branches)

    inputs = [Part(index, WHOLE), *_parts(operands, given)]
    within = [task for body in bodies for task in body.tasks]
    return Task(inputs, _parts(equation.outputs, asked), run, within)


_WITH_BODIES = {"scan": _scan, "cond": _cond}


def has_rule(equation: Equation, index: int, form: Form, count: int) -> bool:
    """Whether this part of an output can be made without the whole."""
    name = equation.primitive.name
    if name not in _WITH_BODIES or not equation.bodies:
        return _rules.sources(equation, form, count) is not None
    if name == "scan" and form == 0 and index >= _graph.scan_layout(equation)[1]:
        return False
    is_float = jnp.issubdtype(equation.outputs[index].aval.dtype, jnp.floating)
    # Its bodies may hold anything: what has no rule in them is made whole.
    return (form != SHARE or is_float) and _known.is_known(equation)


def _tasks_of(
    equation: Equation, asked: _Asked, count: int, joined: Callable[[Var], Form]
) -> list[Task]:
    """Returns the tasks that give the parts asked of one equation, in order."""
    ruled = set()
    wholes = set()
    cuts = []
    joins = []
    for index, form in asked:
        if form != WHOLE and has_rule(equation, index, form, count):
            ruled.add((index, form))
            continue
        wholes.add(index)
        if form != WHOLE:
            cuts.append(cut(Part(equation.outputs[index], form)))
    forms = {index: joined(equation.outputs[index]) for index in sorted(wholes)}
    if WHOLE in forms.values():
        joins.append(_by_rule(equation, WHOLE, [WHOLE] * len(equation.inputs)))
    else:
        ruled.update(forms.items())
        parts = _parts(equation.outputs, list(forms.items()))
        joins += [Task([part], [Part(part.atom, WHOLE)], None) for part in parts]
    tasks = []
    if ruled and equation.bodies:
        tasks.append(
            _WITH_BODIES[equation.primitive.name](equation, sorted(ruled), count)
        )
    else:
        for form in sorted({form for _, form in ruled}):
            sources = _rules.sources(equation, form, count)
            assert sources is not None
            tasks.append(_by_rule(equation, form, sources))
    return [*tasks, *joins, *cuts]


def plan(
    graph: Graph,
    outputs: Sequence[Part],
    count: int,
    joined: Callable[[Var], Form] = lambda var: WHOLE,
) -> tuple[list[Task], dict[int, set[Form]]]:
    """Returns the tasks that make `outputs`, and the forms needed of each value's id.

    `joined` gives the form from which a whole value is put together, if from any.
    """
    forms: dict[int, set[Form]] = collections.defaultdict(set)
    literals: dict[Any, Part] = {}

    def ask(parts: Iterable[Part]) -> None:
        for part in parts:
            forms[id(part.atom)].add(part.form)
            if part.form != WHOLE and not isinstance(part.atom, Var):
                literals[part.key] = part

    ask(outputs)
    tasks: list[Task] = []
    for equation in reversed(graph.equations):
        made = enumerate(equation.outputs)
        asked = [
            (index, form) for index, var in made for form in sorted(forms[id(var)])
        ]
        for task in reversed(_tasks_of(equation, asked, count, joined)):
            tasks.append(task)
            ask(task.inputs)
    return [*map(cut, literals.values()), *reversed(tasks)], forms
