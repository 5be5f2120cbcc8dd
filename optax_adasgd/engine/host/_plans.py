"""Plans for jobs that differ in their optimizers, with as few whole traces as will do.

Tracing an optimizer alone is far cheaper than tracing a whole run, and tells whether
it differs from an earlier one in its scalars only. But it misses a factory that also
sets a config value that the loss reads, and JAX may answer it from an earlier point's
trace of a jitted function. So a few of the points are then traced whole, as a check.
"""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, TypeAlias

from optax_adasgd.engine.host._plan import Numbers, Plan, digest_of
from optax_adasgd.engine.traced._run import Run
from optax_adasgd.graph import ConstantPool, one_moment

_Points: TypeAlias = Sequence[Mapping[str, Any]]


def _planned(
    make_run: Callable[[int], Run], count: int, pool: ConstantPool, *, shortcut: bool
) -> tuple[list[tuple[Plan, Numbers]], dict[int, int]]:
    """Each point's plan; and for those that took the shortcut, whose trace it is."""
    found: list[tuple[Plan, Numbers]] = []
    origins: dict[int, int] = {}
    # The points with distinct plans. The one that fitted last is the likeliest to fit.
    distinct: list[int] = []

    def add(index: int) -> int:
        run = make_run(index)
        for origin in distinct:
            plan, _ = found[origin]
            if (numbers := plan.numbers_for(run.transformation)) is not None:
                found.append((plan, numbers))
                origins[index] = origin
                return origin
        new = Plan(run, pool)
        origin = next((i for i in distinct if found[i][0].is_like(new)), index)
        if origin == index and shortcut and run.only_calls_it:
            new.outline.calls.trace_alone()
        found.append((new if origin == index else found[origin][0], new.numbers))
        return origin

    for index in range(count):
        origin = add(index)
        distinct = [origin, *(other for other in distinct if other != origin)]
    return found, origins


def _witnesses(points: _Points, origins: Mapping[int, int]) -> list[int]:
    """A few points among which each name differs from each trace that others reuse."""
    changes = {
        index: {
            (origin, name)
            for name in (*points[index], *points[origin])
            if repr(points[index].get(name, ...)) != repr(points[origin].get(name, ...))
        }
        for index, origin in origins.items()
    }
    unchecked, chosen = set().union(*changes.values()), []
    while unchecked:
        # Of equally good ones the last, whose values are the farthest from the first.
        chosen.append(max(changes, key=lambda i: (len(changes[i] & unchecked), i)))
        unchecked -= changes[chosen[-1]]
    return sorted(chosen)


def plans(
    make_run: Callable[[int], Run], points: _Points
) -> list[tuple[Plan, Numbers]]:
    """For each point, a plan and the numbers of that point's optimizer.

    Args:
        make_run: Makes the run of the point with an index. Each run is traced before
            the next is made, and some are made more than once.
        points: The values that tell the points apart, by name.
    """
    pool = ConstantPool()
    with one_moment():
        found, origins = _planned(make_run, len(points), pool, shortcut=True)
    for index in _witnesses(points, origins):
        plan, numbers = found[index]
        if digest_of(make_run(index), pool) != plan.digest(numbers):
            return _planned(make_run, len(points), pool, shortcut=False)[0]
    return found
