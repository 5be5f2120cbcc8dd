"""One run as an ordinary Python loop around the user's functions, for an audit.

Nothing here is traced, jitted or mapped, and nothing takes a step by the code that the
engine traces. The two share only what defines a run: the random stream, the oracles,
the metrics' definitions, and the arguments that an optimizer is called with.
"""

from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from optax_adasgd import _numerics, oracles, problems
from optax_adasgd._engine.runs import _metrics, _optimizer
from optax_adasgd._engine.runs._run import Carry, Metric, Step
from optax_adasgd._engine.runs._stream import second_key, seed_words, step_key
from optax_adasgd._engine.runs._wrappers import AllLogs, Log, undirected
from optax_adasgd._numerics import PyTree
from optax_adasgd.problems import Loop, Packed, Problem


class Snapshot(NamedTuple):
    """A run after one of its steps. It is valid until the next step is taken.

    Attributes:
        state: Each leaf of the model and of the optimizer's and the metrics' states,
            under the name that `names_in` gives it.
        logs: What the step has logged.
        metrics: The value of each metric that is no log.
    """

    state: dict[str, Any]
    logs: dict[str, Any]
    metrics: dict[str, Any]


def _named(prefix: str, tree: PyTree) -> dict[str, Any]:
    """Returns the leaves of a tree, by their paths after `prefix`."""
    leaves = jax.tree.leaves_with_path(tree)
    return {prefix + jax.tree_util.keystr(path): leaf for path, leaf in leaves}


def _of_metrics(metrics: Mapping[str, Any], states: list[PyTree]) -> dict[str, Any]:
    """Returns the leaves of the metrics' states, by name."""
    pairs = zip(metrics, states, strict=True)
    named = (_named(f"the state of {name!r}", state) for name, state in pairs)
    return {name: leaf for each in named for name, leaf in each.items()}


def names_in(carry: Carry, metrics: Mapping[str, Any]) -> list[str | None]:
    """Names each leaf of the engine's carry; None if a Python loop has no such leaf."""
    names: list[str | None]
    if isinstance(carry.model, Packed):
        names = [*carry.model.named(), *[None] * len(jax.tree.leaves(carry.rest))]
    else:
        names = [*_named("params", carry.model), *_named("opt_state", carry.rest)]
    return [*names, *_of_metrics(metrics, carry.metrics)]


class _Stream(NamedTuple):
    """The keys of one run."""

    seed: int
    run: int

    def key(self, t: Any) -> jax.Array:
        """Returns the key of the start for t = 0, and else the oracle's at step t."""
        return step_key(seed_words(self.seed), jnp.uint32(self.run), jnp.asarray(t))

    def second_key(self, t: int) -> jax.Array:
        """Returns the optimizer's key for t = 0, and else the user's at step t."""
        return second_key(seed_words(self.seed), jnp.uint32(self.run), jnp.asarray(t))


def _batch(problem: Problem | Loop, indices: jax.Array | None) -> PyTree:
    """Returns a batch of new arrays, in dicts that are ordered as the user's were."""
    rows = problems.rows_of(problem)
    if rows is None:
        return None
    batch = rows.batch(jnp.arange(rows.count) if indices is None else indices)
    return _numerics.in_order_of(rows.order, batch)


class _PlainLoop:
    """A run of a `Loop` in Python. `model` is its present state."""

    def __init__(self, loop: Loop, optimizer: Any, oracle: Any, stream: _Stream):
        self.problem = loop
        self._optimizer = optimizer
        self._oracle = oracle
        self._stream = stream
        self.model = loop.init(stream.key(0), optimizer)

    def leaves(self) -> dict[str, Any]:
        """Returns the leaves of the state, by name."""
        return problems.named_leaves(self.model)

    def shown(self, metric: Any) -> PyTree:
        """Returns a copy of the state for a metric."""
        return _numerics.in_order_of(self.model, Packed.of(self.model).unpacked())

    def loss(self) -> Any:
        """Returns the loss on all rows, or None if the loop has no loss."""
        loss = self.problem.loss
        return loss and loss(self.shown(None), _batch(self.problem, None))

    def step(self, t: int, metrics: list[Any]) -> list[Step]:
        """Takes step t, and returns a `Step` for each of these metrics."""
        loop: Any = self.problem
        stream = self._stream
        noise = oracles.draw_at(self._oracle, stream.key, jnp.int32(t), loop, ())
        indices = noise if isinstance(self._oracle, oracles.Batches) else None
        # Copies of the arrays too, in case the step donates them.
        before = [jax.tree.map(_own_array, self.shown(each)) for each in metrics]
        loss: Any = self.loss() if metrics else None
        batch = _batch(loop, indices)
        key = stream.second_key(t)
        self.model = loop.step(self.model, self._optimizer, batch, key)
        self.logs = {}
        if loop.has_aux:
            self.model, logs = self.model
            self.logs = dict(logs) if isinstance(logs, Mapping) else {"loss": logs}
        steps = [
            Step(jnp.int32(t), state, loss, None, None, None, self.shown(each), None)
            for each, state in zip(metrics, before, strict=True)
        ]
        return [x._replace(logs=self.logs) if loop.has_aux else x for x in steps]


def _own_array(leaf: Any) -> Any:
    """Copies an array, and leaves any other leaf as it is."""
    return leaf.copy() if isinstance(leaf, jax.Array) else leaf


class _PlainProblem:
    """A run of a `Problem` in Python. `model` is its present iterate."""

    def __init__(self, problem: Problem, optimizer: Any, oracle: Any, stream: _Stream):
        self._given = problem
        self._oracle = oracle
        self._stream = stream
        self._rows = problems.rows_of(problem)
        self._library = problems.library_of(problem)
        # Metrics get a loss that takes all rows at once, and not in chunks.
        self.problem = problems.view_of(problem, loss=self._loss)
        self.logs: dict[str, Any] = {}
        self.model = problems.start_of(problem, stream.key(0))
        self._optimizer = self._library.adapt(_optimizer.offering(optimizer))
        params = problems.trained_part(problem, self.model)
        self._opt_state = _optimizer.init(
            self._optimizer, self._optimizer, params, stream.second_key(0)
        )

    def _loss(self, model: PyTree) -> jax.Array:
        """Returns the loss on all rows at once."""
        if self._rows is None:
            return self._given.loss(model)
        return self._rows.loss(model, _batch(self._given, None))

    def leaves(self) -> dict[str, Any]:
        """Returns the leaves of the model and of the optimizer's state, by name."""
        return _named("params", self.model) | _named("opt_state", self._opt_state)

    def shown(self, metric: Any) -> PyTree:
        """Returns the model in the form that a metric gets."""
        is_own = isinstance(metric, _metrics.Internal)
        return self.model if is_own else self._library.present(self.model)

    def step(self, t: int, metrics: list[Any]) -> list[Step]:
        """Takes step t, and returns a `Step` for each of these metrics."""
        problem = self._given
        rows = self._rows
        oracle = self._oracle
        key = self._stream.second_key(t)
        on_batches = isinstance(oracle, oracles.Batches)
        parts = problems.Objective(problem, self.model, None, key)
        shapes = jax.eval_shape(lambda: parts.params)
        noise = oracles.draw_at(oracle, self._stream.key, jnp.int32(t), problem, shapes)

        def objective(params: PyTree) -> tuple[jax.Array, PyTree]:
            model = parts.whole(params)
            batch = _batch(problem, noise if on_batches else None)
            if rows is None:
                return problem.loss(model), None
            if rows.train is None:
                return rows.loss(model, batch), None
            return rows.train(model, batch, key)

        def evaluate(params: PyTree) -> tuple[jax.Array, PyTree, PyTree]:
            differentiate = jax.value_and_grad(objective, has_aux=True)
            (value, changed), gradient = differentiate(params)
            if not on_batches:
                gradient = oracle.apply(noise, parts.as_problem(), params, gradient)
            return value, changed, gradient

        value, changed, gradient = evaluate(parts.params)
        extra = _optimizer.extra_arguments(
            value, gradient, lambda x: objective(x)[0], lambda x: evaluate(x)[2]
        )
        loss: Any = None
        true_gradient = None
        if any(map(_metrics.may_read_truth, metrics)):
            on_all_rows = jax.value_and_grad(lambda x: self._loss(parts.whole(x)))
            loss, true_gradient = on_all_rows(parts.params)
        before = list(map(self.shown, metrics))
        old_state = self._opt_state
        params = parts.params if changed is None else parts.part_of(changed)
        params, self._opt_state, size = _optimizer.update(
            self._optimizer, gradient, old_state, params, extra
        )
        self.model = parts.whole(params, changed)
        return [
            Step(
                jnp.int32(t),
                model,
                loss,
                true_gradient,
                gradient,
                old_state,
                self.shown(each),
                self._opt_state,
                size,
            )
            for each, model in zip(metrics, before, strict=True)
        ]


def python_loop(
    problem: Problem | Loop,
    optimizer: Any,
    oracle: oracles.Oracle,
    metrics: Mapping[str, Metric],
    *,
    seed: int,
    run: int,
    steps: int,
) -> Iterator[Snapshot]:
    """Yields the run at its start, and then after each step."""
    kind: Any = _PlainLoop if isinstance(problem, Loop) else _PlainProblem
    plain = kind(problem, optimizer, oracle, _Stream(seed, run))
    own = {name: undirected(metric) for name, metric in metrics.items()}
    states = {name: x.init(plain.problem, plain.shown(x)) for name, x in own.items()}
    following = {name: x for name, x in own.items() if _metrics.reads_steps(x)}

    def leaves() -> dict[str, Any]:
        found: dict[str, Any] = plain.leaves()
        return found | _of_metrics(own, list(states.values()))

    def value(name: str, t: int) -> dict[str, Any]:
        metric = own[name]
        if isinstance(metric, Log | AllLogs):
            return {}
        if _metrics.is_loss_of_loop(metric):
            return {name: plain.loss()}
        args = states[name], plain.problem, plain.shown(metric), jnp.int32(t)
        return _metrics.columns_of(name, metric, metric.value(*args))

    yield Snapshot(leaves(), {}, {})
    for t in range(1, steps + 1):
        records = plain.step(t, list(following.values()))
        for (name, metric), step in zip(following.items(), records, strict=True):
            states[name] = metric.update(states[name], plain.problem, step)
        values = {key: x for name in own for key, x in value(name, t).items()}
        yield Snapshot(leaves(), plain.logs, values)
