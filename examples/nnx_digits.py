"""Trains a Flax NNX network on scikit-learn's digits with AdaSGD.

It shows a chain with clipping and weight decay, bfloat16, a log of the step size, and
the averaged iterate.
"""

import jax.numpy as jnp
import numpy as np
import optax
from flax import nnx
from sklearn import datasets, model_selection

import optax_adasgd as oa


def loss(model, images, labels):
    logits = model(images).astype(jnp.float32)
    return optax.softmax_cross_entropy_with_integer_labels(logits, labels).mean()


@nnx.jit
def train_step(model, optimizer, images, labels):
    optimizer.update(model, nnx.grad(loss)(model, images, labels))


def main(steps=2000):
    images, labels = datasets.load_digits(return_X_y=True)
    x, x_test, y, y_test = model_selection.train_test_split(
        images / 16, labels, random_state=0, stratify=labels
    )
    rngs = nnx.Rngs(0)
    bfloat16 = {"dtype": jnp.bfloat16, "param_dtype": jnp.bfloat16, "rngs": rngs}
    model = nnx.Sequential(
        nnx.Linear(64, 128, **bfloat16), nnx.relu, nnx.Linear(128, 10, **bfloat16)
    )
    transformation = optax.chain(
        optax.clip_by_global_norm(5.0),
        optax.add_decayed_weights(1e-4),
        oa.adasgd(learning_rate=4.0, relative_gamma=10),
        oa.average_iterates(),
    )
    optimizer = nnx.Optimizer(model, transformation, wrt=nnx.Param)

    generator = np.random.default_rng(0)
    for step in range(1, steps + 1):
        batch = generator.integers(len(x), size=64)
        train_step(model, optimizer, x[batch], y[batch])
        if step % 500 == 0:
            print(f"step {step}: step size {oa.get_state(optimizer).step_size:.4f}")

    averaged = nnx.clone(model)
    nnx.update(averaged, oa.averaged_params(optimizer))
    accuracies = {}
    for name, network in (("last", model), ("averaged", averaged)):
        accuracies[name] = float(np.mean(network(x_test).argmax(-1) == y_test))
        print(f"held-out accuracy of the {name} iterate: {accuracies[name]:.1%}")
    return accuracies


if __name__ == "__main__":
    main()
