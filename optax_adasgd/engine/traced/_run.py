"""All that the engine knows of a run. JAX traces its methods."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple, Protocol, runtime_checkable

import jax
import numpy as np
from numpy.typing import NDArray

from optax_adasgd._numerics import PyTree


class Step(NamedTuple):
    """Step t of one run, as a metric sees it. What no metric reads is not computed.

    A `Loop` shows its states as `params` and `next_params`, and its loss if it has one.
    All else but `t` is None. With `has_aux=True`, the record has one more field,
    `logs`: the dict that the step returned.

    Attributes:
        t: The step's number, from 1.
        params: w_t, the whole model.
        loss: f(w_t), on all of the problem's data.
        gradient: The true gradient at w_t. Leaves that are not trained are None, here
            and in all that the optimizer sees.
        stochastic_gradient: g_t, the oracle's answer.
        opt_state: The optimizer's state before the update.
        next_params: w_{t+1}.
        next_opt_state: The optimizer's state after the update.
    """

    t: jax.Array
    params: PyTree
    loss: jax.Array
    gradient: PyTree
    stochastic_gradient: PyTree
    opt_state: PyTree
    next_params: PyTree
    next_opt_state: PyTree


class StepWithLogs(NamedTuple):
    """A `Step` of a loop with `has_aux=True`.

    It is a type of its own because programs may unpack a `Step` into eight values.
    """

    t: jax.Array
    params: PyTree
    loss: jax.Array
    gradient: PyTree
    stochastic_gradient: PyTree
    opt_state: PyTree
    next_params: PyTree
    next_opt_state: PyTree
    logs: dict[str, jax.Array]


@runtime_checkable
class Metric(Protocol):
    """A quantity accumulated along a run. Any object with these three methods is one.

    The methods describe one run, and JAX traces them. For a quantity of the last
    iterate alone, a plain function of the parameters is enough.
    """

    def init(self, problem: Any, params: PyTree) -> PyTree:
        """Returns the metric's state at w_1."""

    def update(self, state: PyTree, problem: Any, step: Step) -> PyTree:
        """Returns the state after one more step."""

    def value(
        self, state: PyTree, problem: Any, params: PyTree, steps: jax.Array
    ) -> jax.Array | Mapping[str, jax.Array]:
        """Returns the value at the horizon T = `steps`, where `params` is w_{T+1}.

        A dict of scalars gives several results, named "<metric>/<key>".
        """


class Shared(NamedTuple):
    """What all runs have in common, and can change without a new compilation."""

    words: jax.Array | NDArray[np.uint32]


class Carry(NamedTuple):
    """All that a run remembers: its model, what else steps need, and its metrics."""

    model: PyTree
    rest: PyTree
    metrics: list[PyTree]


class Kind(NamedTuple):
    """How to read one of a run's values.

    Attributes:
        is_higher_better: If so, the worst value is -inf, and not inf.
        outlasts_divergence: Whether a finite value holds for a run that diverged.
    """

    is_higher_better: bool
    outlasts_divergence: bool


class Reading(NamedTuple):
    """A run at one horizon.

    Attributes:
        values: Its metrics, by name.
        failures: For each leaf or metric that can mark it as diverged, whether it does.
        kinds: How to read each of the values.
    """

    values: dict[str, jax.Array]
    failures: dict[str, jax.Array]
    kinds: list[Kind]


class Run(Protocol):
    """How one run starts, draws, steps and is measured, as pure functions."""

    @property
    def transformation(self) -> Any:
        """Its optimizer, whose scalars become arguments of the program."""

    @property
    def only_calls_it(self) -> bool:
        """Whether it is known to call `init` and `update` plainly, and do no more."""

    def using(self, stand_in: Any) -> "Run":
        """The same run, which calls this in place of its `transformation`."""

    def identity_like(self) -> PyTree:
        """The shapes and dtypes of what tells runs apart, such as a run's number."""

    def start(self, shared: Shared, run: Any) -> Carry:
        """The carry at w_1."""

    def moving_part(self, model: PyTree) -> PyTree:
        """The leaves of the model that steps work on."""

    def draw(self, shared: Shared, run: Any, t: jax.Array, shapes: PyTree) -> PyTree:
        """The randomness of step t, for a moving part of these shapes."""

    def step(
        self, shared: Shared, t: jax.Array, carry: Carry, draw: Any
    ) -> tuple[Carry, dict[str, jax.Array]]:
        """The carry after step t, and the logs that the engine is to average."""

    def transition(
        self, t: jax.Array, carry: Carry, draw: Any, *, with_truth: bool
    ) -> tuple[Carry, Step | StepWithLogs]:
        """The same but for the metrics, and what happened.

        Without `with_truth`, the loss and the gradient on all rows may be None.
        """

    def measure(
        self,
        t: jax.Array,
        carry: Carry,
        logs: Mapping[str, jax.Array],
        is_read: Sequence[bool],
    ) -> Reading:
        """The metrics at the horizon t.

        Args:
            t: The horizon.
            carry: The carry after step t.
            logs: The mean of each log over the steps since the horizon before.
            is_read: For each leaf of the model, whether a step computes anything from
                it for the next model.
        """

    def describe(self, shapes: PyTree) -> dict[str, Any]:
        """What a results file records, for a moving part of these shapes."""
