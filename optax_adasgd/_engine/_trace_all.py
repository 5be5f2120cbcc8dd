"""Traces the points of a sweep or a comparison, so that like points share a program.

A "whole" trace is one of all the functions of a run, with the user's model. Tracing an
optimizer alone is far cheaper, and tells whether it differs from an earlier one in its
scalars only. That shortcut serves the points of a grid that differ only in floats, once
two things are shown:

- The factory passes those floats on to the optimizer, and does nothing else with them.
  So it does not branch on them, and sets no config value that the loss could read.
- For each name, a whole trace at a second value came out as the shortcut predicted.
"""

import collections
import dataclasses
from collections.abc import Callable, Hashable, Mapping, Sequence
from typing import Any, NamedTuple, TypeAlias

import jax

from optax_adasgd import _jaxpr
from optax_adasgd._engine._trace import trace_run
from optax_adasgd._engine._traced import Scalars, Traced, TracedPoint, varying_scalars
from optax_adasgd._engine.runs import MakeRun, unmarked
from optax_adasgd._jaxpr import ConstantPool, OptimizerTrace
from optax_adasgd.results import is_same_value, value_key

_Values: TypeAlias = Mapping[str, Any]


class Point(NamedTuple):
    """One setting of a job: the function that makes its run, and its optimizer."""

    make_run: MakeRun
    optimizer: Any

    def called_optimizer(self) -> Any:
        """Returns the optimizer in the form in which its run calls it."""
        return self.make_run(self.optimizer, unmarked).optimizer


def _first_like(traced: Traced, earlier: list[Traced]) -> Traced:
    """Returns the first trace that differs in scalars alone, and notes a new kind."""
    for other in earlier:
        if other.is_like(traced):
            return other
    earlier.append(traced)
    return traced


def _with_common_signatures(traces: Sequence[Traced]) -> dict[Traced, Traced]:
    """Gives one signature to traces that differ in float literals, such as a sigma.

    It makes scalars of the literals in which they differ, as an optimizer's are.
    """
    by_length = collections.defaultdict(list)
    for traced in traces:
        by_length[tuple(len(x.equations) for x in traced.graphs)].append(traced)
    by_outline: dict[Hashable, dict[Traced, Scalars]] = collections.defaultdict(dict)
    for candidates in by_length.values():
        for traced in candidates if len(candidates) > 1 else ():
            outline = traced.with_floats_as_scalars()
            floats = dict(outline.scalars)
            for place in traced.scalars:
                del floats[place]
            by_outline[outline.signature, tuple(floats)][traced] = floats
    changed = {traced: traced for traced in traces}
    for alike in by_outline.values():
        places = varying_scalars(list(alike.values()))
        if places:
            changed.update({x: x.with_floats_as_scalars(places) for x in alike})
    return changed


def sharing_programs(points: Sequence[TracedPoint]) -> list[TracedPoint]:
    """Returns the points, with one trace for those that differ only in scalars."""
    distinct = list(dict.fromkeys(point.traced for point in points))
    changed = _with_common_signatures(distinct)
    earlier: list[Traced] = []
    shared = {traced: _first_like(changed[traced], earlier) for traced in distinct}
    return [
        point._replace(
            traced=shared[point.traced],
            scalars={**changed[point.traced].scalars, **point.scalars},
        )
        for point in points
    ]


def trace_all(points: Sequence[Point]) -> list[TracedPoint]:
    """Traces each point whole."""
    pool = ConstantPool()
    traces = [trace_run(*point, pool) for point in points]
    return sharing_programs([TracedPoint.of(traced) for traced in traces])


def _only_passes_on(
    factory: Callable[[_Values], Any], values: _Values, names: set[str]
) -> bool:
    """Whether a factory takes tracers for these floats, and keeps none of them."""

    def call(floats: _Values) -> None:
        factory({**values, **floats})

    try:
        with _jaxpr.own_settings(), jax.checking_leaks():
            jax.eval_shape(call, {name: values[name] for name in names})
    # It needed a value, or has stored a tracer. A real fault raises again with floats.
    except Exception:
        return False
    return True


@dataclasses.dataclass
class _Shortcut:
    """How the first of several points that differ only in floats serves the others.

    Attributes:
        own: The first point's trace.
        shared: The trace that it shares with like points.
        alone: The trace of its optimizer alone.
        confirmed: The names for which a whole trace has confirmed a prediction.
    """

    own: Traced
    shared: Traced
    alone: OptimizerTrace
    confirmed: set[str] = dataclasses.field(default_factory=set)

    def predict(self, point: Point) -> Scalars | None:
        """Returns the scalars that make this a trace of `point`, if any do."""
        changes = self.alone.changed_scalars(point.called_optimizer())
        return None if changes is None else self.own.scalars_with(changes)


def _family_of(values: _Values) -> Hashable:
    """Returns what points share if they differ only in floats."""
    return frozenset(
        (name, float if type(value) is float else value_key(value))
        for name, value in values.items()
    )


def _changed(first: _Values, other: _Values) -> set[str]:
    """Returns the names in which two points of one family differ."""
    return {name for name in first if not is_same_value(first[name], other[name])}


@_jaxpr.shared_trace_scope()
def trace_grid(
    point_at: Callable[[int], Point],
    values: Sequence[_Values],
    factory: Callable[[_Values], Any] | None,
    pool: ConstantPool,
) -> list[TracedPoint]:
    """Traces points with one problem and oracle, for `sharing_programs`.

    Args:
        point_at: Makes the point with an index. Each is traced before the next is made.
        values: For each point, the grid's values by name.
        factory: Calls the user's functions that `point_at` calls, with given values.
            With None, each point is traced whole.
        pool: The arrays of other traces of the same call, to share with.
    """
    families = collections.defaultdict(list)
    for each in values:
        families[_family_of(each)].append(each)
    shortcuts: dict[Hashable, _Shortcut | None] = {}
    earlier: list[Traced] = []
    found = []
    for index, own_values in enumerate(values):
        key = _family_of(own_values)
        family = families[key]
        may_start_shortcut = False
        if factory and key not in shortcuts and len(family) > 2:
            names = set().union(*(_changed(own_values, each) for each in family))
            may_start_shortcut = _only_passes_on(factory, own_values, names)
        point = point_at(index)
        shortcut = shortcuts.setdefault(key, None)
        changed = _changed(family[0], own_values)
        predicted = shortcut.predict(point) if shortcut else None
        if shortcut and predicted is not None and changed <= shortcut.confirmed:
            found.append(TracedPoint.of(shortcut.shared, predicted))
            continue

        own = trace_run(*point, pool)
        shared = _first_like(own, earlier)
        if shortcut and predicted is not None:
            if shortcut.own.digest(predicted) == own.digest(own.scalars):
                shortcut.confirmed |= changed
                shared = shortcut.shared  # Even if a callback keeps it from being like.
            else:
                shortcuts[key] = None
        elif may_start_shortcut and own.optimizer_calls is not None:
            alone = OptimizerTrace(point.called_optimizer(), own.optimizer_calls)
            shortcuts[key] = _Shortcut(own, shared, alone)
        found.append(TracedPoint.of(own)._replace(traced=shared))
    return found
