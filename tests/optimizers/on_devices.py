"""Tests that need two devices. `test_sharded_gradients` runs them in a new process."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from jax.sharding import AxisType, NamedSharding, PartitionSpec as P

import optax_adasgd as oa

GRADS = {"split": np.float32([3, 4, 30, 40]), "whole": np.float32([10])}
SPECS = {"split": P("i"), "whole": P()}


def place(axis_type):
    mesh = jax.make_mesh((2,), ("i",), axis_types=(axis_type,))
    shardings = {name: NamedSharding(mesh, spec) for name, spec in SPECS.items()}
    return mesh, jax.device_put(GRADS, shardings)


def test_shard_map_sums_sharded_leaves_and_counts_replicated_ones_once():
    mesh, grads = place(AxisType.Auto)

    def mapped(gamma, check_vma):
        def step(g):
            optimizer = oa.adasgd(1.0, gamma, axis_name="i")
            return optimizer.update(g, optimizer.init(g))

        specs = {"in_specs": (SPECS,), "out_specs": (SPECS, P())}
        return jax.jit(jax.shard_map(step, mesh=mesh, check_vma=check_vma, **specs))(
            grads
        )

    updates, state = mapped(1.0, True)
    assert state.accumulated_norm**2 == pytest.approx(2626)
    np.testing.assert_allclose(updates["split"], -GRADS["split"] / 2626**0.5, rtol=1e-6)
    assert mapped(1e-30, True)[1].accumulated_norm ** 2 == pytest.approx(2625)
    with pytest.raises(ValueError, match="check_vma=True"):
        mapped(1.0, False)


def test_relative_gamma_takes_the_norm_of_all_shards():
    mesh, grads = place(AxisType.Auto)
    optimizer = oa.adasgd(1.0, relative_gamma=2.0, momentum=0.5, axis_name="i")

    def step(g):
        return optimizer.update(g, optimizer.init(g))[0]

    mapped = jax.shard_map(step, mesh=mesh, in_specs=(SPECS,), out_specs=SPECS)
    wanted = -0.5 * GRADS["split"] / (5 * 2625) ** 0.5
    np.testing.assert_allclose(jax.jit(mapped)(grads)["split"], wanted, rtol=1e-6)


@pytest.mark.parametrize("mode", ["Auto", "Explicit", "shard_map"])
def test_large_bfloat16_leaves_can_be_sharded(mode):
    mesh, _ = place(AxisType.Explicit if mode == "Explicit" else AxisType.Auto)
    g = jax.device_put(jnp.ones((256, 256), jnp.bfloat16), NamedSharding(mesh, P("i")))
    optimizer = oa.adasgd(1.0, axis_name="i" if mode == "shard_map" else None)

    def norm(g):
        return optimizer.update(g, optimizer.init(g))[1].accumulated_norm

    if mode == "shard_map":
        norm = jax.shard_map(norm, mesh=mesh, in_specs=P("i"), out_specs=P())
    with jax.set_mesh(mesh):
        assert jax.jit(norm)(g) == 256


@pytest.mark.parametrize("axis_type", [AxisType.Auto, AxisType.Explicit])
def test_jit_over_sharded_arrays_is_as_on_one_device(either, axis_type):
    optimizer = optax.chain(either(1.0, 1.0), oa.average_iterates())
    step = jax.jit(lambda g: optimizer.update(g, optimizer.init(g), g))
    wanted = step(jax.tree.map(jnp.asarray, GRADS))
    mesh, grads = place(axis_type)
    with jax.set_mesh(mesh):
        got = step(grads)
    assert got[0]["split"].sharding.spec == P("i")
    for a, b in zip(jax.tree.leaves(got), jax.tree.leaves(wanted), strict=True):
        np.testing.assert_allclose(a, b, rtol=1e-6)
