"""Long jobs of every verb that takes a checkpoint. As a script, it runs one of them.

Usage: jobs.py <verb> <model> <steps> <checkpoint> [<address> <rank>]
It prints the share done about ten times a second, and at the end a hash of its results.
"""

import hashlib
import os
import signal
import sys
import time
import warnings

import jax
import numpy as np
import optax
from flax import nnx

import optax_adasgd as oa
from optax_adasgd._engine import _executable, _signals, _workers

VERBS = "simulate", "sweep", "tune", "compare", "rare_tail"
MODELS = "quadratic", "nnx"


def nnx_loop():
    """A network with dropout, a 16-bit layer and a log."""

    def init(key, optimizer):
        rngs = nnx.Rngs(key)
        first = nnx.Linear(3, 4, rngs=rngs), nnx.tanh, nnx.Dropout(0.1, rngs=rngs)
        last = nnx.Linear(4, 1, use_bias=False, param_dtype="bfloat16", rngs=rngs)
        model = nnx.Sequential(*first, last)
        return model, nnx.Optimizer(model, optimizer, wrt=nnx.Param)

    def step(state, optimizer, batch, key):
        def loss(model):
            return ((model(batch)[:, 0] - batch.sum(1)) ** 2).mean()

        value, grads = nnx.value_and_grad(loss)(state[0])
        state[1].update(state[0], grads)
        return state, {"loss": value}

    data = np.random.default_rng(0).normal(size=(32, 3)).astype(np.float32)
    return oa.Loop(init, step, data, has_aux=True)


def run(verb, model, steps, **options):
    """Returns a hash of all the numbers that the verb returns."""
    if model == "nnx":
        problem, oracle, metric = nnx_loop(), oa.oracles.minibatch(2), "loss"
    else:
        problem = oa.problems.quadratic([0.2, 1.0, 0.5], [1.0, -2.0, 0.5])
        oracle, metric = oa.oracles.gaussian(1.0), "mean_sq_grad_norm"
    rates, options = (
        {"learning_rate": [0.1, 0.3, 1.0, 3.0]},
        {"steps": steps, **options},
    )
    if verb == "rare_tail":
        effort = {
            "populations": 8,
            "population_size": 32,
            "plain_runs": 768,
            "moves": 2,
        }
        job = problem, oa.adasgd(1.0), oracle, metric
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", ".*(interval|populations)")
            tail = oa.rare_tail(*job, delta=0.01, **effort, **options)
        arrays = [tail._plain, *(x for climb in tail._climbs for x in climb[:2])]
    elif verb == "tune":
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "The best point")
            job = problem, oa.adasgd, oracle, rates, metric
            tuned = oa.tune(*job, runs=10, statistic="mean", **options)
        arrays = [tuned.scores.value, tuned.results[metric]]
    else:
        options |= {"runs": 6, "metrics": metric}
        if verb == "simulate":
            found = [oa.simulate(problem, oa.adasgd(1.0), oracle, **options)]
        elif verb == "sweep":
            found = oa.sweep(problem, oa.adasgd, oracle, rates, **options)
        else:
            both = {"adasgd": oa.adasgd(1.0), "adam": optax.adam(0.01)}
            compared = oa.compare(problem, both, oracle, **options)
            found = [compared[name] for name in compared]
        arrays = [results[metric] for results in found]
    assert all(np.isfinite(array).all() for array in arrays)
    return hashlib.sha256(b"".join(array.tobytes() for array in arrays)).hexdigest()


def pace(seconds):
    """Makes each step last so long, however fast the machine, and compiles quickly."""
    call = _executable.Executable._call

    def slow(executable, name, *args):
        time.sleep(seconds if name == "advance" else 0)
        return call(executable, name, *args)

    _executable.Executable._call, _executable.CALL_SECONDS = slow, 0
    jax.config.update("jax_disable_most_optimizations", True)


def main(verb, model, steps, checkpoint, address=None, rank=None):
    # A shell that starts the tests in the background has them ignore SIGINT.
    signal.signal(signal.SIGINT, signal.default_int_handler)
    if address is not None:
        timeouts = {"heartbeat_timeout_seconds": 10, "shutdown_timeout_seconds": 10}
        jax.distributed.initialize(address, 2, int(rank), **timeouts)
    if seconds := os.environ.get("SECONDS_BETWEEN_PAUSES"):
        _workers._SECONDS_BETWEEN_PAUSES, _workers._WORK_PER_PAUSE = float(seconds), 0

    if seconds := os.environ.get("SECONDS_PER_STEP"):
        pace(float(seconds))

    def progress(share):
        print("share", share, flush=True)

    options = {"checkpoint": checkpoint or None, "progress": progress}
    print("hash", run(verb, model, int(steps), **options), flush=True)
    if address is not None and sys.platform == "linux":  # JAX has its handler back.
        assert _signals._has_a_handler_in_c(signal.SIGTERM)


if __name__ == "__main__":
    main(*sys.argv[1:])
