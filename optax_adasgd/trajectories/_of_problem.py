"""A problem with an optimizer and an oracle, as a run."""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp

from optax_adasgd import _numerics, oracles, problems
from optax_adasgd._numerics import PyTree
from optax_adasgd.engine import Carry, Step
from optax_adasgd.graph import user_code
from optax_adasgd.trajectories import _optimizer
from optax_adasgd.trajectories._metrics import BuiltIn
from optax_adasgd.trajectories._trajectory import Draw, Trajectory


class OfProblem(Trajectory):
    """The model is the problem's, and the rest is the optimizer's state."""

    @property
    def transformation(self) -> Any:
        return _optimizer.offering(self.optimizer)

    @property
    def only_calls_it(self) -> bool:
        return True

    @property
    def takes_a_key(self) -> bool:
        return problems.trains_apart(self.problem)

    def _adapted(self, stand_in: Any) -> Any:
        return problems.library_of(self.problem).adapt(stand_in or self.transformation)

    def first_model(self, key: jax.Array) -> PyTree:
        return problems.start_of(self.problem, key)

    def first_rest(self, model: PyTree, key: jax.Array) -> PyTree:
        optimizer, on_trial = self._adapted(self.stand_in), self._adapted(None)
        with user_code("optimizer.init"):
            return _optimizer.init(optimizer, on_trial, self.moving_part(model), key)

    def moving_part(self, model: PyTree) -> PyTree:
        return problems.trained_part(self.problem, model)

    def failures(
        self, carry: Carry, is_read: Sequence[bool] | None
    ) -> dict[str, jax.Array]:
        # No update makes an inf or a NaN finite again, so a look now misses nothing.
        leaves = jax.tree.leaves_with_path(self.moving_part(carry.model))
        return {
            f"params{jax.tree_util.keystr(path)}": ~jnp.isfinite(leaf).all()
            for path, leaf in leaves
        }

    def can_diverge_by(self, metric: Any) -> bool:
        return isinstance(metric, BuiltIn)

    def present(self, model: PyTree) -> PyTree:
        return problems.library_of(self.problem).present(model)

    def facts(self, shapes: PyTree) -> dict[str, Any]:
        return problems.describe(self.problem, shapes)

    def _answer(
        self,
        objective: problems.Objective,
        draw: Draw,
        params: PyTree,
        gradient: PyTree,
    ) -> PyTree:
        """The oracle's answer, given the gradient of the step's objective."""
        if isinstance(self.oracle, oracles.Batches):
            return gradient
        own = _numerics.copy((params, gradient))
        with user_code("oracle.apply"):
            noisy = self.oracle.apply(draw.noise, objective.as_problem(), *own)
        if not _numerics.same_shapes(noisy, params):
            raise ValueError(
                "oracle must return a gradient shaped like "
                f"{_numerics.shapes(params)}, got {_numerics.shapes(noisy)}."
            )
        return noisy

    def transition(
        self, t: jax.Array, carry: Carry, draw: Draw, *, with_truth: bool
    ) -> tuple[Carry, Step]:
        indices = draw.noise if isinstance(self.oracle, oracles.Batches) else None
        objective = problems.Objective(self.problem, carry.model, indices, draw.key)
        params = objective.params
        differentiate = jax.value_and_grad(objective.value_and_model, has_aux=True)
        with user_code("train" if self.takes_a_key else "loss"):
            (value, changed), gradient = differentiate(params)
        noisy = self._answer(objective, draw, params, gradient)

        def answer_at(point: PyTree) -> PyTree:
            return self._answer(
                objective, draw, point, jax.grad(objective.value)(point)
            )

        # A layer such as NNX's WeightNorm changes its parameters as it runs.
        current = params if changed is None else objective.part_of(changed)
        extra = _optimizer.extra_arguments(value, noisy, objective.value, answer_at)
        with user_code("optimizer.update"):
            next_params, next_state = _optimizer.update(
                self._adapted(self.stand_in), noisy, carry.rest, current, extra
            )
        truth: Any = value, gradient
        if indices is not None or changed is not None:
            true_pair = jax.value_and_grad(objective.true_loss)
            truth = true_pair(params) if with_truth else (None, None)
        step = Step(
            t=t,
            params=carry.model,
            loss=truth[0],
            gradient=truth[1],
            stochastic_gradient=noisy,
            opt_state=carry.rest,
            next_params=objective.whole(next_params, changed),
            next_opt_state=next_state,
        )
        return Carry(step.next_params, next_state, carry.metrics), step
