"""A job made of things that a notebook changes between calls."""

import jax.numpy as jnp
import numpy as np
import optax

import optax_adasgd as oa


class Notebook:
    def __init__(self):
        self.l2, self.learning_rate, self.power = 0.1, 0.1, 1
        self.targets = np.linspace(1.0, 2.0, 4)
        self.problem = oa.Problem(self.loss, np.zeros(4))
        self.optimizer = optax.sgd(lambda count: self.learning_rate)
        self.oracle = oa.oracles.signs(1.0)

    def loss(self, w):
        return jnp.mean((w - self.targets) ** 2) + self.l2 * w @ w

    def size(self, w):
        return jnp.sum(jnp.abs(w) ** self.power)

    def edit(self, name, value):
        if isinstance(name, int):
            self.targets[name] = value
        else:
            setattr(self, name, value)

    def state(self):
        return self.l2, self.learning_rate, self.power, *self.targets

    def run(self, runs, checkpoint=None):
        metrics = ["final_loss", self.size]
        job = self.problem, self.optimizer, self.oracle
        options = {"steps": 5, "metrics": metrics, "checkpoint": checkpoint}
        return oa.simulate(*job, runs=runs, **options)


def run_after(edits, runs):
    notebook = Notebook()
    for edit in edits:
        notebook.edit(*edit)
    return notebook.run(runs)
