"""Optimizers as the command line names them: name, name:rate or file.py:function."""

import difflib
import inspect
import math
from collections.abc import Callable
from typing import Any

import optax

from optax_adasgd import optimizers
from optax_adasgd.cli import _catalog

_USUAL = ("adasgd", "adam", "sgd")


def _needs_only_a_rate(make: Callable[..., Any]) -> bool:
    try:
        inspect.signature(make).bind(learning_rate=1.0)
    except (TypeError, ValueError):
        return False
    return "learning_rate" in inspect.signature(make).parameters


def _known() -> dict[str, Callable[..., Any]]:
    known = {
        name: make
        for module in (optax.contrib, optax)
        for name, make in inspect.getmembers(module, callable)
        if name.islower() and not name.startswith("scale_") and _needs_only_a_rate(make)
    }
    known["adasgd"] = optimizers.adasgd
    known["adasgd_network"] = lambda learning_rate: optimizers.adasgd(
        learning_rate, relative_gamma=10, momentum=0.9
    )
    known["delayed_adasgd"] = lambda learning_rate: optimizers.delayed_adasgd(
        learning_rate, 1.0
    )
    return known


def without_a_rate(spec: str) -> Callable[..., Any] | None:
    """The function of `learning_rate` that `spec` names, if it is a name alone."""
    return _known().get(spec)


def parse(spec: str) -> Any:
    """The optimizer that `spec` names."""
    name, _, rate = spec.partition(":")
    known = _known()
    if spec.rpartition(":")[0].endswith(".py"):
        # An Optax transformation is a tuple too. The others are for loops.
        kind = tuple, optax.MultiSteps, dict, list, type(None)
        return _catalog.from_file("optimizer", spec, known, kind, "an Optax optimizer")
    if name not in known:
        near = difflib.get_close_matches(name.lower(), known) or _USUAL
        raise ValueError(
            f"there is no optimizer {name!r}. Try {', '.join(near)}, or "
            "file.py:function."
        )
    try:
        learning_rate = float(rate)
    except ValueError:
        learning_rate = math.nan
    if not 0 < learning_rate < math.inf:
        raise ValueError(f"{spec!r} needs a positive learning rate, as in {name}:0.01.")
    return known[name](learning_rate=learning_rate)
