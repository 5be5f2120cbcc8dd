"""`adasgd device`: the engine on this device, beside a CPU and beside plain JAX."""

import argparse
import dataclasses
import time
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax

from optax_adasgd import _engine, _table, oracles, problems
from optax_adasgd._jaxpr import local_devices
from optax_adasgd.cli import _json
from optax_adasgd.montecarlo import simulate
from optax_adasgd.optimizers import adasgd

# Few steps and smooth losses, so that no run magnifies its rounding errors.
_COMPARED = {"runs": 200, "steps": 20}
_TOLERANCE = 1e-3
# Float32 takes that loss to about 1e-13, and a GPU's rounded products only to 1e-6.
_MOST_EXACT_FIT_LOSS = 1e-9
_INSTALL = 'For an NVIDIA GPU, run: pip install "jax[cuda13]".'
_ROWS = 512
_BATCH = 16
_ADASGD = adasgd(1.0, 10.0)


def _data() -> tuple[np.ndarray, np.ndarray]:
    x = np.random.default_rng(0).normal(size=(_ROWS, 64)).astype(np.float32)
    return x, x[:, :10].argmax(1).astype(np.int32)


def _init(key: jax.Array) -> list[jax.Array]:
    pairs = zip(jax.random.split(key), [(64, 16), (16, 10)], strict=True)
    return [jax.random.normal(own, shape) / 8 for own, shape in pairs]


def _dense(weights: Any, batch: Any) -> Any:
    logits = jnp.tanh(batch[0] @ weights[0]) @ weights[1]
    return optax.softmax_cross_entropy_with_integer_labels(logits, batch[1]).mean()


def _convolved(weights: Any, batch: Any) -> Any:
    images = batch[0].reshape(-1, 1, 8, 8)
    kernel = weights[1][None, None, :3, :3]
    blurred = jax.lax.conv(images, kernel, (1, 1), "SAME")
    return _dense(weights, (blurred.reshape(-1, 64), batch[1]))


def _start(key: jax.Array, optimizer: Any) -> Any:
    weights = _init(key)
    return weights, optimizer.init(weights)


def _step(state: Any, optimizer: Any, batch: Any, key: jax.Array) -> Any:
    kept = batch[0] * jax.random.bernoulli(key, 0.9, batch[0].shape)
    gradient = jax.grad(_dense)(state[0], (kept, batch[1]))
    updates, opt_state = optimizer.update(gradient, state[1], state[0])
    return optax.apply_updates(state[0], updates), opt_state


def _loop() -> problems.Loop:
    return problems.Loop(_start, _step, _data(), loss=lambda s, b: _dense(s[0], b))


def _quadratic() -> problems.Problem:
    return problems.quadratic(np.linspace(0.1, 1, 16), np.ones(16))


def _convolution() -> problems.Problem:
    return problems.Problem.from_data(_convolved, _init, _data())


# Each problem is made anew where it is to run.
_JOBS: dict[str, tuple[Callable[[], Any], oracles.Oracle]] = {
    "quadratic, signs": (_quadratic, oracles.signs(1.0, 0.5)),
    "quadratic, gaussian": (_quadratic, oracles.gaussian(1.0, 0.5)),
    "convolution, epochs": (_convolution, oracles.epochs(_BATCH)),
    "loop with dropout": (_loop, oracles.minibatch(_BATCH)),
}


def _losses(problem: Any, oracle: oracles.Oracle, **size: Any) -> np.ndarray:
    options = {"metrics": "final_loss", "record_at": size["steps"], **size}
    return simulate(problem, _ADASGD, oracle, **options)["final_loss"][:, 0]


def _difference(make: Callable[[], Any], oracle: oracles.Oracle) -> float:
    """The largest relative one. The CPU's runs come from a tile of another size."""
    with jax.default_matmul_precision("highest"):
        here = _losses(make(), oracle, **_COMPARED)
        with jax.default_device(jax.devices("cpu")[0]):
            there = _losses(make(), oracle, **{**_COMPARED, "runs": 8})
    return float(np.max(np.abs(here[: len(there)] - there) / there))


def _exact_fit_loss() -> float:
    """Returns the worst final loss on data that fit exactly, at default precision."""
    generator = np.random.default_rng(0)
    x = generator.normal(size=(_ROWS, 32)).astype(np.float32)
    y = x @ generator.normal(size=32).astype(np.float32)

    def loss(w: jax.Array, batch: Any) -> jax.Array:
        return jnp.mean((batch[0] @ w - batch[1]) ** 2)

    def init(key: jax.Array) -> jax.Array:
        return jax.random.normal(key, (32,))

    job = (
        problems.Problem.from_data(loss, init, (x, y)),
        optax.sgd(0.3),
        oracles.exact(),
    )
    results = simulate(*job, runs=64, steps=200, metrics="final_loss")
    return float(results["final_loss"][:, -1].max())


def _accelerator() -> Any:
    """Returns the GPU or TPU to check, or raises why there is none to check."""
    try:
        device = local_devices()[0]
        jax.devices("cpu")
    # JAX asserts that it has a backend if JAX_PLATFORMS names only absent ones.
    except (RuntimeError, AssertionError) as error:
        raise ValueError(
            "This command compares an accelerator with the CPU, and JAX cannot start "
            "both. Unset JAX_PLATFORMS, or add cpu to it, as in cuda,cpu. "
            f"{_INSTALL} {error}"
        ) from error
    if _engine.target_of().traits.tile_per_core:
        raise ValueError(f"JAX found no accelerator, only a CPU. {_INSTALL}")
    return device


def _plain_jax(runs: int, steps: int) -> Callable[[], Any]:
    def one(key: jax.Array, data: Any) -> Any:
        def step(state: Any, key: jax.Array) -> tuple[Any, None]:
            for_rows, for_step = jax.random.split(key)
            rows = jax.random.randint(for_rows, (_BATCH,), 0, _ROWS)
            return _step(state, _ADASGD, (data[0][rows], data[1][rows]), for_step), None

        keys = jax.random.split(key, steps + 1)
        (weights, _), _ = jax.lax.scan(step, _start(keys[0], _ADASGD), keys[1:])
        return _dense(weights, data)

    many = jax.jit(jax.vmap(one, (0, None)))
    data = jax.device_put(_data())
    return lambda: np.asarray(many(jax.random.split(jax.random.key(0), runs), data))


def _seconds(call: Callable[[], Any]) -> float:
    """Those of a second call, which compiles nothing."""
    call()
    began = time.perf_counter()
    call()
    return time.perf_counter() - began


@dataclasses.dataclass(frozen=True, repr=False)
class _Findings(_table.Tabular):
    device: str
    holds: bool
    differences: dict[str, float]
    exact_fit_loss: float
    runs: int
    steps: int
    seconds: dict[str, float]

    def _tables(self, *, brief: bool) -> list[_table.Table]:
        verdict = "agrees" if self.holds else "DOES NOT AGREE"
        lead = (
            f"On {self.device}, the library {verdict} with the CPU to {_TOLERANCE:g}."
        )
        rows = [(name, _table.number(x)) for name, x in self.differences.items()]
        exact_fit = (
            "At the default precision, the loss on data that fit exactly ends at "
            f"{self.exact_fit_loss:.0e}. It must be below {_MOST_EXACT_FIT_LOSS:g}."
        )
        ours, plain = self.seconds.values()
        speed = (
            f"The loop, {self.runs:,} runs of {self.steps:,} steps, takes {ours:.2f} "
            f"s. Plain JAX takes {plain:.2f} s, or {plain / ours:.1f} times as long."
        )
        columns = "job", "largest relative difference"
        return [
            _table.Table(
                columns=columns, rows=rows, notes=[exact_fit, speed], lead=lead
            )
        ]


def text(args: argparse.Namespace) -> tuple[str, bool]:
    """What the command prints, and whether the device agrees with the CPU."""
    device = _accelerator()
    size = {"runs": args.runs, "steps": args.steps}
    # One device for both contenders.
    with jax.default_device(device):
        loop = _loop()
        oracle = oracles.minibatch(_BATCH)
        seconds = {
            "engine": _seconds(lambda: _losses(loop, oracle, **size)),
            "plain_jax": _seconds(_plain_jax(**size)),
        }
    differences = {name: _difference(*job) for name, job in _JOBS.items()}
    loss = _exact_fit_loss()
    agrees = all(each <= _TOLERANCE for each in differences.values())
    holds = agrees and loss < _MOST_EXACT_FIT_LOSS
    found = _Findings(
        device.device_kind, holds, differences, loss, **size, seconds=seconds
    )
    if args.json:
        return _json.dumps({"kind": "device", **vars(found)}), holds
    return str(found), holds
