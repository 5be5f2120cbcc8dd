"""Optimizers as the command line names them, and their tuning if no rate is named."""

import difflib
import inspect
import math
import warnings
from collections.abc import Callable, Mapping
from typing import Any

import optax

from optax_adasgd import optimizers
from optax_adasgd.cli import _catalog
from optax_adasgd.montecarlo import tune
from optax_adasgd.results import Tuned, edge_message, files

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


# Places on the scale 1, 2, 5, 10, ..., which has 1 at 0. These are 1e-4 to 10.
_FIRST_GRID = range(-12, 4)
_GROWTH = 6
_MOST_GROWTHS = 3


def _rate(place: int) -> float:
    power, digit = divmod(place, 3)
    return float(f"{(1, 2, 5)[digit]}e{power}")


def tune_all(
    problem: Any,
    makers: Mapping[str, Callable[..., Any]],
    oracle: Any,
    metric: Any,
    checkpoint: str | None,
    **options: Any,
) -> dict[str, Tuned]:
    """All get one grid. If that ends at the best rate of any, it grows for all."""
    folder = None if checkpoint is None else files.as_path("checkpoint", checkpoint)

    def over(places: range, name: str) -> Tuned:
        grid = {"learning_rate": list(map(_rate, places))}
        kept = folder and folder / f"tuning-{name}"
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "The best point is at an edge")
            job = problem, makers[name], oracle, grid, metric
            return tune(*job, checkpoint=kept, **options)

    places = _FIRST_GRID
    for _ in range(_MOST_GROWTHS + 1):
        found = {name: over(places, name) for name in makers}
        sides = {side for each in found.values() for side in each.edges.values()}
        if not sides:
            return found
        down, up = (_GROWTH * (side in sides) for side in ("lowest", "highest"))
        places = range(places.start - down, places.stop + up)
    for name, tuned in found.items():
        if tuned.edges:
            warnings.warn(f"{name}: {edge_message(tuned)}", stacklevel=1)
    return found


def record(tuned: Tuned) -> dict[str, Any]:
    """What the results keep of the tuning."""
    rates = [point["learning_rate"] for point in tuned.points]
    return {
        **tuned.point,
        "rates": rates,
        "runs": int(tuned.runs.sum()),
        "metric": tuned.results.metrics[0],
        "q": tuned.q,
    }
