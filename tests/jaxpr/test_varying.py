"""A value that is called shared must be the same whatever the varying input is."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.experimental import io_callback

from optax_adasgd._jaxpr import trace, varying_outputs


def late_in_a_scan(own, common):
    """The varying value reaches the third leaf only in the third iteration."""
    start = own, common, common, common
    return lax.scan(lambda c, _: ((c[0], c[0], c[1], c[3] + 1), c[2]), start, length=4)


def late_in_a_condition(own, common):
    def body(c):
        return c[0], c[0], c[2] + 1

    return lax.while_loop(lambda c: c[2] < c[1], body, (own, common + 5, common))


def counted_loop(own, common):
    return lax.while_loop(
        lambda c: c[0] < 4, lambda c: (c[0] + 1, 2 * c[1]), (common, own)
    )


def through_a_reference(own, common):
    reference = jax.new_ref(common)
    reference[...] += own
    return reference[...], common


FUNCTIONS = {
    late_in_a_scan: [True, True, True, False, True],
    late_in_a_condition: [True, True, True],
    counted_loop: [False, True],
    through_a_reference: [True, False],
    lambda own, common: lax.cond(own > 2, lambda: common, lambda: -common): [True],
    lambda own, common: lax.cond(
        common > 0, lambda: (own, common), lambda: (common, -common)
    ): [True, False],
    lambda own, common: (jnp.where(own > 2, common, common), jnp.zeros_like(own)): [
        False,
        False,
    ],
    lambda own, common: jnp.where(own > 2, common, common + 1): [True],
}


@pytest.mark.parametrize(("function", "wanted"), FUNCTIONS.items())
def test_shared_outputs_are_found_and_do_not_move(function, wanted):
    one = jnp.float32(1)
    graph = trace(function, one, one)
    assert varying_outputs(graph, [True, False]) == wanted
    first, second = (jax.tree.leaves(function(x * one, one)) for x in (1, 3))
    moved = [not np.array_equal(a, b) for a, b in zip(first, second, strict=True)]
    assert all(flag for flag, has_moved in zip(wanted, moved, strict=True) if has_moved)


def test_a_callback_with_effects_varies_with_no_input():
    like = jax.ShapeDtypeStruct((), jnp.float32)
    graph = trace(lambda: io_callback(lambda: np.float32(0), like))
    assert varying_outputs(graph, []) == [True]
