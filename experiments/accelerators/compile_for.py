"""Compiles the engine's programs for an A100 or a TPU v5e that is not there.

It fails if one does not fit, if steps with enough runs use under a quarter of the
device, or if `remat` saves less than in plain JAX. For the GPU it also reads a compiled
program, for a loop that waits for the host and for products that lose precision.
"""

import argparse
import os
import sys
import time
from pathlib import Path

# Before JAX loads. The TPU's library would otherwise ask a cloud's metadata server.
os.environ.update(
    JAX_PLATFORMS="cpu",
    TPU_SKIP_MDS_QUERY="1",
    TPU_ACCELERATOR_TYPE="v5litepod-4",
    TPU_WORKER_HOSTNAMES="localhost",
)
sys.path.append(str(Path(__file__).parents[1] / "benchmarks"))

import jax
import jax.numpy as jnp
import networks
import numpy as np
import optax
from jax.experimental import topologies
from sklearn import datasets

import optax_adasgd as oa
from optax_adasgd import _engine
from optax_adasgd._engine.runs import maker, resolve_metrics
from optax_adasgd._engine.tails import _noise, as_function_of_noise
from optax_adasgd.montecarlo._dry_run import memory_of

ADASGD, ENOUGH, STEPS = oa.adasgd(1.0, 1.0), 10**9, 200
REFERENCE = oa.problems.quadratic(np.linspace(0.1, 1, 16), np.ones(16))


def a100():
    """The device, and the three quarters of its memory that JAX takes by default."""
    config = Path(__file__).with_name("a100.txtpb").read_text()
    found = topologies.get_topology_desc(
        "one", "cuda", target_config=config, topology="1x1x1"
    )
    return found.devices[0], 42_298_834_944 * 3 // 4


def tpu_v5e():
    return topologies.get_topology_desc("v5e:2x2", "tpu").devices[0], 16 * 10**9


def demo():
    x, y = datasets.load_breast_cancer(return_X_y=True)
    problem = oa.problems.logistic((x - x.mean(0)) / x.std(0), y, l2=0.01)
    return problem, oa.oracles.minibatch(8), None


ROWS = np.random.default_rng(0).normal(size=(2048, 16)).astype(np.float32)


def deep_start(key):
    """24 residual blocks of width 16."""
    return list(jax.random.normal(key, (24, 2, 16, 16)) / 16)


def deep_loss(layers, x, wrap):
    for pair in layers:
        x = wrap(lambda x, w: x + jnp.tanh(x @ w[0]) @ w[1])(x, pair)
    return jnp.mean(x**2)


def deep(wrap=lambda block: block):
    problem = oa.Problem.from_data(lambda w, x: deep_loss(w, x, wrap), deep_start, ROWS)
    return problem, oa.oracles.minibatch(1024), "final_loss"


def remat_in_plain_jax(runs, device):
    """The bytes of the deep network's runs without the engine."""

    def step(state, key):
        batch = jnp.asarray(ROWS)[jax.random.randint(key, (1024,), 0, len(ROWS))]
        gradient = jax.grad(deep_loss)(state[0], batch, jax.checkpoint)
        updates, opt_state = ADASGD.update(gradient, state[1])
        return (optax.apply_updates(state[0], updates), opt_state), None

    def one(seed):
        layers = deep_start(key := jax.random.key(seed))
        keys = jax.random.split(key, STEPS)
        return jax.lax.scan(step, (layers, ADASGD.init(layers)), keys)[0]

    with jax.default_device(device):
        lowered = jax.jit(jax.vmap(one)).lower(jax.ShapeDtypeStruct((runs,), np.int32))
    count = lowered.compile().memory_analysis()
    return count.temp_size_in_bytes + count.output_size_in_bytes


def network(name, *, as_loop=False):
    job = networks.JOBS[name]()
    problem = networks.as_loop(job) if as_loop else job.problem()
    return problem, oa.oracles.minibatch(job.batch), "final_loss"


JOBS = {
    "reference": lambda: (REFERENCE, oa.oracles.signs(1, 0.5), "mean_sq_grad_norm"),
    "demo": demo,
    **{name: lambda name=name: network(name) for name in networks.JOBS},
    "deep": deep,
    "deep, under remat": lambda: deep(jax.checkpoint),
    "loop": lambda: network("dense 64-16-10", as_loop=True),
}


def compiled(name, device, memory):
    if name in JOBS:
        problem, oracle, metrics = JOBS[name]()
        options = {"metrics": metrics, "device": device, "memory": memory}
        return oa.dry_run(problem, ADASGD, oracle, runs=ENOUGH, steps=STEPS, **options)
    # One population of a rare tail, and the moves of its noise.
    metrics = resolve_metrics("final_loss", REFERENCE)
    oracle = oa.oracles.sphere(1.0)
    make_run = maker(REFERENCE, oracle, metrics)
    traced = _engine.trace_run(
        as_function_of_noise(make_run, REFERENCE, oracle, STEPS), ADASGD
    )
    noise = jax.tree.map(
        lambda x: jax.ShapeDtypeStruct((512, *x.shape), x.dtype), traced.run_id
    )
    words, used = np.zeros((len(noise), 2), np.uint32), tuple(x.size > 0 for x in noise)
    with jax.default_device(device):
        _noise.propose.lower(noise, words, np.float32(0.5), used, 0).compile()
        _noise.choose.lower(np.ones(512, bool), noise, noise, 0).compile()
    return memory_of(traced, 512, device, memory, draws_ahead=False)


def linear():
    """One run multiplies only a matrix and a vector."""

    def loss(w, x):
        return jnp.mean((x @ w - 1) ** 2)

    problem = oa.Problem.from_data(loss, lambda k: jax.random.normal(k, (16,)), ROWS)
    return problem, oa.oracles.exact(), "final_loss"


def gpu_program(job, target):
    """The text of a job's steps, as XLA compiles them for 4,096 runs."""
    problem, oracle, metrics = job
    make_run = maker(problem, oracle, resolve_metrics(metrics, problem))
    (executable,) = _engine.fit(_engine.trace_run(make_run, ADASGD), 4096, target)
    return executable.programs["advance"].result().as_text()


def has_a_counted_loop(text):
    """Whether XLA knows the length of the loop over a block's steps."""
    loops = [line for line in text.splitlines() if " while(" in line]
    return any('whole_block/while"' in x and "known_trip_count" in x for x in loops)


def rounded_products(text):
    """The lines that multiply matrices at less than the highest precision."""
    lines = [x for x in text.splitlines() if " dot(" in x or "__cublas" in x]
    return [line for line in lines if "highest" not in line.lower()]


def faults_of_gpu_programs(device, memory):
    """Yields what is wrong. Each check must also fail without its mechanism."""
    target = _engine.target_of(device, memory)
    careless = target.traits._replace(loops_wait=False, rounds_products=False)
    right, wrong = (
        gpu_program(linear(), each)
        for each in (target, target._replace(traits=careless))
    )
    print(
        f"A linear model's steps have a counted loop: {has_a_counted_loop(right)}. "
        f"They have {len(rounded_products(right))} rounded products, and without the "
        f"rewrite {len(rounded_products(wrong))}."
    )
    if not has_a_counted_loop(right) or has_a_counted_loop(wrong):
        yield "the loop over steps has no known trip count"
    if rounded_products(right) or not rounded_products(wrong):
        yield "a batched product with a vector has lost precision"


def main():
    devices, names = {"gpu": a100, "tpu": tpu_v5e}, [*JOBS, "rare tail"]
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("platform", choices=devices)
    parser.add_argument("jobs", nargs="*", help=f"some of {names}; by default all")
    args = parser.parse_args()
    if not set(args.jobs) <= set(names):
        parser.error(f"jobs must be among {names}")
    (device, memory), failed = devices[args.platform](), []
    print(f"{args.platform}, {memory / 1e9:.1f} GB")
    print("| job | runs at once | steps, GB | share | measuring, GB | seconds |")
    for name in args.jobs or names:
        began = time.perf_counter()
        found = compiled(name, device, memory)
        share = found.step_bytes / memory
        print(
            f"| {name} | {found.runs_at_once:,} | {found.step_bytes / 1e9:.3g} | "
            f"{share:.0%} | {found.measuring_bytes / 1e9:.3g} | "
            f"{time.perf_counter() - began:.0f} |",
            flush=True,
        )
        if found.bytes > 0.8 * memory or (name in JOBS and share < 0.25):
            failed.append(f"{name} does not use 25 to 80% of the device")
        if name == "deep, under remat":
            ratio = found.step_bytes / remat_in_plain_jax(found.runs_at_once, device)
            print(f"That is {ratio:.2f} times the memory of plain JAX.")
            if ratio > 1.25:
                failed.append("remat saves less than in plain JAX")
    if args.platform == "gpu":
        failed += faults_of_gpu_programs(device, memory)
    if failed:
        sys.exit("\n".join(failed))


if __name__ == "__main__":
    main()
