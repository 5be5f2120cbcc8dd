import contextlib
from unittest import mock

import jax
import numpy as np
import pytest

import optax_adasgd as oa
from optax_adasgd._engine import _devices, _executable, _run_all

# The chance that one statistical assertion fails on correct code with a new seed.
FALSE_ALARM = 1e-6
# Where XLA still has it, it compiles in half the time.
_OLDER_GENERATOR = {"xla_cpu_use_fusion_emitters": False}

EIGENVALUES, START = np.array([0.2, 1.0, 0.5]), np.array([1.0, -2.0, 0.5])
QUADRATIC = oa.problems.quadratic(EIGENVALUES, START)
ADASGD = oa.adasgd(1.0, 1.0)
SIGNS = oa.oracles.signs(1.0, 0.5)


def assert_same_results(got, wanted, rtol=1e-4, runs=slice(None)):
    assert got.metrics == wanted.metrics
    np.testing.assert_array_equal(got.steps, wanted.steps)
    np.testing.assert_array_equal(got.diverged, wanted.diverged[runs])
    for name in got.metrics:
        np.testing.assert_allclose(
            got[name], wanted[name][runs], rtol=rtol, atol=rtol / 100
        )


@contextlib.contextmanager
def compilations():
    """Yields a list that gets one entry for each program that XLA compiles."""
    seen = []

    def listener(event, duration, **_):
        if event.endswith("backend_compile_duration"):
            seen.append(duration)

    jax.monitoring.register_event_duration_secs_listener(listener)
    try:
        yield seen
    finally:
        jax.monitoring.unregister_event_duration_listener(listener)


@contextlib.contextmanager
def interrupted_after(lane):
    """Ctrl-C comes in the first tile that begins after this lane."""
    work = _run_all._Tiles.advance

    def interrupted(self, worker, positions, state):
        if positions.start > lane:
            raise KeyboardInterrupt
        return work(self, worker, positions, state)

    with (
        mock.patch.object(_run_all._Tiles, "advance", interrupted),
        pytest.raises(KeyboardInterrupt),
    ):
        yield


@contextlib.contextmanager
def compiling_quickly():
    """XLA compiles the same programs, but hardly tunes their machine code."""
    jax.config.update("jax_disable_most_optimizations", True)
    try:
        with mock.patch.dict(_executable._ON_CPU, _OLDER_GENERATOR):
            yield
    finally:
        jax.config.update("jax_disable_most_optimizations", False)


@contextlib.contextmanager
def compiling_as_for_users():
    """Undoes `compiling_quickly`, to test the machine code that users get."""
    before = jax.config.values["jax_disable_most_optimizations"]
    options = {
        k: v for k, v in _executable._ON_CPU.items() if k not in _OLDER_GENERATOR
    }
    jax.config.update("jax_disable_most_optimizations", False)
    try:
        with mock.patch.dict(_executable._ON_CPU, options, clear=True):
            yield
    finally:
        jax.config.update("jax_disable_most_optimizations", before)


@contextlib.contextmanager
def as_an_accelerator(memory=2**32):
    """The CPU gets an accelerator's tiles, loops and precision, and so much memory."""
    traits = _devices.ACCELERATOR._replace(calls_lapack=True, memory=memory)
    with mock.patch.object(_devices, "traits_of", return_value=traits):
        yield


@contextlib.contextmanager
def failing_in_large_tiles(most):
    """Memory runs out at the start of each tile with more than `most` runs."""
    start = _executable.Executable.start

    def failing(executable, *args):
        if executable.tiling.runs > most:
            raise jax.errors.JaxRuntimeError("RESOURCE_EXHAUSTED: Out of memory")
        return start(executable, *args)

    with mock.patch.object(_executable.Executable, "start", failing):
        yield


def regression_data(rows=40, columns=3):
    generator = np.random.default_rng(0)
    x = generator.normal(size=(rows, columns)) * np.linspace(0.5, 2, columns)
    return x, x.sum(1) + generator.normal(size=rows)


def sample_noise(oracle, problem, params, count, seed=0):
    """Draws of g - grad f at a vector of parameters, and that gradient."""

    @jax.jit
    def draw(keys, params):
        gradient = jax.grad(problem.loss)(params)

        def one(key):
            drawn = oracle.draw(key, problem, params)
            return oracle.apply(drawn, problem, params, gradient) - gradient

        return jax.vmap(one)(keys), gradient

    with jax.enable_x64(True):
        keys = jax.random.split(jax.random.key(seed, impl="philox4x32"), count)
        return tuple(map(np.asarray, draw(keys, np.asarray(params, float))))
