"""The headline and the tables of a comparison, for one metric."""

import functools
import itertools
from collections.abc import Callable, Mapping

import numpy as np

from optax_adasgd import _table
from optax_adasgd.results import _results, _statistics, intervals
from optax_adasgd.results._pairs import Pair
from optax_adasgd.results._results import Results
from optax_adasgd.results._statistics import Sample, quantile_name

# With more optimizers, the pairs are only those of the leader with the next ones.
_MOST_FOR_ALL_PAIRS = 6
# A terminal's ranking ends here.
_MOST_ROWS = 20


def _answer(winner: str | None, is_tested: bool) -> str:
    """Returns a table's cell for the outcome of a test."""
    return winner or ("not significant" if is_tested else "no test")


def _against(first: float, second: float) -> str:
    """Returns two numbers as text, with the digits that tell them apart."""
    digits = next(
        (n for n in range(3, 7) if _table.number(first, n) != _table.number(second, n)),
        3,
    )
    return f"{_table.number(first, digits)} against {_table.number(second, digits)}"


def _is_better(pair: Pair, first: float, second: float) -> bool:
    """Whether the first of two values of the pair's metric is the better."""
    return first > second if pair.a.is_higher_better else first < second


def _on_wins(pair: Pair) -> str:
    """Says how often the first wins, and whether the mean or the median disagrees."""
    a = pair.a
    b = pair.b
    runs = len(pair.a.values)
    wins, ties, losses = map(int, pair.tally)
    if ties == runs:
        return f"{pair.first} and {pair.second} tie in all {runs:,} paired runs."
    is_round = runs >= 100 and 0.005 < wins / runs < 0.995
    share = f"{wins / runs:.0%}" if is_round else f"{wins:,}"
    text = f"{pair.first} beats {pair.second} in {share} of {runs:,} paired runs"
    text += f", with {ties:,} ties" if ties else ""
    text += f" (median {_against(a.median, b.median)})"
    is_undecided = pair.test == "wins" and not pair.better
    text += ", which is not significant." if is_undecided else "."
    statistics = {
        "mean": (float(b.mean().value), float(a.mean().value)),
        "median": (b.median, a.median),
    }
    others = [name for name, both in statistics.items() if _is_better(pair, *both)]
    if others and wins > losses:
        text += f" But {pair.second} has the better {' and '.join(others)}."
    return text


def _on_medians(pair: Pair) -> str:
    """Gives the medians of two optimizers whose runs are not paired."""
    runs = f"{len(pair.a.values):,} and {len(pair.b.values):,} independent runs"
    medians = _against(pair.a.median, pair.b.median)
    return f"In {runs} of {pair.first} and {pair.second}, the median is {medians}."


def _on_means(pair: Pair) -> str:
    """Gives the two means, and the interval of their difference if that is the test."""
    means = float(pair.a.mean().value), float(pair.b.mean().value)
    text = f"The mean of {pair.first} is {_against(*means)}"
    if not np.isfinite(means).all():
        return f"{text}, since one run that diverged makes a mean infinite."
    if pair.test != "mean":
        return f"{text}."
    value, lower, upper = map(_table.number, map(float, pair.mean_difference))
    scope = f" for all {pair.pairs:,} pairs at once" if pair.pairs > 1 else ""
    text += f", a difference of {value} (approximate 95% confidence interval{scope}: "
    text += f"{lower} to {upper})"
    return f"{text}." if pair.better else f"{text}, which is not significant."


def _on_tails(pair: Pair, q: float) -> str:
    """Says which of the two has the better tail."""
    name = quantile_name(pair.a.level(q))
    if pair.has_better_tail is None:
        return f"Their {name}s do not differ significantly."
    values = [float(sample.tail(q).value) for sample in (pair.a, pair.b)]
    if pair.has_better_tail == pair.second:
        values.reverse()
    return f"{pair.has_better_tail} has the better {name} ({_against(*values)})."


def _on_missing_tests(pair: Pair) -> list[str]:
    """Says which of the two questions the runs cannot answer."""
    if pair.test is None and not pair.is_paired and pair.fewest_runs > 1:
        return ["Infinite means cannot be tested."]
    if pair.test is None:
        return ["There are too few runs to test which is better."]
    if pair.tail is None:
        return ["There are too few runs to compare the tails."]
    return []


def _standing(sample: Sample) -> tuple[float, ...]:
    """Returns the key that ranks an optimizer: its median, and then its tail."""
    median = -sample.median if sample.is_higher_better else sample.median
    return median, intervals.order_statistic(sample.losses, 0.99)


class Verdict:
    """What the last horizon says about one metric of a comparison."""

    def __init__(
        self, results: Mapping[str, Results], metric: str, is_paired: bool
    ) -> None:
        samples = {
            name: _results.sample_of(each, metric) for name, each in results.items()
        }
        self._names = sorted(results, key=lambda name: _standing(samples[name]))
        self._results = results
        self._samples = samples
        self._metric = metric
        self._is_paired = is_paired
        self._pair = functools.cache(
            lambda first, second: Pair.of(results, metric, first, second, is_paired)
        )
        self._tail = _statistics.shown_tail(min(x.runs for x in results.values()))
        self._is_one_run = all(map(_results.has_identical_runs, results.values()))

    def _beating_all(self, winner: Callable[[Pair], str | None]) -> str | None:
        """Returns the optimizer that is the `winner` against each other, if one is."""
        # Such an optimizer beats whichever leads before it, and is never beaten.
        leader, *others = self._names
        for name in others:
            leader = winner(self._pair(leader, name)) or leader
        rivals = (name for name in self._names if name != leader)
        is_best = all(winner(self._pair(leader, name)) == leader for name in rivals)
        return leader if is_best else None

    @functools.cached_property
    def _usual_winner(self) -> str | None:
        """The optimizer that is significantly better than each other, if any."""
        return self._beating_all(lambda pair: pair.better)

    def _leading_pair(self) -> Pair:
        """Returns the two optimizers of the headline, with the usual winner first."""
        first = self._usual_winner or self._names[0]
        pair = self._pair(first, next(name for name in self._names if name != first))
        is_behind = self._is_paired and pair.tally.wins < pair.tally.losses
        if self._usual_winner:
            return pair
        return self._pair(pair.second, pair.first) if is_behind else pair

    def _on_the_field(self, pair: Pair) -> str:
        """Says why the headline is about these two optimizers of several."""
        start = f"Of the {len(self._names):,} optimizers, "
        if self._usual_winner:
            return (
                f"{start}{pair.first} is significantly better than each other one, "
                f"and {pair.second} has the best median of the rest."
            )
        return f"{start}{pair.first} and {pair.second} have the best medians."

    @property
    def sentence(self) -> str:
        """The headline: which is better, by how much, and how sure that is."""
        pair = self._leading_pair()
        tail = pair.tail
        way = "higher" if pair.a.is_higher_better else "lower"
        parts = [f"On {self._metric}, {way} is better."]
        if self._is_one_run:
            values = _against(pair.a.median, pair.b.median)
            return (
                f"{parts[0]} All {len(pair.a.values):,} runs are copies of one run, as "
                f"nothing in the job is random. In that run, {pair.first} has {values} "
                f"for {pair.second}."
            )
        parts += [self._on_the_field(pair)] if len(self._names) > 2 else []
        parts += [(_on_wins if self._is_paired else _on_medians)(pair), _on_means(pair)]
        if tail is not None:
            parts.append(_on_tails(pair, tail))
            safest = self._beating_all(lambda each: each.has_better_tail)
            if safest not in (None, pair.first, pair.second):
                name = quantile_name(pair.a.level(tail))
                parts.append(f"But {safest} has the best {name} of all.")
        return " ".join(parts + _on_missing_tests(pair))

    def _ranking(self, brief: bool) -> _table.Table:
        """Returns the table with a row for each optimizer."""
        shown = self._names[: _MOST_ROWS if brief else None]
        tail = self._tail
        columns = ["optimizer", *self._samples[shown[0]].columns(tail)]
        rows = [[name, *self._samples[name].cells(tail)] for name in shown]
        counts = (
            {} if self._is_paired else {"runs": [self._results[x].runs for x in shown]}
        )
        diverged = [int(self._results[x].diverged.sum()) for x in shown]
        if any(diverged):
            counts["diverged"] = diverged
        for index, row in enumerate(rows):
            row += [f"{each[index]:,}" for each in counts.values()]
        notes = [_statistics.legend(tail)]
        left = len(self._names) - len(shown)
        if left:
            notes.append(
                f"summary() and the HTML report have {left:,} more optimizers."
            )
        name = _results.last_horizon_title(list(self._results.values()), self._metric)
        title = f"{name}, best median first"
        return _table.Table(title, [*columns, *counts], rows, notes)

    def _row_of(self, pair: Pair) -> dict[str, str]:
        """Returns a pair's cells, by their headings."""
        cells = {"first": pair.first, "second": pair.second}
        if self._is_paired:
            cells |= {name: f"{x:,}" for name, x in pair.tally._asdict().items()}
        if not pair.prefers_wins:
            cells["mean\ndifference"] = _table.number(float(pair.mean_difference.value))
            ends = _statistics.ends(pair.mean_difference)
            shown = ends if pair.test == "mean" else ["", ""]
            cells |= dict(zip(_statistics.ENDS, shown, strict=True))
        heading = "wins more" if pair.prefers_wins else "better"
        cells[heading] = _answer(pair.better, pair.test is not None)
        if pair.tail is not None:
            name = quantile_name(pair.a.level(pair.tail))
            cells[f"better {name}"] = _answer(pair.has_better_tail, True)
        return cells

    def _pair_by_pair(self) -> _table.Table:
        """Returns the table with a row for each pair, or for the leader's."""
        names = self._names
        title = ""
        named = list(itertools.combinations(names[:_MOST_FOR_ALL_PAIRS], 2))
        if len(names) > _MOST_FOR_ALL_PAIRS:
            named = [(names[0], name) for name in names[1 : _MOST_ROWS // 2]]
            title = f"The best median against the next {len(named)}"
        pairs = [self._pair(*each) for each in named]
        rows = list(map(self._row_of, pairs))
        if self._is_one_run:
            note = "These figures rest on one run, and say nothing about other seeds."
        elif pairs[0].prefers_wins:
            note = "With probability 95%, no optimizer is wrongly named in this table."
        else:
            note = "lower, upper: an approximate 95% confidence interval for the mean "
            note += "of first minus the mean of second"
            note += ", for all pairs simultaneously." if len(names) > 2 else "."
        columns = list(max(rows, key=lambda row: len(row)))
        cells = [[row.get(name, "no test") for name in columns] for row in rows]
        return _table.Table(title, columns, cells, [note])

    def tables(self, brief: bool) -> list[_table.Table]:
        """Returns the headline, the ranking, and the pairs."""
        headline = _table.Table(lead=self.sentence)
        return [headline, self._ranking(brief), self._pair_by_pair()]
