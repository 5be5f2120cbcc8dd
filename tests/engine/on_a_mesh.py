"""Jobs under JAX's settings for several devices. Run it with two."""

import sys

import jax
import jax.numpy as jnp
import numpy as np
import optax
from flax import nnx
from jax.sharding import AxisType, NamedSharding, PartitionSpec

import optax_adasgd as oa
from optax_adasgd._engine import Traced

JOB = optax.sgd(0.1), oa.oracles.exact()


def final_loss(problem, runs=2):
    return oa.simulate(problem, *JOB, runs=runs, steps=3)["final_loss"]


def regression(x, y):
    picked = np.array([0, 2, 2])
    return oa.Problem(
        lambda w: jnp.mean((x @ w - y) ** 2) + w[picked].sum(), np.ones(3)
    )


def linear(kernel_init):
    return oa.Problem.from_nnx(
        lambda rngs: nnx.Linear(3, 2, kernel_init=kernel_init, rngs=rngs),
        lambda model, batch: jnp.mean(model(batch) ** 2),
        X,
    )


X, Y = np.cos(np.arange(12, dtype=np.float32)).reshape(4, 3), np.arange(4.0)
INIT = nnx.initializers.lecun_normal()


def main():
    wanted = final_loss(regression(X, Y)), final_loss(linear(INIT))
    for kind in (AxisType.Explicit, AxisType.Auto):
        mesh = jax.make_mesh((2,), ("x",), axis_types=(kind,))
        sharded = jax.device_put((X, Y), NamedSharding(mesh, PartitionSpec("x")))
        with jax.set_mesh(mesh):
            split = nnx.with_partitioning(INIT, (None, "x"))
            got = final_loss(regression(*sharded)), final_loss(linear(split))
        np.testing.assert_allclose(got, wanted, rtol=1e-5)
        outside = oa.Problem(lambda w, y=sharded[1]: jnp.sum(y * w), 1.0)
        np.testing.assert_allclose(final_loss(outside)[0, 0], 6 * (1 - 0.6), rtol=1e-6)

    used, inputs_on = set(), Traced.inputs_on
    Traced.inputs_on = lambda *args: used.add(args[1]) or inputs_on(*args)
    with jax.default_device(jax.devices()[1]):
        final_loss(regression(X, Y), runs=5000)
    assert used == {jax.devices()[1]}
    final_loss(regression(X, Y), runs=5000)
    assert len(used) == 2
    sys.stdout.write("done\n")


if __name__ == "__main__":
    main()
