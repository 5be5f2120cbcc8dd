"""Finds a learning rate for each optimizer that was named without one."""

import warnings
from collections.abc import Callable, Mapping
from typing import Any

from optax_adasgd.montecarlo import tune
from optax_adasgd.results import Tuned, edge_message, files

# Places on the scale 1, 2, 5, 10, ..., which has 1 at 0. These are 1e-4 to 10.
_FIRST_GRID = range(-12, 4)
_GROWTH, _MOST_GROWTHS = 6, 3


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
