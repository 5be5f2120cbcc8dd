"""Ordinary training scripts, for the tests and the benchmarks.

Each module is written in the idiom of its own library, with its own jitted functions
and logs, and imports nothing of optax_adasgd. It has `init(key, optimizer)`,
`step(state, optimizer, batch, key)`, `make_optimizer(learning_rate)` and
`LEARNING_RATE`. One that trains on data also has `DATA`, `BATCH_SIZE` and `evaluate`.
"""

import importlib
from typing import Any, NamedTuple

import optax_adasgd as oa

NAMES = (
    "ppo",
    "diffusion",
    "neural_ode",
    "language_model",
    "meta_learning",
    "mixed_precision",
    "adapters",
    "early_stopping",
    "shampoo",
    "physics",
    "lstm",
    "gpt",
    "patches",
)


class Workload(NamedTuple):
    """A script's module, and the loop and the oracle that the engine takes for it."""

    script: Any
    loop: oa.Loop
    oracle: Any

    def job(self):
        """The first three arguments of `simulate`."""
        optimizer = self.script.make_optimizer(self.script.LEARNING_RATE)
        return self.loop, optimizer, self.oracle


def of_script(script, name):
    data, loss = getattr(script, "DATA", None), getattr(script, "evaluate", None)
    loop = oa.Loop(script.init, script.step, data, loss=loss, has_aux=True, name=name)
    if data is None:
        return Workload(script, loop, oa.oracles.exact())
    return Workload(script, loop, oa.oracles.minibatch(script.BATCH_SIZE))


def load(name):
    return of_script(importlib.import_module(f"{__name__}.{name}"), name)
