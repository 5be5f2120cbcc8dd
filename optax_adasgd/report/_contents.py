"""What the page shows of each kind of outcome."""

import dataclasses
import functools
import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any, TypeAlias

from optax_adasgd import _table
from optax_adasgd.checks import BoundsReport, LemmasReport
from optax_adasgd.report import _plots
from optax_adasgd.results import Results, Tail

Outcome: TypeAlias = Results | BoundsReport | LemmasReport | Tail
# A figure's name, and a function of `ax` that draws it.
_Figure: TypeAlias = tuple[str, Callable[..., Any]]


@dataclasses.dataclass(frozen=True)
class Contents:
    """The parts of a page, from the top, and the files that go beside it."""

    settings: Mapping[str, Any]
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
    sentences, figures = [], []
    for name in runs[0].metrics:
        least = min(results[name].min() for results in runs)
        most = max(results[name].max() for results in runs)
        if runs[0][name].size > 1 and least == most < math.inf:
            sentences.append(
                f"{_table.printable(name)} stays at {_table.number(least)} in every "
                "run and at every horizon."
            )
        else:
            figures += draw(name)
    return sentences, figures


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
        plots = {"quantiles": _plots.plot_quantiles, "tail": _plots.plot_tail}
        sentences, figures = _by_metric(
            [results], lambda metric: _each(plots, outcome, metric)
        )
    verdict, answers = None, []
    if not isinstance(outcome, Results):  # Its first tables are its verdict and answer.
        verdict, answers, tables = outcome.summary, tables[1:2], tables[2:]
    files = {"results.npz": results}
    return Contents(
        results.settings, verdict, answers, sentences, figures, tables, files
    )


def _each(plots: Mapping[str, Any], source: Any, metric: str) -> list[_Figure]:
    return [
        (f"{metric} {kind}", functools.partial(plot, source, metric))
        for kind, plot in plots.items()
    ]


def _of_tail(tail: Tail) -> Contents:
    answer, *tables = _table.tables_of(tail)
    figures = _each({"tail": _plots.plot_tail}, tail, tail.settings["metric"])
    return Contents(
        tail.settings, None, [answer], [], figures, tables, {"results.npz": tail}
    )


def of(outcome: Outcome) -> Contents:
    """The contents of an outcome's page."""
    if isinstance(outcome, Tail):
        return _of_tail(outcome)
    if isinstance(outcome, Results | BoundsReport | LemmasReport):
        return _of_runs(outcome)
    raise ValueError(
        "outcome must be what a simulation or a check returned, "
        f"got {type(outcome).__name__}."
    )
