"""Who beats whom in a comparison, and how to say so."""

import itertools
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from optax_adasgd import _table
from optax_adasgd.results import intervals, paired
from optax_adasgd.results._results import (
    Results,
    as_losses,
    bad_side,
    cell,
    has_identical_runs,
    quantile_name,
)

# The quantile that the table calls the tail, and the risk of all its claims together.
_TAIL, _RISK = 0.99, 0.05
_IN_RUNS, _IN_TAIL = "run for run", "in the worst 1 run in 100"


class Tally(NamedTuple):
    """The numbers of runs in which the first is better, equal and worse, by horizon."""

    wins: NDArray[np.int64]
    ties: NDArray[np.int64]
    losses: NDArray[np.int64]


def tally(first: Results, second: Results, metric: str) -> Tally:
    """Two runs that diverged tie."""
    a, b = as_losses(first, metric), as_losses(second, metric)
    return Tally((a < b).sum(0), (a == b).sum(0), (a > b).sum(0))


def pairs(results: Mapping[str, Results], metric: str) -> list[dict[str, Any]]:
    """Who beats whom at the last horizon, with Bonferroni's allowance for all pairs."""
    named = list(itertools.combinations(results, 2))
    risk, found = _RISK / (2 * len(named)), []
    for first, second in named:
        both = results[first], results[second]
        wins, ties, losses = (int(count[-1]) for count in tally(*both, metric))
        a, b = (as_losses(each, metric)[:, -1] for each in both)
        more_often = better = worse = None
        if paired.sign_test(max(wins, losses), min(wins, losses)) <= risk / 2:
            more_often = first if wins > losses else second
        if paired.has_lower_quantile(a, b, _TAIL, risk / 2):
            better, worse = first, second
        elif paired.has_lower_quantile(b, a, _TAIL, risk / 2):
            better, worse = second, first
        x, y = (each[metric][:, -1:] for each in both)
        level = bad_side(both[0], metric, _TAIL)
        found.append(
            {
                "first": first,
                "second": second,
                "tally": {"wins": wins, "ties": ties, "losses": losses},
                "wins": intervals.proportion([wins], len(a), 1 - risk),
                "wins_more_often": more_often,
                "quantile_difference": intervals.quantile_difference(
                    x, y, level, 1 - risk
                ),
                "has_lower_tail": better if level == _TAIL else worse,
                "has_better_tail": better,
            }
        )
    return found


class Verdict:
    """What the last horizon says about one metric. Its order is by rank."""

    def __init__(self, results: Mapping[str, Results], metric: str) -> None:
        def standing(name: str) -> list[float]:
            last = as_losses(results[name], metric)[:, -1:]
            return [intervals.quantile(last, q, 0.95).value[0] for q in (0.5, _TAIL)]

        self._results = {name: results[name] for name in sorted(results, key=standing)}
        self._metric, self._pairs = metric, pairs(self._results, metric)
        self._any = next(iter(results.values()))

    def _beating(self, question: str, count: int) -> str | None:
        """The one that beats `count` of the others and is undecided with none."""
        for name in self._results:
            own = [
                p[question] for p in self._pairs if name in (p["first"], p["second"])
            ]
            if None not in own and own.count(name) == count:
                return name
        return None

    @property
    def sentence(self) -> str:
        """The answer."""
        others, runs = len(self._results) - 1, f"{self._any.runs:,} runs"
        usual = self._beating("wins_more_often", others)
        safe = self._beating("has_better_tail", others)
        if all(map(has_identical_runs, self._results.values())):
            answer = (
                f"all {runs} are copies of one run, as nothing in the job is random"
            )
            answer += f"; in that run, {usual} is best" if usual else ""
        elif usual and usual == safe:
            answer = f"{usual} is best, both {_IN_RUNS} and {_IN_TAIL}"
        elif usual and safe:
            answer = f"{usual} is best {_IN_RUNS}, but {safe} is best {_IN_TAIL}"
        elif usual:
            answer = f"{usual} is best {_IN_RUNS}; {runs} show no best {_IN_TAIL}"
        elif safe:
            answer = f"{safe} is best {_IN_TAIL}; {runs} show no best {_IN_RUNS}"
        elif last := self._beating("wins_more_often", 0):
            answer = f"{runs} show no best optimizer, but {last} is worst {_IN_RUNS}"
        else:
            answer = f"{runs} show no best optimizer"
        return f"On {self._metric}, {answer}."

    def _ranking(self) -> _table.Table:
        rows, tail = [], bad_side(self._any, self._metric, _TAIL)
        for name, results in self._results.items():
            last = results[self._metric][:, -1:]
            both = (intervals.quantile(last, q, 0.95) for q in (0.5, tail))
            diverged = f"{results.diverged.sum():,}"
            rows.append([name, *(cell(each, 0) for each in both), diverged])
        title = (
            f"{self._metric} at T = {self._any.steps[-1]:,}, best median first, with "
            "95% intervals"
        )
        return _table.Table(
            title, ("", "median", quantile_name(tail), "diverged"), rows
        )

    def _pair_by_pair(self) -> _table.Table:
        questions = "wins_more_often", "has_better_tail"
        rows = [
            [
                f"{pair['first']} against {pair['second']}",
                *(f"{count:,}" for count in pair["tally"].values()),
                *(pair[question] or "not resolved" for question in questions),
            ]
            for pair in self._pairs
        ]
        columns = "", "wins", "ties", "losses", "wins more", "better tail"
        note = f"These {2 * len(rows)} answers hold together with probability 95%."
        if all(map(has_identical_runs, self._results.values())):
            note = "These answers rest on one run, and say nothing about other seeds."
        return _table.Table(columns=columns, rows=rows, notes=[note])

    def tables(self) -> list[_table.Table]:
        """The sentence, the ranking, and a line for each pair."""
        return [_table.Table(lead=self.sentence), self._ranking(), self._pair_by_pair()]
