"""`audit`: one run of the engine against an ordinary Python loop."""

import contextlib
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from optax_adasgd import _engine, _numerics, _validate
from optax_adasgd._engine.runs import (
    Metrics,
    Snapshot,
    maker,
    names_in,
    python_loop,
    without_steps_to,
)
from optax_adasgd._jaxpr import own_settings
from optax_adasgd.montecarlo import _agreement, _arguments
from optax_adasgd.montecarlo._arguments import Optimizer
from optax_adasgd.oracles import Oracle
from optax_adasgd.problems import Loop, Problem
from optax_adasgd.results import Audit, Difference


class _Outcome(NamedTuple):
    """What comparing one step has shown.

    Attributes:
        differences: As in `Audit`.
        uncompared: The names of what rounding errors decide at this step.
        is_chaotic: Whether that includes all floats that the step changes.
        diverged_by: The leaf or metric that marks the run as diverged, if any.
    """

    differences: list[Difference]
    uncompared: list[str]
    is_chaotic: bool = False
    diverged_by: str | None = None


def _judge(
    plain: dict[str, Any],
    names: Sequence[str | None],
    outputs: _engine.Outputs,
    before: Sequence[Any] = (),
) -> _agreement.Verdict:
    """Names the engine's outputs, and judges them against the Python loop's."""

    def by_name(leaves: Sequence[Any]) -> dict[str, Any]:
        return {name: x for name, x in zip(names, leaves, strict=False) if name}

    with_errors = map(by_name, outputs.with_rounding_errors)
    return _agreement.judge(
        plain, by_name(outputs.values), with_errors, by_name(before)
    )


def _copied(leaf: Any) -> Any:
    """Copies a leaf, so that it stays valid if the user's next step donates it."""
    return jax.random.clone(leaf).copy() if _numerics.is_key(leaf) else np.array(leaf)


def _comparisons(
    traced: _engine.Traced,
    names: list[str | None],
    snapshots: Iterator[Snapshot],
    program: _engine.SingleSteps,
) -> Iterator[_Outcome]:
    """Compares the start, and then each step, up to the first that differs."""
    log_names = [f"the log {name!r}" for name in traced.logs]
    start = next(snapshots)
    outputs = program.start()
    yield _Outcome(*_judge(start.state, names, outputs))

    def in_the_engine(state: dict[str, Any], own: list[Any]) -> list[Any]:
        """The engine's carry `own`, with the leaves of the Python loop put in."""
        pairs = zip(names, own, strict=False)
        return [_copied(state[name]) if name in state else x for name, x in pairs]

    carry = in_the_engine(start.state, outputs.values)
    for t, snapshot in enumerate(snapshots, start=1):
        outputs = program.step(t, carry)
        logs = {f"the log {name!r}": x for name, x in snapshot.logs.items()}
        stepped = _judge(snapshot.state | logs, names + log_names, outputs, carry)
        if stepped.differences:
            yield _Outcome(*stepped)
            return
        before = carry
        carry = in_the_engine(snapshot.state, outputs.values)
        outputs, cause = program.measure(t, carry)
        measured = _judge(snapshot.metrics, list(traced.columns), outputs)
        moved = {
            name
            for name, old, new in zip(names, before, carry, strict=True)
            if name and _numerics.is_float(new) and not np.array_equal(old, new)
        }
        is_chaotic = bool(moved) and moved <= set(stepped.uncompared)
        uncompared = stepped.uncompared + measured.uncompared
        yield _Outcome(measured.differences, uncompared, is_chaotic, cause)


@contextlib.contextmanager
def _without_rounded_products() -> Iterator[None]:
    """Makes a GPU or a TPU multiply float32 matrices in float32, as a CPU does."""
    if _engine.target_of().traits.rounds_products:
        with jax.default_matmul_precision("highest"):
            yield
    else:
        yield


@_engine.keeping_interrupts()
@_without_rounded_products()
def audit(
    problem: Problem | Loop,
    optimizer: Optimizer,
    oracle: Oracle,
    *,
    steps: int,
    run: int = 0,
    seed: int = 0,
    metrics: Metrics = None,
    runs: int = 1000,
) -> Audit:
    """Checks that one run of `simulate` agrees with a plain Python training loop.

    The Python loop calls your functions as they are, with no `jit` added, on the keys
    and batches of that run. So the audit finds a step that is not pure or that behaves
    differently under `jit`, and it would also find a bug in this library.

    After each step, the audit compares the states, the logs and the metrics with those
    of the compiled program that `simulate` uses. That program starts each step from the
    Python loop's state, so rounding errors do not accumulate, and even a chaotic run
    can be compared to its end. To tell a real difference from rounding, the audit
    repeats the step with rounding errors injected. A difference counts only if it is
    several times as large as the differences among these repeats. On a GPU or a TPU,
    both sides multiply matrices at the highest precision.

    Args:
        problem: A `Problem` to minimize, or a `Loop` with your own training step.
        optimizer: An Optax transformation. A `Loop` may also take a dict or a tuple of
            them, or None.
        oracle: The source of randomness in the gradients, such as
            `oracles.minibatch(8)` or `oracles.gaussian(1.0)`. A `Loop` takes only
            `minibatch`, `epochs` or `exact`.
        steps: The number of steps to compare. Take enough to reach every branch of your
            training step.
        run: The number of the run to check, counted from 0.
        seed: The seed of the simulation, an integer >= 0.
        metrics: The metrics to compare, in the forms and with the default of
            `simulate`, such as "final_loss" or a function of the parameters. Each is
            evaluated after every step. For a `steps_to` metric, the function that it
            watches is compared.
        runs: The number of runs to compile the program for. Only one run is compared,
            but the program depends on this number.

    Returns:
        An `Audit`, whose `agrees` says whether the two agree, and whose `step` is the
        first step at which they differ.

    Raises:
        ValueError: If an argument is invalid.

    Examples:
        >>> import jax.numpy as jnp, optax_adasgd as oa
        >>> def step(state, optimizer, batch, key):
        ...     w, t = state
        ...     return w + 2**-t, t + 1  # Under jit, t is an int32 array.
        >>> loop = oa.Loop(lambda *_: (jnp.zeros(()), 0), step, loss=lambda s, _: s[0])
        >>> report = oa.audit(loop, None, oa.oracles.exact(), steps=10)
        >>> report.agrees, report.step
        (False, 2)
    """
    steps = _validate.whole("steps", steps, most=_engine.MOST_STEPS)
    run = _validate.whole("run", run, least=0, most=2**32 - 1)
    seed = _validate.whole("seed", seed, least=0)
    runs = _validate.whole("runs", runs)
    resolved = without_steps_to(_arguments.checked_metrics(problem, oracle, metrics))
    _arguments.check_optimizer("optimizer", optimizer, problem)
    make_run = maker(problem, oracle, resolved)
    traced = _engine.trace_run(make_run, optimizer, may_be_impure=True)
    with own_settings():
        (executable,) = _engine.fit(traced, runs, tasks=1)
        program = _engine.SingleSteps(traced, executable, seed, run)
    job = problem, optimizer, oracle, resolved
    snapshots = python_loop(*job, seed=seed, run=run, steps=steps)
    names = names_in(traced.carry, resolved)
    comparisons = _comparisons(traced, names, snapshots, program)
    uncompared: dict[str, int] = {}
    reached = 0
    ended_by = None
    with jax.transfer_guard("allow"):
        for t, outcome in enumerate(comparisons):
            differences = tuple(outcome.differences)
            if differences:
                return Audit(t, differences, t, None, uncompared, run, seed)
            for name in outcome.uncompared:
                uncompared.setdefault(name, t)
            if outcome.is_chaotic:
                ended_by = "later steps are chaotic, or too small for their dtype"
            else:
                reached = t
                ended_by = None
            if outcome.diverged_by is not None:
                ended_by = f"the run diverges at step {t:,}, in {outcome.diverged_by}"
                break
    return Audit(None, (), reached, ended_by, uncompared, run, seed)
