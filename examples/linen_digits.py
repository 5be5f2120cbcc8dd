"""Trains a Flax Linen network on scikit-learn's digits with AdaSGD.

It shows `TrainState`, batches split over all devices, and Orbax checkpoints: run it
again with the same folder and it resumes. To try several devices on a CPU, set
JAX_NUM_CPU_DEVICES=4.
"""

import argparse
from pathlib import Path

import jax
import numpy as np
import optax
import orbax.checkpoint as ocp
from flax import linen
from flax.training.train_state import TrainState
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from sklearn import datasets, model_selection

import optax_adasgd as oa

MODEL = linen.Sequential([linen.Dense(128), linen.relu, linen.Dense(10)])


def loss(params, images, labels):
    logits = MODEL.apply(params, images)
    return optax.softmax_cross_entropy_with_integer_labels(logits, labels).mean()


@jax.jit
def train_step(state, images, labels):
    # Under jit the gradient is that of the whole batch, so AdaSGD needs no axis_name.
    return state.apply_gradients(grads=jax.grad(loss)(state.params, images, labels))


def main(folder, steps=2000):
    images, labels = datasets.load_digits(return_X_y=True)
    x, x_test, y, y_test = model_selection.train_test_split(
        images / 16, labels, random_state=0, stratify=labels
    )
    mesh = Mesh(np.array(jax.devices()), "data")
    replicated = NamedSharding(mesh, PartitionSpec())
    by_row = NamedSharding(mesh, PartitionSpec("data"))

    params = MODEL.init(jax.random.key(0), x[:1])
    optimizer = oa.adasgd(learning_rate=8.0, relative_gamma=10, momentum=0.9)
    state = TrainState.create(apply_fn=MODEL.apply, params=params, tx=optimizer)
    state = jax.device_put(state, replicated)

    with ocp.CheckpointManager(Path(folder).resolve()) as manager:
        if (latest := manager.latest_step()) is not None:
            state = manager.restore(latest, args=ocp.args.StandardRestore(state))
            print(f"resumed from step {latest}")
        for step in range(int(state.step) + 1, steps + 1):
            # Seeded by the step, so that a resumed run sees the same batches.
            batch = np.random.default_rng(step).integers(len(x), size=32 * mesh.size)
            state = train_step(state, *jax.device_put((x[batch], y[batch]), by_row))
            jax.block_until_ready(state)  # A CPU's devices must not queue up steps.
            if step % 500 == 0:
                manager.save(step, args=ocp.args.StandardSave(state))
                print(f"step {step}: G_t {oa.get_state(state).accumulated_norm:.2f}")

    accuracy = float(np.mean(MODEL.apply(state.params, x_test).argmax(-1) == y_test))
    print(f"held-out accuracy on {mesh.size} devices: {accuracy:.1%}")
    return state, accuracy


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", help="where to keep the checkpoints")
    main(parser.parse_args().folder)
