"""How what earlier releases stored differs from what this one does.

The parts that open a file ask here, and then treat it as any other. A checkpoint
without a digest or a platform needs no rule: its runs are made again, as a test.
"""

from collections.abc import Mapping, Sequence
from typing import Any, TypeVar

import numpy as np

_T = TypeVar("_T")


def names_point(
    settings: Mapping[str, Any], record: Mapping[str, Any], point: Mapping[str, Any]
) -> bool:
    """Whether a checkpoint is that of a sweep's `point`, which is stored as `record`.

    Release 0.1, which had no digests, stored only the name of a value or of its type.
    """
    if "digest" not in settings:
        record = {
            name: value
            if isinstance(value, int | float | str | None)
            else str(getattr(value, "__name__", type(value).__name__))
            for name, value in point.items()
        }
    return bool(settings.get("point") == record)


def facts_of_check(stored: Mapping[str, Any]) -> dict[str, Any]:
    """The constants of a check, with those that earlier releases did not know."""
    unknown = dict.fromkeys(
        ("attained", "variance", "variance_proxy", "minimizer_loss")
    )
    return {"trains_apart": False, **unknown, **stored}


def lemmas_to_follow(
    rows: Sequence[_T], added: Mapping[str, _T], stored: Sequence[str]
) -> tuple[_T, ...]:
    """A checkpoint of release 0.1 lacks the `added` rows, and goes on without them.

    Args:
        rows: Those that apply to the job.
        added: Those that came later, by the name of one of their results.
        stored: The names of the checkpoint's results.
    """
    is_old = bool(stored) and added.keys().isdisjoint(stored)
    return tuple(row for row in rows if not (is_old and row in added.values()))


def plain_runs_of_tail(header: Mapping[str, Any], arrays: Mapping[str, Any]) -> Any:
    """Release 0.2, with version 1 of the file, did not keep them."""
    return arrays["plain"] if header["version"] > 1 else ()


def first_level_of_tail(
    settings: Mapping[str, Any], populations: int
) -> tuple[int, float]:
    """The number of plain runs of such a tail, and the delta that they vouch for."""
    size = settings["population_size"]
    return populations * size, max(settings["delta"], 4 / size)


def has_light_tail(settings: Mapping[str, Any]) -> bool:
    """Up to release 0.4, a tail recorded only the name of its oracle."""
    return bool(settings.get("light_tail", "student_t" not in settings["oracle"]))


def diverged_in_tuning(header: Mapping[str, Any], arrays: Mapping[str, Any]) -> Any:
    """Release 0.4 stored only how many of a point's runs diverged: its worst ones."""
    if "diverged_in_tuning" in arrays:
        return arrays["diverged_in_tuning"]
    by_point = np.split(arrays["losses"], np.cumsum(header["runs"])[:-1])
    ranks = [np.argsort(np.argsort(-losses, stable=True)) for losses in by_point]
    pairs = zip(ranks, header["diverged"], strict=True)
    return np.concatenate([rank < count for rank, count in pairs])
