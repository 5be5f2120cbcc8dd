"""Quantities that build up along a run: sums and maxima over the steps so far."""

import dataclasses
from collections.abc import Callable
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp

from optax_adasgd._numerics import Sum

_Term: TypeAlias = Callable[[Any], jax.Array]


@dataclasses.dataclass(frozen=True)
class Running:
    """The sum of a term over the steps, or the maximum of zero and the terms.

    In the body of a path's class it is an attribute, like a property.

    Attributes:
        term: A function of the path.
        needs: What the term assumes, as `Facts.lacks` names it.
        is_maximum: False for a sum.
        shape: That of a term.
    """

    term: _Term
    needs: tuple[str, ...]
    is_maximum: bool = False
    shape: tuple[int, ...] = ()

    @property
    def name(self) -> str:
        """The term's name."""
        return self.term.__name__

    def start(self) -> Any:
        """The state before the first step."""
        zero = jnp.zeros(self.shape)
        return zero if self.is_maximum else Sum.zeros_like(zero)

    def advance(self, state: Any, path: Any) -> Any:
        """The state after the path's step."""
        term = self.term(path)
        return jnp.maximum(state, term) if self.is_maximum else state.add(term)

    def of(self, path: Any) -> jax.Array:
        """The value up to and including the path's step."""
        state = path.after[self.name]
        value: jax.Array = state if self.is_maximum else state.total
        return value

    def __get__(self, path: Any, owner: type) -> Any:
        return self if path is None else self.of(path)


def summed(*needs: str) -> Callable[[_Term], Running]:
    """Turns a path's method into the sum of its values."""
    return lambda term: Running(term, needs)


def largest(*needs: str) -> Callable[[_Term], Running]:
    """Turns a path's method into the maximum of its values."""
    return lambda term: Running(term, needs, is_maximum=True)


def declared_in(*classes: type) -> list[Running]:
    """The running quantities of these classes, in the order of their source."""
    return [x for each in classes for x in vars(each).values() if type(x) is Running]
