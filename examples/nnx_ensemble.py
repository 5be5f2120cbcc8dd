"""Trains 400 copies of a network with BatchNorm and dropout, and replays the worst."""

import optax
from flax import nnx
from sklearn import datasets, model_selection

import optax_adasgd as oa


class Network(nnx.Module):
    def __init__(self, rngs):
        self.conv = nnx.Conv(1, 8, (3, 3), rngs=rngs)
        self.norm = nnx.BatchNorm(8, momentum=0.9, rngs=rngs)
        self.dropout = nnx.Dropout(0.2, rngs=rngs)
        self.linear = nnx.Linear(8 * 8 * 8, 10, rngs=rngs)

    def __call__(self, images):
        features = nnx.relu(self.norm(self.conv(images)))
        return self.linear(self.dropout(features.reshape(len(images), -1)))


def loss(model, batch):
    logits = model(batch[0])
    return optax.softmax_cross_entropy_with_integer_labels(logits, batch[1]).mean()


def main(runs=400, epochs=5):
    digits = datasets.load_digits()
    x, x_test, y, y_test = model_selection.train_test_split(
        digits.images[..., None] / 16, digits.target, random_state=0
    )
    problem = oa.Problem.from_nnx(Network, loss, (x, y), name="digits")
    optimizer = oa.adasgd(8.0, relative_gamma=10, momentum=0.9)
    job, steps = (problem, optimizer, oa.oracles.epochs(32)), len(x) // 32 * epochs
    metrics = {"error": lambda model: (model(x_test).argmax(-1) != y_test).mean()}
    size = {"runs": runs, "steps": steps, "record_at": steps}
    results = oa.simulate(*job, **size, metrics=metrics)
    median, tail = (results.quantile("error", q).value[-1] for q in (0.5, 0.99))
    print(f"held-out error: median {median:.1%}, 99% quantile {tail:.1%}")

    worst = results["error"][:, -1].argmax()
    run = oa.replay(*job, run=worst, steps=steps, record_at=range(1, steps, 42))
    print(f"run {worst} is the worst; its loss before each epoch: {run.loss.round(3)}")
    return median, tail


if __name__ == "__main__":
    main()
