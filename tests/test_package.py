import jax
import pytest

import optax_adasgd as oa
from tests.processes import finish, start_python

IMPORT = """
import os, sys, warnings
import chex, jax, optax
before = dict(jax.config.values), dict(os.environ), list(warnings.filters)
from optax_adasgd import *
assert before == (dict(jax.config.values), dict(os.environ), list(warnings.filters))
optional = {"flax", "matplotlib", "jinja2", "sklearn", "rich", "pandas"}
assert not optional & set(sys.modules)
jax.config.update("jax_num_cpu_devices", 2)  # Too late, if a backend had started.
"""


@pytest.mark.slow
def test_importing_changes_nothing_and_prints_nothing():
    assert finish(start_python("-c", IMPORT)) == ""


def test_every_public_name_resolves_and_no_other():
    assert all(getattr(oa, name) is not None for name in oa.__all__)
    assert set(oa.__all__) <= set(dir(oa))
    assert not hasattr(oa, "quadratic")


def test_an_old_jax_is_named_when_the_engine_is_first_used(monkeypatch):
    monkeypatch.setattr(jax, "__version_info__", min(jax.__version_info__, (0, 10, 1)))
    with pytest.raises(ImportError, match=r"need JAX 0\.10\.2 or later"):
        oa.problems.quadratic([1.0], [1.0])
