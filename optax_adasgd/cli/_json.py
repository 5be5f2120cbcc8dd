"""The JSON that `--json` prints. docs/command-line.md describes it."""

import dataclasses
import json
import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from optax_adasgd.checks import BoundsReport
from optax_adasgd.report import Outcome
from optax_adasgd.results import (
    Audit,
    Comparison,
    Interval,
    Results,
    Sweep,
    Tail,
    Tuned,
    answer,
    bad_side,
    blind_spot_message,
    intervals,
    pairs,
    shared_metrics,
    shown_deltas,
    tail_quantiles,
)


def _plain(value: Any) -> Any:
    if dataclasses.is_dataclass(value):
        value = vars(value)
    elif isinstance(value, Interval):
        value = value._asdict()
    elif isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, Mapping):
        return {key: _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return list(map(_plain, value))
    if isinstance(value, float) and not math.isfinite(value):
        # JSON lacks these. Python's float() and JavaScript's Number() read the names.
        return json.dumps(value)
    return value


def dumps(value: Any) -> str:
    """Strict JSON for records, arrays and numbers."""
    return json.dumps(_plain(value), allow_nan=False, indent=2)


def _describe_tail(tail: Tail) -> dict[str, Any]:
    deltas = shown_deltas(tail)
    return {
        "kind": "tail",
        "settings": tail.settings,
        "reached": tail.reached,
        "blind_spot": tail.blind_spot,
        "caveat": blind_spot_message(tail),
        "deltas": deltas,
        "quantiles": tail_quantiles(tail, deltas, 0.95),
    }


def _describe_comparison(comparison: Comparison) -> dict[str, Any]:
    metrics = shared_metrics(comparison)
    return {
        "kind": "comparison",
        "answers": {metric: answer(comparison, metric) for metric in metrics},
        "optimizers": {name: describe(comparison[name]) for name in comparison},
        "pairs": {metric: pairs(comparison, metric) for metric in metrics},
    }


def describe_audit(found: Audit) -> dict[str, Any]:
    """Returns an audit's fields."""
    differences = [each._asdict() for each in found.differences]
    fields = {**vars(found), "differences": differences}
    return {"kind": "audit", "agrees": found.agrees, **fields}


def describe(outcome: Outcome) -> dict[str, Any]:
    """What there is to say about an outcome."""
    if isinstance(outcome, Sweep):
        results_by_point = list(map(describe, outcome))
        return {"kind": "sweep", "points": outcome.points, "results": results_by_point}
    if isinstance(outcome, Tuned):
        fields = "point", "points", "ties", "statistic", "q", "runs", "scores"
        choice = {name: getattr(outcome, name) for name in fields}
        return {"kind": "tuned", **choice, "results": describe(outcome.results)}
    if isinstance(outcome, Comparison):
        return _describe_comparison(outcome)
    if isinstance(outcome, Tail):
        return _describe_tail(outcome)
    results = outcome if isinstance(outcome, Results) else outcome.results
    settings = results.settings
    check: dict[str, Any] = settings.get(
        "check", {"kind": "results", "delta": 0.01, "confidence": 0.95}
    )
    described = {
        "kind": check["kind"],
        "settings": settings,
        "steps": results.steps,
        "diverged": results.diverged.sum(),
    }
    if check["kind"] != "lemmas":
        q = 1 - check["delta"]
        confidence = check["confidence"]
        described["q"] = q
        described["metrics"] = {
            name: {
                "median": intervals.median(results[name], confidence),
                "quantile": intervals.quantile(
                    results[name], bad_side(results, name, q), confidence
                ),
            }
            for name in results.metrics
        }
    if not isinstance(outcome, Results):
        names = ("holds", "verdict", "estimated", "checks", "left_out")
        described |= {name: getattr(outcome, name) for name in names}
    if isinstance(outcome, BoundsReport):
        described["sharp_checks"] = outcome.sharp_checks
    return described
