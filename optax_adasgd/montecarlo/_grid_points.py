"""The job at each point of a grid, as the driver takes it, for `sweep` and `tune`."""

import collections
import math
from collections.abc import Callable, Collection, Mapping, Sequence
from typing import Any, NamedTuple

from optax_adasgd import _engine, _releases, problems
from optax_adasgd._engine import checkpoints
from optax_adasgd._engine.runs import Metric, maker
from optax_adasgd._jaxpr import ConstantPool
from optax_adasgd.montecarlo import _factories, _grid
from optax_adasgd.montecarlo._arguments import check_optimizer, gets_keys
from optax_adasgd.montecarlo._driver import Points, drive
from optax_adasgd.oracles import Oracle, is_an_oracle
from optax_adasgd.problems import Loop, Problem
from optax_adasgd.results import Results, files

# resolve(problem, oracle) returns the metrics to measure.
Resolve = Callable[[Problem | Loop, Oracle], Mapping[str, Metric]]
_HORIZONS = "steps", "record_at"


def _shares_of(steps: int) -> list[int]:
    """Returns default horizons that give all points' logs like windows."""
    return [math.ceil(steps * percent / 100) for percent in (1, 2, 5, 10, 20, 50)]


class Arguments(NamedTuple):
    """The arguments of `sweep` and `tune` that may each be a function of a point."""

    problem: Any
    make_optimizer: Any
    oracle: Any
    steps: Any
    record_at: Any

    def functions(self) -> list[str]:
        """Returns the names of those that are functions."""
        fixed = {
            "problem": isinstance(self.problem, Problem | Loop),
            "oracle": is_an_oracle(self.oracle),
        }
        return [
            k for k, v in self._asdict().items() if callable(v) and not fixed.get(k)
        ]


class GridPoints:
    """The points of a grid, each with its problem, oracle, optimizer and horizons.

    Making one checks the grid against the functions' signatures, and traces nothing.

    Args:
        arguments: What the user gave.
        values: The points.
        request: request(steps, record_at) returns the runs to make of one point.

    Attributes:
        values: The points.
        records: The points, as files and tables show them.
        requests: The runs to make of each point.
    """

    def __init__(
        self,
        arguments: Arguments,
        values: Sequence[dict[str, Any]],
        request: Callable[[Any, Any], _engine.Request],
    ) -> None:
        self.values = values
        self.records = _grid.records(values)
        self._factories = _factories.factories_for(
            arguments._asdict(), arguments.functions(), values, self.records
        )
        self._firsts = {
            key: factory.distinct(values)
            for key, factory in self._factories.items()
            if key != "make_optimizer"
        }
        self._made: dict[tuple[str, int], Any] = {}
        self._data = problems.DataPool()
        self._pool = ConstantPool()
        self._current = 0  # The point that an error would name.
        # The setting for which the problem's function was called last, as in `_firsts`.
        self._last_problem = 0
        requests: dict[tuple[int, int], _engine.Request] = {}
        with self._naming():
            for index in range(len(values)):
                key = self._firsts["steps"][index], self._firsts["record_at"][index]
                if key not in requests:
                    steps, record_at = (self._value(name, index) for name in _HORIZONS)
                    if record_at is None and callable(arguments.steps):
                        record_at = _shares_of(request(steps, None).steps)
                    requests[key] = request(steps, record_at)
        keys = zip(self._firsts["steps"], self._firsts["record_at"], strict=True)
        self.requests = [requests[key] for key in keys]

    def _naming(self) -> Any:
        """Returns a context in which an error names the point that was last made."""
        return _factories.naming(lambda: self.records[self._current])

    def _value(self, argument: str, index: int) -> Any:
        """Returns an argument at a point, and keeps it for points with its setting."""
        self._current = index
        key = argument, self._firsts[argument][index]
        if key not in self._made:
            self._made[key] = self._factories[argument].at(self.values[index])
        return self._made[key]

    def oracle(self, index: int) -> Oracle:
        """Returns the oracle of the point with this index."""
        oracle: Oracle = self._value("oracle", index)
        if not is_an_oracle(oracle):
            raise ValueError(
                "oracle must be an oracle, such as oracles.minibatch(8), or a function "
                f"that returns one, got {oracle!r:.100}."
            )
        return oracle

    def problem(self, index: int) -> Problem | Loop:
        """Returns the problem of the point with this index."""
        problem: Problem | Loop = self._value("problem", index)
        if not isinstance(problem, Problem | Loop):
            raise ValueError(
                "problem must be a Problem or a Loop, or a function that returns one, "
                f"got {problem!r:.100}."
            )
        rows = problems.rows_of(problem)
        if rows is not None and self._factories["problem"].names is not None:
            self._data.share(rows.data)
        return problem

    def _set_up(self, index: int) -> tuple[Problem | Loop, Oracle]:
        """Returns a point's problem and oracle, right after calling their functions.

        Each may set a config value that the loss or a metric reads, and a call for
        another point may have replaced that value. The problem stays the first one
        made, so that a point keeps its data.
        """
        self._made.pop(("oracle", self._firsts["oracle"][index]), None)
        oracle = self.oracle(index)
        first = self._firsts["problem"][index]
        if ("problem", first) in self._made and first != self._last_problem:
            self._factories["problem"].at(self.values[index])
        self._last_problem = first
        return self.problem(index), oracle

    def _make_optimizer(self, values: Mapping[str, Any]) -> Any:
        """Calls the functions that are called anew at each point."""
        for name in _HORIZONS:  # Each may set a config value that a schedule reads.
            self._factories[name].at(values)
        return self._factories["make_optimizer"].at(values)

    def optimizer(self, index: int, problem: Problem | Loop | None) -> Any:
        """Makes the optimizer of the point with this index anew."""
        self._current = index
        factory = self._factories["make_optimizer"]
        optimizer = self._make_optimizer(self.values[index])
        name = (
            "make_optimizer"
            if factory.names is None
            else "The result of make_optimizer"
        )
        check_optimizer(name, optimizer, problem)
        return optimizer

    def arguments_at(self, index: int, but_for: Collection[str]) -> dict[str, Any]:
        """Returns a point's problem, oracle and optimizer, unless they take these."""
        problem, oracle = self._set_up(index)
        found = {
            "problem": problem,
            "oracle": oracle,
            "make_optimizer": self.optimizer(index, problem),
        }
        return {
            name.removeprefix("make_"): value
            for name, value in found.items()
            if (self._factories[name].names or frozenset()).isdisjoint(but_for)
        }

    def _trace_alike(
        self, indices: Sequence[int], resolve: Resolve, keep_models: bool
    ) -> list[_engine.TracedPoint]:
        """Traces points that have the same problem and oracle."""
        problem, oracle = self._set_up(indices[0])
        make_run = maker(problem, oracle, resolve(problem, oracle))

        def at(place: int) -> _engine.Point:
            return _engine.Point(make_run, self.optimizer(indices[place], problem))

        values = [self.values[index] for index in indices]
        # A loop's state may hold its optimizer, which only a whole trace shows.
        is_whole = keep_models and isinstance(problem, Loop)
        factory = None if is_whole else self._make_optimizer
        return _engine.trace_grid(at, values, factory, self._pool)

    def trace(
        self,
        resolve: Resolve,
        chosen: Sequence[int] | None = None,
        *,
        keep_models: bool = False,
    ) -> "TracedGrid":
        """Traces these points, or all; each right after its problem is made."""
        indices = range(len(self.values)) if chosen is None else chosen
        alike = collections.defaultdict(list)
        for index in indices:
            key = self._firsts["problem"][index], self._firsts["oracle"][index]
            alike[key].append(index)
        traces: dict[int, _engine.TracedPoint] = {}
        with self._naming():
            if self._factories["problem"].names is not None:
                self.optimizer(indices[0], None)  # Making a problem compiles its loss.
            for _, group in sorted(alike.items()):
                found = self._trace_alike(group, resolve, keep_models)
                traces.update(zip(group, found, strict=True))
        keyed = any(gets_keys(self.problem(group[0])) for group in alike.values())
        points = _engine.sharing_programs([traces[index] for index in indices])
        return TracedGrid(
            self, dict(zip(indices, points, strict=True)), keyed, keep_models
        )


class TracedGrid:
    """Points of a grid that are ready to run, once or several times.

    Attributes:
        traces: Each point, by its index in the grid.
        first: The first point's trace. All have the same metrics.
    """

    def __init__(
        self,
        grid: GridPoints,
        traces: dict[int, _engine.TracedPoint],
        gets_keys: bool,
        keep_models: bool,
    ) -> None:
        self.traces = traces
        self._grid = grid
        self._keep_models = keep_models
        self._places = {index: place for place, index in enumerate(traces)}
        self.first = next(iter(traces.values())).traced
        for index, (traced, *_) in traces.items():
            if list(traced.columns) != list(self.first.columns):
                raise ValueError(
                    f"All points must have the same metrics, but {grid.records[index]} "
                    f"has {list(traced.columns)} and the first has "
                    f"{list(self.first.columns)}. Name the common ones in metrics."
                )
        labels: list[files.Settings] = [
            {"point": grid.records[index]} for index in traces
        ]
        self._points = Points(lambda: list(traces.values()), labels, gets_keys)

    def identities(self) -> list[Any]:
        """For each point, returns what only points with the same runs can share."""
        found = []
        for index, (traced, _, settings, _) in self.traces.items():
            request = self._grid.requests[index]
            # A digest does not cover a callback.
            owner = None if traced.signature.complete else id(traced)
            found.append((settings["digest"], owner, request.horizons.tobytes()))
        return found

    def run(
        self,
        requests: Mapping[int, _engine.Request],
        checkpoint: files.PathLike | None,
        trust_checkpoint: bool,
        progress: _engine.Progress,
        mean_runs: float | None = None,
    ) -> list[Results]:
        """Makes the runs that are requested of each index. See `drive`."""
        chosen = list(requests)
        grid = self._grid

        def names_job(job: int, stored: Mapping[str, Any]) -> bool:
            index = chosen[job]
            return _releases.names_point(
                stored, grid.records[index], grid.values[index]
            )

        jobs = drive(
            self._points,
            list(requests.values()),
            chosen=[self._places[index] for index in chosen],
            mean_runs=mean_runs,
            checkpoint=checkpoints.Folder.at(checkpoint, "point", names_job),
            trust_checkpoint=trust_checkpoint,
            keep_models=self._keep_models,
            progress=progress,
        )
        return [job.results() for job in jobs]
