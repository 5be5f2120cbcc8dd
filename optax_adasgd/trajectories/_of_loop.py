"""A user's loop with an optimizer and an oracle, as a run."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from optax_adasgd import _numerics, oracles, problems
from optax_adasgd._numerics import PyTree
from optax_adasgd.engine import Carry, Step
from optax_adasgd.problems import Packed
from optax_adasgd.trajectories import _finite
from optax_adasgd.trajectories._trajectory import Draw, Trajectory


class _Watch(NamedTuple):
    """What tells whether a run has diverged.

    Attributes:
        was_finite: For each array of the state, where it was finite at the start.
        is_fine: False once an array has failed that a later step may mend.
    """

    was_finite: list[jax.Array]
    is_fine: jax.Array

    def after(self, leaves: list[Any], skipped: list[bool]) -> "_Watch":
        is_fine = self.is_fine
        for leaf, was, skip in zip(leaves, self.was_finite, skipped, strict=True):
            if _is_inexact(leaf) and not skip:
                is_fine &= (jnp.isfinite(leaf) | ~was).all()
        return self._replace(is_fine=is_fine)


def _is_inexact(leaf: Any) -> bool:
    return bool(jnp.issubdtype(leaf.dtype, jnp.inexact))


class OfLoop(Trajectory):
    """The model is the loop's whole state, and the rest watches for divergence."""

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

    def _step(self, draw: Draw, state: PyTree) -> PyTree:
        rows = problems.rows_of(self.problem)
        indices = draw.noise if isinstance(self.oracle, oracles.Batches) else None
        batch = None if rows is None else _numerics.copy(rows.batch(indices))
        return self.problem.step(state, self._given, batch, draw.key)

    def first_model(self, key: jax.Array) -> Packed:
        def any_step(state: PyTree) -> PyTree:
            any_key, t = jax.random.key(0, impl="threefry2x32"), jnp.int32(1)
            noise = oracles.draw_at(self.oracle, lambda _: key, t, self.problem, ())
            return self._step(Draw(noise, any_key), state)

        first = Packed.of(self.problem.init(key, self._given))
        first = first.with_moving_numbers(any_step)
        if not first.arrays:
            raise ValueError("init must return a state that holds an array.")
        return first

    def first_rest(self, model: PyTree, key: jax.Array) -> _Watch:
        yes = jnp.array(True)
        leaves = jax.tree.leaves(model)
        return _Watch([jnp.isfinite(x) if _is_inexact(x) else yes for x in leaves], yes)

    def moving_part(self, model: PyTree) -> PyTree:
        leaves = jax.tree.leaves(model)
        return list(filter(_is_inexact, leaves)) or leaves

    def is_finite(self, carry: Carry) -> jax.Array:
        leaves = jax.tree.leaves(carry.model)
        is_fine: jax.Array = carry.rest.after(leaves, [False] * len(leaves)).is_fine
        return is_fine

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
    ) -> tuple[Carry, Step]:
        leaves, structure = jax.tree.flatten(carry.model)

        def on_leaves(leaves: list[Any]) -> list[Any]:
            packed = jax.tree.unflatten(structure, leaves)
            return jax.tree.leaves(packed.after(functools.partial(self._step, draw)))

        leaves, keeping = _finite.with_keeping(on_leaves, leaves)
        model, loss = jax.tree.unflatten(structure, leaves), None
        if with_truth and self.problem.loss is not None:
            loss = problems.whole_loss(self.problem, carry.model)
        unshown: Any = None
        step = Step(
            t=t,
            params=carry.model,
            loss=unshown if loss is None else loss,
            gradient=None,
            stochastic_gradient=None,
            opt_state=None,
            next_params=model,
            next_opt_state=None,
        )
        return Carry(model, carry.rest.after(leaves, keeping), carry.metrics), step
