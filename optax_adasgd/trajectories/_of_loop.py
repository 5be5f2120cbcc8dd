"""A user's loop with an optimizer and an oracle, as a run."""

import functools
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp

from optax_adasgd import _numerics, oracles, problems
from optax_adasgd._numerics import PyTree
from optax_adasgd.engine import Carry, Step, StepWithLogs
from optax_adasgd.graph import Use, input_uses, trace, user_code
from optax_adasgd.problems import Packed
from optax_adasgd.trajectories._metrics import is_loss_of_loop
from optax_adasgd.trajectories._trajectory import Draw, Trajectory


def _is_inexact(leaf: Any) -> bool:
    return bool(jnp.issubdtype(leaf.dtype, jnp.inexact))


class OfLoop(Trajectory):
    """The model is the loop's whole state. The rest is where that began finite."""

    @property
    def transformation(self) -> Any:
        return self.optimizer

    @property
    def only_calls_it(self) -> bool:
        # The step may differentiate through it, map it, or look at what it returns.
        return False

    @property
    def takes_a_key(self) -> bool:
        return True

    @property
    def _given(self) -> Any:
        return self.optimizer if self.stand_in is None else self.stand_in

    def _step(
        self, draw: Draw, model: Packed, state: PyTree
    ) -> tuple[PyTree, dict[str, jax.Array]]:
        """The user's step from `state`, which is `model` unpacked, and its logs."""
        rows = problems.rows_of(self.problem)
        indices = draw.noise if isinstance(self.oracle, oracles.Batches) else None
        batch = None if rows is None else _numerics.copy(rows.batch(indices))
        with user_code("step"):
            result = self.problem.step(state, self._given, batch, draw.key)
        return problems.state_and_logs(self.problem, model, result)

    def _any_step(self, model: Packed, state: PyTree) -> PyTree:
        """The state after a step that is traced only to learn what steps are like."""
        key, t = jax.random.key(0, impl="philox4x32"), jnp.int32(1)
        noise = oracles.draw_at(self.oracle, lambda _: key, t, self.problem, ())
        draw = Draw(noise, jax.random.key(0, impl="threefry2x32"))
        return self._step(draw, model, state)[0]

    def first_model(self, key: jax.Array) -> Packed:
        with user_code("init"):
            first = Packed.of(self.problem.init(key, self._given))
        first = first.with_moving_numbers(functools.partial(self._any_step, first))
        if not first.arrays:
            raise ValueError("init must return a state that holds an array.")
        return first

    def first_rest(self, model: PyTree, key: jax.Array) -> list[jax.Array]:
        if self.problem.diverged is not None:
            return []
        leaves, yes = jax.tree.leaves(model), jnp.array(True)
        return [jnp.isfinite(leaf) if _is_inexact(leaf) else yes for leaf in leaves]

    def moving_part(self, model: PyTree) -> PyTree:
        leaves = jax.tree.leaves(model)
        return list(filter(_is_inexact, leaves)) or leaves

    def _read_by_steps(self, model: Packed) -> list[bool]:
        def step(model: Packed) -> Packed:
            return model.after(functools.partial(self._any_step, model))

        graph = trace(step, model)
        uses = input_uses(graph, [Use.KEPT] * len(graph.outputs))
        return [use == Use.READ for use in uses[len(graph.constants) :]]

    def failures(
        self, carry: Carry, is_read: Sequence[bool] | None
    ) -> dict[str, jax.Array]:
        if self.problem.diverged is not None:
            with user_code("diverged"):
                verdict = problems.has_diverged(self.problem, carry.model.unpacked())
            return {"diverged(state)": verdict}
        if is_read is None:
            is_read = self._read_by_steps(carry.model)
        leaves = carry.model.named().items()
        return {
            name: (was_finite & ~jnp.isfinite(leaf)).any()
            for (name, leaf), was_finite, counts in zip(
                leaves, carry.rest, is_read, strict=True
            )
            if counts and _is_inexact(leaf)
        }

    def can_diverge_by(self, metric: Any) -> bool:
        return is_loss_of_loop(metric) and self.problem.diverged is None

    def present(self, model: Packed) -> PyTree:
        return model.unpacked()

    def facts(self, shapes: PyTree) -> dict[str, Any]:
        unknown = dict.fromkeys(("smoothness", "minimum", "source"))
        return {
            "name": self.problem.name,
            "kind": "loop",
            "dimension": sum(leaf.size for leaf in shapes),
            "convex": False,
            **unknown,
        }

    def transition(
        self, t: jax.Array, carry: Carry, draw: Draw, *, with_truth: bool
    ) -> tuple[Carry, Step | StepWithLogs]:
        logs: dict[str, jax.Array] = {}

        def take_step(state: PyTree) -> PyTree:
            state, new_logs = self._step(draw, carry.model, state)
            logs.update(new_logs)
            return state

        model = carry.model.after(take_step)
        loss: Any = None
        if with_truth and self.problem.loss is not None:
            loss = problems.whole_loss(self.problem, carry.model)
        step = Step(
            t=t,
            params=carry.model,
            loss=loss,
            gradient=None,
            stochastic_gradient=None,
            opt_state=None,
            next_params=model,
            next_opt_state=None,
        )
        shown = StepWithLogs(*step, logs) if self.problem.has_aux else step
        return carry._replace(model=model), shown
