"""What a new release of JAX could silently make slow."""

import contextlib

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from flax import linen

import optax_adasgd as oa
from optax_adasgd._jaxpr import signature_of, trace, unknown_operations
from tests.helpers import assert_same_results, compilations

pytestmark = pytest.mark.usefixtures("_compiling_quickly")

FLAGS = "jax_custom_jvp3", "jax_custom_vjp3", "jax_remat3"
X = np.random.default_rng(0).normal(size=(4, 6, 8)).astype(np.float32)
ACTIVATIONS = "relu gelu silu elu selu celu softplus mish leaky_relu hard_swish glu"


def of_linen(layer, *more, **options):
    def function(x):
        key = jax.random.key(0)
        rngs = {"params": key, "dropout": key}
        return layer.init_with_output(rngs, x, *more, **options)[0]

    return function


LAYERS = {
    **{name: getattr(jax.nn, name) for name in ACTIVATIONS.split()},
    "softmax": lambda x: jax.nn.softmax(x) * jax.nn.log_softmax(x),
    "bits": lambda x: jnp.log2(x**2) + jnp.polyval(x[0, 0], x),
    "entropy": lambda x: optax.sigmoid_binary_cross_entropy(x, x > 0),
    "dense": of_linen(linen.Dense(3)),
    "convolution": of_linen(linen.Conv(3, (3,))),
    "pooling": lambda x: linen.max_pool(x, (2,)) + linen.avg_pool(x, (2,)),
    "layer norm": of_linen(linen.LayerNorm()),
    "batch norm": of_linen(linen.BatchNorm(use_running_average=False)),
    "dropout": of_linen(linen.Dropout(0.1), deterministic=False),
    "attention": of_linen(linen.MultiHeadDotProductAttention(2)),
    "embedding": lambda x: x[0][x.argmin(1)],
    "GRU": lambda x: jax.lax.scan(
        lambda h, row: (eqx.nn.GRUCell(8, 8, key=jax.random.key(0))(row, h), None),
        x[0, 0],
        x[1],
    )[0],
    "remat": jax.checkpoint(jax.nn.relu),
}


@contextlib.contextmanager
def upgraded():
    before = {x: jax.config.values[x] for x in FLAGS if x in jax.config.values}
    for name in before:
        jax.config.update(name, True)
    try:
        yield
    finally:
        for name, value in before.items():
            jax.config.update(name, value)


@pytest.mark.parametrize("context", [contextlib.nullcontext, upgraded])
def test_common_layers_use_only_known_primitives(context):
    """If this fails, list the new primitive in `_jaxpr/_known.py`."""
    strangers = {}
    for name, layer in LAYERS.items():
        with context(), jax.numpy_rank_promotion("allow"):
            graph = trace(jax.value_and_grad(lambda x, f=layer: f(x).sum()), X)
        if found := unknown_operations(graph) | signature_of([graph]).unlisted:
            strangers[name] = found
    assert strangers == {}


def test_a_relu_network_keeps_its_path_program_and_side_file_when_upgraded(tmp_path):
    def loss(w, x):
        return jnp.mean(jax.checkpoint(jax.nn.relu)(x @ w - 0.1) ** 2)

    def stop(share):
        raise KeyboardInterrupt

    problem = oa.Problem.from_data(loss, lambda k: jax.random.normal(k, (8, 3)), X[0])
    job = problem, optax.adam(0.01), oa.oracles.minibatch(2)
    size = {"runs": 4, "steps": 5, "metrics": "final_loss"}
    wanted = oa.simulate(*job, **size)
    with upgraded():
        found = oa.dry_run(*job, **size)
        assert (found.unknown_operations, found.compiles_again_for) == ((), ())
        with compilations() as seen:
            assert_same_results(oa.simulate(*job, **size), wanted)
        assert not seen
        size |= {"steps": 10**9, "checkpoint": tmp_path / "job", "progress": stop}
        with pytest.raises(KeyboardInterrupt):
            oa.simulate(*job, **size)
    assert list(tmp_path.glob("*.under-way"))
