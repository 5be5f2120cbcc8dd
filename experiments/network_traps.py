"""What a bad first batch, and a start from a trained model, do to AdaSGD's accuracy."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
from flax import linen
from sklearn import datasets, model_selection

import optax_adasgd as oa

IMAGES, LABELS = datasets.load_digits(return_X_y=True)
X, X_TEST, Y, Y_TEST = model_selection.train_test_split(
    IMAGES / 16, LABELS, random_state=0
)
NETWORK = linen.Sequential([linen.Dense(16), linen.relu, linen.Dense(10)])


def loss(params, x, y):
    logits = NETWORK.apply(params, x)
    return optax.softmax_cross_entropy_with_integer_labels(logits, y).mean()


def accuracy(state):
    return (NETWORK.apply(state[0], X_TEST).argmax(-1) == Y_TEST).mean()


def median_accuracies(start, optimizer, steps, first_scale=1.0, runs=50):
    """The held-out accuracy of the median run after each of these steps."""

    def init(key, optimizer):
        params = start(key)
        return params, optimizer.init(params), jnp.float32(first_scale)

    def step(state, optimizer, batch, key):
        params, opt_state, scale = state
        grads = jax.grad(loss)(params, scale * batch[0], batch[1])
        updates, opt_state = optimizer.update(grads, opt_state, params)
        return optax.apply_updates(params, updates), opt_state, jnp.float32(1)

    job = oa.Loop(init, step, (X, Y)), optimizer, oa.oracles.epochs(16)
    size = {"runs": runs, "steps": steps[-1], "record_at": steps}
    results = oa.simulate(*job, **size, metrics=oa.higher_is_better(accuracy))
    return np.median(results["accuracy"], axis=0)


def random_start(key):
    return NETWORK.init(key, X[:1])


def trained_model():
    optimizer, params = optax.adam(0.01), random_start(jax.random.key(0))

    def step(_, state):
        updates, opt_state = optimizer.update(jax.grad(loss)(state[0], X, Y), state[1])
        return optax.apply_updates(state[0], updates), opt_state

    return jax.lax.fori_loop(0, 300, step, (params, optimizer.init(params)))[0]


def adasgd(learning_rate):
    return oa.adasgd(learning_rate, relative_gamma=10, momentum=0.9)


def clipped(learning_rate):
    return optax.chain(optax.clip_by_global_norm(10.0), adasgd(learning_rate))


def main():
    print("| Accuracy after 300 steps | Clean | First batch times 255 |")
    optimizers = {"AdaSGD": adasgd(8), "clipped": clipped(8), "Adam": optax.adam(0.016)}
    for name, optimizer in optimizers.items():
        clean, bad = (
            median_accuracies(random_start, optimizer, [300], scale)[0]
            for scale in (1, 255)
        )
        print(f"| {name} | {clean:.1%} | {bad:.1%} |")

    model = trained_model()
    print(f"| From a model at {accuracy([model]):.1%} | Lowest in 100 steps |")
    for rate in (8, 1):
        curve = median_accuracies(lambda _: model, clipped(rate), range(1, 101))
        print(f"| learning rate {rate} | {curve.min():.1%} |")


if __name__ == "__main__":
    main()
