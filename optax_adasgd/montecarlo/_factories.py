"""The arguments of `sweep` and `tune` that may be functions of the grid's names."""

import contextlib
import functools
import inspect
from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

from optax_adasgd import _validate
from optax_adasgd.results import point_name, value_key

_BY_NAME = inspect.Parameter.POSITIONAL_OR_KEYWORD, inspect.Parameter.KEYWORD_ONLY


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


def _has_default(function: Callable[..., Any], name: str) -> bool:
    """Whether a function lists this name with a default."""
    parameter = _validate.signature(function).parameters.get(name)
    return parameter is not None and parameter.default is not parameter.empty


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

    def distinct(self, points: Sequence[Mapping[str, Any]]) -> list[int]:
        """For each point, returns the index of the first with the same setting."""
        firsts: dict[Hashable, int] = {}
        return [
            firsts.setdefault(_setting_key(self.setting(point)), index)
            for index, point in enumerate(points)
        ]


def _setting_key(setting: Mapping[str, Any]) -> Hashable:
    """Returns what only settings with the same names and values share."""
    return frozenset((name, value_key(value)) for name, value in setting.items())


def _without_the_fixed(
    name: str, takers: Mapping[str, Callable[..., Any]]
) -> list[str]:
    """Chooses among several functions that take a name, or refuses to guess."""
    free = [
        key
        for key, function in takers.items()
        if not (isinstance(function, functools.partial) and name in function.keywords)
    ]
    have_defaults = [key for key in free if _has_default(takers[key], name)]
    if free and not (len(free) > 1 and have_defaults):
        return free
    raise ValueError(
        f"{' and '.join(takers)} each take {name!r}, and it may not be meant for all "
        f"of them. To leave one out, fix its value there, and only there, with "
        f"functools.partial(function, {name}=...). To vary it in all, pass functions "
        "that have no default for it."
    )


def _takers(name: str, functions: Mapping[str, Callable[..., Any]]) -> list[str]:
    """Returns the arguments whose functions get a name of the grid."""
    # A decorator's wrapper may take more than the function that it names as its own.
    for unwrap in (True, False):
        found = {
            key: _validate.signature(each, unwrap=unwrap)
            for key, each in functions.items()
        }
        listing = [
            key for key, signature in found.items() if name in _listed(signature)
        ]
        takers = listing or [key for key, x in found.items() if _takes_any(x)]
        if len(takers) > 1:
            return _without_the_fixed(name, {key: functions[key] for key in takers})
        if takers:
            return takers
    return []


def _not_taken(name: Any, functions: Mapping[str, Callable[..., Any]]) -> ValueError:
    """Returns the error for a name of the grid that no function takes."""
    parts = []
    for key, function in functions.items():
        listed = ", ".join(_listed(_validate.signature(function))) or "no name"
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
        ValueError: If no function takes a name, it is unclear which is to take it, or a
            point lacks a function's argument.
    """
    callables = {key: given[key] for key in functions}
    takers: dict[str, list[str]] = {}
    needs = {
        key: _needed(_validate.signature(f, unwrap=False))
        for key, f in callables.items()
    }
    record: Mapping[str, Any] = {}
    with naming(lambda: record):
        for point, record in zip(points, records, strict=True):  # noqa: B007
            for name in (name for name in point if name not in takers):
                takers[name] = _takers(name, callables)
                if not takers[name]:
                    raise _not_taken(name, callables)
            for key, needed in needs.items():
                lacking = [name for name in needed if name not in point]
                if lacking:
                    raise ValueError(
                        f"{key} needs the argument {lacking[0]!r}, which the point "
                        "lacks. Add it to the grid, or fix it with functools.partial."
                    )

    def names_of(key: str) -> frozenset[str] | None:
        taken = frozenset(name for name, keys in takers.items() if key in keys)
        return taken if key in callables else None

    return {key: Factory(key, value, names_of(key)) for key, value in given.items()}
