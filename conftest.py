"""Settings for all tests, the docstrings' examples included."""

import collections
import os
from pathlib import Path

# Many tests compile the same programs. Their own processes inherit these settings.
CACHE = Path(__file__).parent / "build" / "jax-cache"
os.environ.setdefault("JAX_COMPILATION_CACHE_DIR", str(CACHE))
os.environ.setdefault("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "0.05")

import hypothesis
import jax
import jax.experimental
import matplotlib
import pytest

# Several processes share a GPU, and each would take three quarters of its memory.
os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")
ON_A_CPU = jax.default_backend() == "cpu"
if not ON_A_CPU:  # The tests' tolerances are those of float32.
    jax.config.update("jax_default_matmul_precision", "highest")
jax.config.update("jax_numpy_rank_promotion", "raise")
if not hasattr(jax, "enable_x64"):  # The optimizers are tested on an old JAX too.
    jax.enable_x64 = jax.experimental.enable_x64
matplotlib.use("agg")
hypothesis.settings.register_profile(
    "seeded", derandomize=True, deadline=None, database=None, max_examples=50
)
hypothesis.settings.load_profile("seeded")


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    """Marks a `mostly_slow` test as `slow` in all cases but its first."""
    earlier_cases = collections.Counter()
    for item in items:
        test = item.nodeid.partition("[")[0]
        if item.get_closest_marker("mostly_slow") and earlier_cases[test] > 0:
            item.add_marker("slow")
        earlier_cases[test] += 1
        if item.get_closest_marker("cpu_only") and not ON_A_CPU:
            item.add_marker(pytest.mark.skip("It is about a CPU."))


@pytest.fixture(scope="module")
def _compiling_quickly():
    """For a module whose jobs take far longer to compile than to run."""
    from tests.helpers import compiling_quickly  # It needs the engine's JAX.

    with compiling_quickly():
        yield


@pytest.fixture(autouse=True)
def _no_caches_cleared_by_chance(monkeypatch):
    """Tests count compilations, and must not depend on how many calls came before."""
    monkeypatch.setattr("optax_adasgd._jaxpr._fresh._SCOPES_TO_REMEMBER", 2**62)
