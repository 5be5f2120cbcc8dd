"""Traces the points of a sweep or a comparison, with as few whole traces as will do.

A "whole" trace is one of all the functions of a run, with the user's model. Tracing an
optimizer alone is far cheaper, and tells whether it differs from an earlier one in its
scalars only. But that misses a factory that also sets a config value that the loss
reads, and JAX may answer it from an earlier point's trace of a jitted function. So a
few of the points are then traced whole, as a check.
"""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple, TypeAlias

from optax_adasgd.engine._trace import digest_of_new_trace, trace_run
from optax_adasgd.engine._traced import Scalars, Traced
from optax_adasgd.graph import (
    ConstantPool,
    OptimizerTrace,
    new_trace_scope,
    shared_trace_scope,
)
from optax_adasgd.runs import MakeRun, unmarked

_Values: TypeAlias = Sequence[Mapping[str, Any]]


class Point(NamedTuple):
    """One setting of a job: the function that makes its run, and its optimizer."""

    make_run: MakeRun
    optimizer: Any

    def called_optimizer(self) -> Any:
        """Returns the optimizer in the form in which its run calls it."""
        return self.make_run(self.optimizer, unmarked).optimizer


class _WholeTrace(NamedTuple):
    """A point that was traced whole, and whose trace later points may use.

    Attributes:
        origin: The index of the point.
        make_run: Its `make_run`.
        traced: Its trace.
        alone: The trace of its optimizer alone; None if it offers no shortcut.
    """

    origin: int
    make_run: MakeRun
    traced: Traced
    alone: OptimizerTrace | None

    def scalars_for(self, point: Point) -> Scalars | None:
        """Returns the scalars that make this a trace of `point`, if any do."""
        if self.alone is None or point.make_run is not self.make_run:
            return None
        changes = self.alone.changed_scalars(point.called_optimizer())
        return None if changes is None else self.traced.scalars_with(changes)


def _trace_points(
    point_at: Callable[[int], Point], count: int, pool: ConstantPool, *, shortcut: bool
) -> tuple[list[tuple[Traced, Scalars]], dict[int, int]]:
    """Traces each point. The dict tells whose trace those on the shortcut have used."""
    found: list[tuple[Traced, Scalars]] = []
    origins: dict[int, int] = {}
    wholes: list[_WholeTrace] = []

    def trace_point(index: int) -> tuple[_WholeTrace, Scalars]:
        point = point_at(index)
        for whole in wholes:
            if (scalars := whole.scalars_for(point)) is not None:
                origins[index] = whole.origin
                return whole, scalars
        traced, alone = trace_run(*point, pool), None
        for whole in wholes:
            if whole.traced.is_like(traced):
                return whole, traced.scalars
        if shortcut and index + 1 < count and traced.optimizer_calls is not None:
            alone = OptimizerTrace(point.called_optimizer(), traced.optimizer_calls)
        return _WholeTrace(index, point.make_run, traced, alone), traced.scalars

    for index in range(count):
        used, scalars = trace_point(index)
        found.append((used.traced, scalars))
        # The trace that fitted last is the likeliest to fit next.
        wholes = [used, *(whole for whole in wholes if whole is not used)]
    return found, origins


def _points_to_check(values: _Values, origins: Mapping[int, int]) -> list[int]:
    """Chooses a few points, so that each name is seen to change from each origin."""
    changes = {
        index: {
            (origin, name)
            for name in (*values[index], *values[origin])
            if repr(values[index].get(name, ...)) != repr(values[origin].get(name, ...))
        }
        for index, origin in origins.items()
    }
    unchecked, chosen = set().union(*changes.values()), []
    while unchecked:
        # Of equally good ones the last, whose values are the farthest from the first.
        chosen.append(max(changes, key=lambda i: (len(changes[i] & unchecked), i)))
        unchecked -= changes[chosen[-1]]
    return sorted(chosen)


def trace_all(
    point_at: Callable[[int], Point],
    values: _Values,
    pool: ConstantPool | None = None,
    *,
    check: bool = True,
) -> list[tuple[Traced, Scalars]]:
    """Returns each point's trace and scalars. Points that can share a trace do.

    Args:
        point_at: Makes the point with an index, as by calling the user's factory. Each
            point is traced before the next is made, and some are made more than once.
        values: For each point, the values that tell it from the others, by name.
        pool: The arrays of other traces of the same call, to share with.
        check: False if no code of the user's makes or sees an optimizer. Nothing but
            the optimizer can then differ between the points.
    """
    pool, count = pool or ConstantPool(), len(values)
    with shared_trace_scope():
        found, origins = _trace_points(point_at, count, pool, shortcut=True)
    for index in _points_to_check(values, origins) if check else ():
        (traced, scalars), point = found[index], point_at(index)
        with new_trace_scope():
            is_as_predicted = digest_of_new_trace(*point, pool) == traced.digest(
                scalars
            )
        if not is_as_predicted:
            return _trace_points(point_at, count, pool, shortcut=False)[0]
    return found
