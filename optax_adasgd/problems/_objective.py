"""A problem as an optimizer and an oracle see it: a function of the trained leaves."""

import dataclasses
from typing import Any

import jax

from optax_adasgd._numerics import PyTree
from optax_adasgd.problems import _inspect, _trainable
from optax_adasgd.problems._problem import Problem, rows_of, view_of


def trained_part(problem: Problem, model: PyTree) -> PyTree:
    """`model` with None in place of each leaf that is not trained."""
    return _trainable.select(_trainable.mask(problem.trainable, model), model)


def trains_apart(problem: Problem) -> bool:
    """Whether a step minimizes another function than the problem's loss."""
    rows = rows_of(problem)
    return rows is not None and rows.train is not None


class Objective:
    """What one step minimizes, with the other leaves of the model held as they are.

    Args:
        problem: The problem.
        model: The whole model.
        indices: The rows of the step's batch; None for all of them.
        key: The step's key for `train`, if the problem has one.

    Attributes:
        params: The trained part of `model`.
    """

    def __init__(
        self,
        problem: Problem,
        model: PyTree,
        indices: jax.Array | None = None,
        key: jax.Array | None = None,
    ) -> None:
        self._problem = problem
        self._model = model
        self._indices = indices
        self._key = key
        self._flags = _trainable.mask(problem.trainable, model)
        self.params = self.part_of(model)

    def part_of(self, model: PyTree) -> PyTree:
        """The trained part of another tree like the model."""
        return _trainable.select(self._flags, model)

    def whole(self, params: PyTree, rest: PyTree | None = None) -> PyTree:
        """The model with these trained leaves, and the others of `rest` if given."""
        model = self._model if rest is None else rest
        return _trainable.combine(self._flags, params, model)

    def true_loss(self, params: PyTree) -> jax.Array:
        """The problem's loss, on all rows."""
        return self._problem.loss(self.whole(params))

    def value_and_model(self, params: PyTree) -> tuple[jax.Array, PyTree | None]:
        """The step's loss, and the model that `train` leaves, if there is one."""
        rows = rows_of(self._problem)
        model = self.whole(params)
        if rows is not None and rows.train is not None:
            # One key serves all evaluations of a step, which is no reuse by mistake.
            key = jax.random.clone(self._key)
            result = rows.train(model, rows.batch(self._indices), key)
            return _inspect.checked_pair(result, self._model)
        if rows is not None and self._indices is not None:
            return rows.batch_loss(model, self._indices), None
        return self.true_loss(params), None

    def value(self, params: PyTree) -> jax.Array:
        """The step's loss."""
        return self.value_and_model(params)[0]

    def as_problem(self) -> Problem:
        """The problem over the trained leaves, for an oracle."""
        problem = self._problem
        rows = rows_of(self._problem)
        if all(self._flags) and not trains_apart(problem):
            return problem
        loss: Any = self.value
        if rows is not None and rows.train is None:
            of_model = rows.loss
            loss = dataclasses.replace(
                rows,
                loss=lambda params, batch: of_model(self.whole(params), batch),
            )
        changes = {"loss": loss, "trainable": None}
        if problem.minimizer is not None:
            changes["minimizer"] = self.part_of(problem.minimizer)
        return view_of(problem, **changes)
