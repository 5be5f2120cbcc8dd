"""Chooses the statistics that a figure draws, and computes them."""

from collections.abc import Sequence

from optax_adasgd import _validate
from optax_adasgd.results import (
    Interval,
    Results,
    bad_side,
    intervals,
    means,
    quantile_name,
    sample_of,
    shown_tail,
)


def usual_levels(results: Results, metric: str, runs: int) -> list[float]:
    """Returns the median's level, and a tail's if so many runs close its interval."""
    tail = shown_tail(runs)
    return [0.5] if tail is None else [0.5, bad_side(results, metric, tail)]


def of(
    results: Results,
    metric: str,
    levels: Sequence[float],
    with_mean: bool,
    confidence: float,
    horizons: slice = slice(None),
) -> dict[str, Interval]:
    """Returns the mean, if it is wanted, and these quantiles, by their names."""
    confidence = _validate.probability("confidence", confidence)
    samples = results[metric][:, horizons]
    curves = {}
    if with_mean:
        curves["mean"] = means.mean(
            samples, confidence, sample_of(results, metric).worst
        )
    for q in levels:
        q = _validate.probability("quantiles", q)
        if q == 0.5:
            curves["median"] = intervals.median(samples, confidence)
        else:
            curves[quantile_name(q)] = intervals.quantile(samples, q, confidence)
    if not curves:
        raise ValueError(
            "There is nothing to draw. Name a quantile, or pass mean=True."
        )
    return curves
