"""What the page shows of each kind of outcome."""

import dataclasses
import functools
import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any, TypeAlias

from optax_adasgd import _table
from optax_adasgd.checks import BoundsReport, ClaimReport, LemmasReport
from optax_adasgd.report import _grids, _plots
from optax_adasgd.results import (
    Comparison,
    Results,
    Sweep,
    Tail,
    Tuned,
    as_losses,
    common_heading,
    shown_tail,
)
from optax_adasgd.results.files import Settings

Outcome: TypeAlias = (
    Results
    | BoundsReport
    | LemmasReport
    | ClaimReport
    | Tail
    | Sweep
    | Tuned
    | Comparison
)
# A figure's name, and a function of `ax` that draws it.
_Figure: TypeAlias = tuple[str, Callable[..., Any]]


@dataclasses.dataclass(frozen=True)
class Contents:
    """The parts of a page, from the top, and the files that go beside it."""

    settings: Settings
    verdict: str | None
    answers: Sequence[_table.Table]
    sentences: Sequence[str]
    figures: Sequence[_Figure]
    tables: Sequence[_table.Table]
    files: Mapping[str, Any]


def _by_metric(
    runs: Sequence[Results], draw: Callable[[str], list[_Figure]]
) -> tuple[list[str], list[_Figure]]:
    """Figures for each metric, or a sentence for one that does not move."""
    sentences = []
    figures = []
    for name in (name for name in runs[0] if all(name in each for each in runs)):
        losses = [as_losses(results, name) for results in runs]
        least = min(each.min() for each in losses)
        moved = sum((each != least).any(axis=1).sum() for each in losses)
        best = -least if name in runs[0].higher_is_better else least
        # No figure shows the worst ten runs, or the worst hundredth.
        is_flat = moved < min(10, runs[0].runs / 100) and least < math.inf
        if is_flat and runs[0][name].size > 1:
            where = f"all runs but {moved}" if moved else "every run"
            sentences.append(
                f"{_table.printable(name)} stays at {_table.number(best)} in {where}, "
                "at every horizon."
            )
        else:
            figures += draw(name)
    return sentences, figures


def _usual_plots(runs: Sequence[Results]) -> dict[str, Any]:
    """The learning curves, and the tail if the runs are enough to show one."""
    plots: dict[str, Any] = {"quantiles": _plots.plot_quantiles}
    has_tail = shown_tail(min(each.runs for each in runs))
    return plots | ({"tail": _plots.plot_tail} if has_tail else {})


def _of_runs(outcome: Results | BoundsReport | LemmasReport) -> Contents:
    results = outcome if isinstance(outcome, Results) else outcome.results
    tables = _table.tables_of(outcome)
    sentences: list[str] = []
    figures: list[_Figure]
    if isinstance(outcome, LemmasReport):
        names, ratios = zip(
            *((c.name, c.tightest) for c in outcome.checks), strict=True
        )
        figures = [("lemmas", functools.partial(_plots.plot_lemmas, names, ratios))]
    else:
        sentences, figures = _by_metric(
            [results], lambda metric: _each(_usual_plots([results]), outcome, metric)
        )
    verdict = None
    answers = []
    if not isinstance(outcome, Results):  # Its verdict and its answers stand first.
        end = 3 if isinstance(outcome, BoundsReport) else 2
        verdict = outcome.summary
        answers = tables[1:end]
        tables = tables[end:]
    files = {"results.npz": results}
    return Contents(
        results.settings, verdict, answers, sentences, figures, tables, files
    )


def _each(plots: Mapping[str, Any], source: Any, metric: str) -> list[_Figure]:
    return [
        (f"{metric} {kind}", functools.partial(plot, source, metric))
        for kind, plot in plots.items()
    ]


def _of_claim(claim: ClaimReport) -> Contents:
    results = claim.results
    check = claim.check
    _, answer, details = _table.tables_of(claim)
    plot = functools.partial(
        _plots.plot_quantiles, quantiles=(0.5, 1 - claim.delta), bound=check.bound
    )
    figures = _each({"quantiles": plot}, results, check.metric)
    verdict = _table.printable(claim.summary)
    files = {"results.npz": results}
    return Contents(results.settings, verdict, [answer], [], figures, [details], files)


def _of_tail(tail: Tail) -> Contents:
    answer, *tables = _table.tables_of(tail)
    figures = _each({"tail": _plots.plot_tail}, tail, tail.settings["metric"])
    return Contents(
        tail.settings, None, [answer], [], figures, tables, {"results.npz": tail}
    )


def _of_sweep(sweep: Sweep) -> Contents:
    # A list of points need not have a name in common to draw them against.
    shared = [name for name in sweep.points[0] if all(name in p for p in sweep.points)]
    plots = {
        f"by {name}": functools.partial(_grids.plot_sweep, over=name) for name in shared
    }
    sentences, figures = _by_metric(
        sweep.results, functools.partial(_each, plots, sweep)
    )
    files: dict[str, Any] = {"results.npz": sweep}
    files |= {f"results-{number}.npz": each for number, each in enumerate(sweep)}
    answers = _table.tables_of(sweep)
    details = [_table.Table(columns=("", ""), rows=common_heading(sweep))]
    return Contents(
        sweep[0].settings, None, answers, sentences, figures, details, files
    )


def _of_tuned(tuned: Tuned) -> Contents:
    shared = [name for name in tuned.point if all(name in p for p in tuned.points)]
    figures: list[_Figure] = [
        (f"by {name}", functools.partial(_grids.plot_tuning, tuned, over=name))
        for name in shared
    ]
    results = tuned.results
    sentences, curves = _by_metric(
        [results], functools.partial(_each, _usual_plots([results]), results)
    )
    *answers, details = _table.tables_of(tuned)
    files = {"results.npz": results, "tuned.npz": tuned}
    return Contents(
        results.settings, None, answers, sentences, figures + curves, [details], files
    )


def _of_comparison(comparison: Comparison) -> Contents:
    runs = [comparison[name] for name in comparison]
    sentences, figures = _by_metric(
        runs, functools.partial(_each, _usual_plots(runs), comparison)
    )
    first, *answers, details = _table.tables_of(comparison)
    files = {"results.npz": comparison}
    return Contents(
        runs[0].settings,
        _table.printable(first.lead),
        answers,
        sentences,
        figures,
        [details],
        files,
    )


def of(outcome: Outcome) -> Contents:
    """The contents of an outcome's page."""
    if isinstance(outcome, Sweep):
        return _of_sweep(outcome)
    if isinstance(outcome, Tuned):
        return _of_tuned(outcome)
    if isinstance(outcome, Comparison):
        return _of_comparison(outcome)
    if isinstance(outcome, ClaimReport):
        return _of_claim(outcome)
    if isinstance(outcome, Tail):
        return _of_tail(outcome)
    if isinstance(outcome, Results | BoundsReport | LemmasReport):
        return _of_runs(outcome)
    raise ValueError(
        "outcome must be what simulate, sweep, tune, compare, rare_tail, check_bounds, "
        f"check_lemmas or check_claim returned, got {type(outcome).__name__}."
    )
