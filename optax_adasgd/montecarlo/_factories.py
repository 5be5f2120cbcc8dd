"""The arguments of `sweep` and `tune` that may be functions of the grid's names."""

import contextlib
import functools
import inspect
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import optax

from optax_adasgd.optimizers import adasgd
from optax_adasgd.results import is_same_value, point_name

_ANY_KEYWORDS = inspect.Signature(
    [inspect.Parameter("names", inspect.Parameter.VAR_KEYWORD)]
)
_PURE_FACTORIES = adasgd, optax.sgd, optax.adam, optax.adamw, optax.adagrad
_BY_NAME = inspect.Parameter.POSITIONAL_OR_KEYWORD, inspect.Parameter.KEYWORD_ONLY


def _signature(
    function: Callable[..., Any], *, unwrap: bool = True
) -> inspect.Signature:
    """Returns a function's signature; for one that has none, that of `**names`."""
    try:
        return inspect.signature(function, follow_wrapped=unwrap)
    except (TypeError, ValueError):
        return _ANY_KEYWORDS


def _listed(signature: inspect.Signature) -> list[str]:
    """Returns the names of the parameters that can be passed by name."""
    return [
        name for name, each in signature.parameters.items() if each.kind in _BY_NAME
    ]


def _needed(signature: inspect.Signature) -> list[str]:
    """Returns the names of the parameters that have no default."""
    return [
        name
        for name, each in signature.parameters.items()
        if each.default is each.empty
        and each.kind not in (each.VAR_POSITIONAL, each.VAR_KEYWORD)
    ]


def _takes_any(signature: inspect.Signature) -> bool:
    """Whether a signature has `**kwargs`."""
    return any(each.kind == each.VAR_KEYWORD for each in signature.parameters.values())


def _is_a_number_as_text(value: Any) -> bool:
    """Whether a value is a string such as "1e-3", which is how YAML reads that."""
    if not isinstance(value, str):
        return False
    try:
        float(value)
    except ValueError:
        return False
    return True


@contextlib.contextmanager
def naming(record: Callable[[], Mapping[str, Any]]) -> Iterator[None]:
    """Makes an error name the point of the grid that `record` returns by then."""
    try:
        yield
    except Exception as error:
        where = f"At the point {point_name(record()):.200}"
        for name, value in record().items():
            if _is_a_number_as_text(value):
                raise ValueError(
                    f"{where}: {name} is the text {value!r}. If it is to be a number, "
                    f"convert it with float(). The job failed with: {error!s:.200}"
                ) from error
        if type(error) is ValueError:
            raise ValueError(f"{where}: {error}") from error.__cause__ or error
        error.add_note(f"{where}.")
        raise


class Factory(NamedTuple):
    """An argument that is a fixed value, or a function of some of the grid's names.

    Attributes:
        argument: Its name in `sweep` and `tune`.
        given: The value or the function.
        names: The names that the function gets; None for a fixed value.
    """

    argument: str
    given: Any
    names: frozenset[str] | None

    def setting(self, point: Mapping[str, Any]) -> dict[str, Any]:
        """Returns the part of a point that the function gets."""
        return {k: v for k, v in point.items() if k in (self.names or ())}

    def at(self, point: Mapping[str, Any]) -> Any:
        """Returns the argument's value at a point. It calls the function each time."""
        if self.names is None:
            return self.given
        try:
            return self.given(**self.setting(point))
        except TypeError as error:
            raise ValueError(
                f"{self.argument} does not take these values: {error}"
            ) from error

    def runs_no_user_code(self, points: Sequence[Mapping[str, Any]]) -> bool:
        """Whether it is a usual optimizer of this library or Optax, given numbers."""
        function, values = (
            self.given,
            [x for p in points for x in self.setting(p).values()],
        )
        if type(function) is functools.partial:
            values += [*function.args, *function.keywords.values()]
            function = function.func
        is_known = any(function is each for each in _PURE_FACTORIES)
        return is_known and all(type(x) in (bool, int, float) for x in values)

    def distinct(self, points: Sequence[Mapping[str, Any]]) -> list[int]:
        """For each point, returns the index of the first with the same setting."""
        alike: dict[Any, list[int]] = {}
        firsts = []
        for index, point in enumerate(points):
            setting = self.setting(point)
            # The types keep 1, 1.0 and True apart. Other values may have no hash.
            key = frozenset(
                (name, type(x), repr(x) if isinstance(x, int | float | str) else None)
                for name, x in setting.items()
            )
            for first in alike.setdefault(key, []):
                if all(is_same_value(points[first][k], v) for k, v in setting.items()):
                    firsts.append(first)
                    break
            else:
                alike[key].append(index)
                firsts.append(index)
        return firsts


def _takers(name: str, functions: Mapping[str, Callable[..., Any]]) -> list[str]:
    """Returns the arguments whose functions get a name of the grid."""
    # A decorator's wrapper may take more than the function that it names as its own.
    for unwrap in (True, False):
        found = {
            key: _signature(each, unwrap=unwrap) for key, each in functions.items()
        }
        listing = [
            key for key, signature in found.items() if name in _listed(signature)
        ]
        if takers := listing or [key for key, x in found.items() if _takes_any(x)]:
            return takers
    return []


def _not_taken(name: Any, functions: Mapping[str, Callable[..., Any]]) -> ValueError:
    """Returns the error for a name of the grid that no function takes."""
    parts = []
    for key, function in functions.items():
        listed = ", ".join(_listed(_signature(function))) or "no name"
        parts.append(f"{key} does not take {name!r}, but {listed:.200}")
    why = "; ".join(parts) or "The problem, the optimizer and the oracle are all fixed"
    return ValueError(
        f"no function takes {name!r}. {why}. Pass a function of {name!r} in place of "
        "the argument that it should change."
    )


def factories_for(
    given: Mapping[str, Any],
    functions: Sequence[str],
    points: Sequence[Mapping[str, Any]],
    records: Sequence[Mapping[str, Any]],
) -> dict[str, Factory]:
    """Gives each name of the grid to the functions that take it. It calls none.

    Args:
        given: The arguments, by their names.
        functions: The names of those that are functions of the grid.
        points: The grid's points.
        records: The points as messages show them.

    Raises:
        ValueError: If no function takes a name, or a point lacks a function's argument.
    """
    callables = {key: given[key] for key in functions}
    takers: dict[str, list[str]] = {}
    needs = {key: _needed(_signature(f, unwrap=False)) for key, f in callables.items()}
    record: Mapping[str, Any] = {}
    with naming(lambda: record):
        for point, record in zip(points, records, strict=True):  # noqa: B007
            for name in (name for name in point if name not in takers):
                takers[name] = _takers(name, callables)
                if not takers[name]:
                    raise _not_taken(name, callables)
            for key, needed in needs.items():
                if lacking := [name for name in needed if name not in point]:
                    raise ValueError(
                        f"{key} needs the argument {lacking[0]!r}, which the point "
                        "lacks. Add it to the grid, or fix it with functools.partial."
                    )

    def names_of(key: str) -> frozenset[str] | None:
        taken = frozenset(name for name, keys in takers.items() if key in keys)
        return taken if key in callables else None

    return {key: Factory(key, value, names_of(key)) for key, value in given.items()}
