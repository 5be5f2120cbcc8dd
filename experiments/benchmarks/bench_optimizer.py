"""One optimizer step beside Optax's own, and the time to import."""

import subprocess
import sys

import jax
import jax.numpy as jnp
import optax
from timing import is_quick, print_row, race

import optax_adasgd as oa


def bare_sum_of_squares():
    """SGD over the gradient's norm: the least that AdaSGD must do."""

    def update(grads, state, params):
        total = sum(jnp.sum(jnp.square(g.astype(jnp.float32))) for g in grads)
        return [
            (-1e-3 * jax.lax.rsqrt(total) * g).astype(g.dtype) for g in grads
        ], state

    return optax.GradientTransformation(optax.identity().init, update)


OPTIMIZERS = {
    "adasgd": oa.adasgd(1e-3),
    "sgd": optax.sgd(1e-3),
    "sum of squares": bare_sum_of_squares(),
    "adagrad": optax.adagrad(1e-3),
    "adam": optax.adam(1e-3),
    "dog": optax.contrib.dog(1e-3),
}
RIVALS = ("sgd", "sum of squares", "adam")


def stepper(optimizer, grads):
    """One jitted step with donated buffers, and the size of the state."""

    def step(params, state, grads):
        updates, state = optimizer.update(grads, state, params)
        return optax.apply_updates(params, updates), state

    step = jax.jit(step, donate_argnums=(0, 1))
    params = jax.tree.map(jnp.ones_like, grads)
    carry = jax.tree.map(jnp.copy, (params, optimizer.init(params)))

    def run(_):
        nonlocal carry
        carry = jax.block_until_ready(step(*carry, grads))

    return run, sum(leaf.nbytes for leaf in jax.tree.leaves(carry[1]))


def size(count):
    return f"{count / 1e6:.0f} MB" if count >= 1e6 else f"{count} B"


def importer(module):
    command = [sys.executable, "-c", f"import {module}"]
    return lambda _: subprocess.run(command, check=True)


def main(argv=None):
    quick = is_quick(__doc__, argv)
    layouts = [(2, 16)] if quick else [(32, 1024), (512, 256)]
    print_row("leaves", "dtype", *OPTIMIZERS, *(f"adasgd / {name}" for name in RIVALS))
    for count, side in layouts:
        for dtype in ("float32", "bfloat16"):
            keys = jax.random.split(jax.random.key(0), count)
            grads = [jax.random.normal(key, (side, side), dtype) for key in keys]
            made = {name: stepper(each, grads) for name, each in OPTIMIZERS.items()}
            contenders = {name: run for name, (run, _) in made.items()}
            seconds, _, _ = race(contenders, repeats=1 if quick else 15)
            print_row(
                f"{count} of {side} x {side}",
                dtype,
                *(f"{1e3 * seconds[n]:.0f} ms, {size(made[n][1])}" for n in OPTIMIZERS),
                *(f"{seconds['adasgd'] / seconds[n]:.2f}" for n in RIVALS),
            )
    if not quick:
        modules = {name: importer(name) for name in ("optax", "optax_adasgd")}
        seconds, _, _ = race(modules, repeats=11)
        ratio = seconds["optax_adasgd"] / seconds["optax"]
        print(f"import optax_adasgd takes {ratio:.2f} times import optax.")


if __name__ == "__main__":
    main()
