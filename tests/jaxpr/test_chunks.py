"""A loss in chunks, and its derivatives, against JAX on all rows at once."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from flax import linen
from jax import lax

import optax_adasgd as oa
from optax_adasgd._jaxpr import _compile, chunks, largest_array, trace, walk

pytestmark = pytest.mark.usefixtures("_compiling_quickly")

# A prime, so that chunks leave a rest. All is sorted, so that no two chunks are alike.
ROWS = 211
_NORMALS = np.random.default_rng(0).normal(size=(ROWS, 16))
X = _NORMALS * np.linspace(0.2, 2, ROWS)[:, None] + np.linspace(0, 1, ROWS)[:, None]
Y = np.arange(ROWS) * 4 // ROWS
W = np.cos(np.arange(16 * 32)).reshape(16, 32) / 4


@pytest.fixture(autouse=True)
def _small_arrays_count_as_large(monkeypatch):
    monkeypatch.setattr(chunks, "_LARGE_BYTES", 2**14)
    monkeypatch.setattr(chunks, "_CHUNK_BYTES", 2**13)
    with jax.enable_x64(True), jax.numpy_rank_promotion("allow"):
        yield


def hidden(w, x):
    return jax.nn.gelu(x @ w)


def each(w, x):
    return jnp.square(hidden(w, x)).sum(1)


def entropy(w, x, y):
    logits = hidden(w, x) @ w.T[:, :4]
    return optax.softmax_cross_entropy_with_integer_labels(logits, y)


@jax.custom_vjp
def clipped(x):
    """Its gradient mixes the rows, though its value does not."""
    return x


clipped.defvjp(lambda x: (x, None), lambda _, g: (g / jnp.linalg.norm(g),))


@jax.custom_jvp
def stepped(x):
    return jnp.round(x)


stepped.defjvps(lambda tangent, _, x: tangent * jnp.cos(x))


def tokens(w, x, y):
    """Rows are padded, and sorted by their lengths."""
    is_real = jnp.arange(16) < 4 * y[:, None] + 1
    embedded = w[jnp.abs(5 * x).astype(int) % 16].reshape(-1, 32)
    return jnp.mean(jnp.tanh(embedded).sum(1) ** 2, where=is_real.reshape(-1))


def recurrent(w, x, y):
    def cell(carry, item):
        state = jnp.tanh(carry[0] @ w.T @ w + item[:, None])
        return (state, carry[1] + jnp.mean(state**2) / 2), state.max(1)

    (last, total), peaks = lax.scan(cell, (jnp.zeros((len(x), 32)), 0.0), x.T[:3])
    return last.mean() + total + peaks.std()


def convolutional(w, x, y):
    image = x.reshape(-1, 4, 4, 1)
    layer = linen.Conv(8, (2, 2), use_bias=False)
    maps = layer.apply({"params": {"kernel": w[0].reshape(2, 2, 1, 8)}}, image)
    pooled = linen.max_pool(maps, (2, 2), (2, 2)) * linen.avg_pool(maps, (2, 2), (2, 2))
    return pooled.mean()


def attention(w, x, y):
    h = jax.nn.standardize(x.reshape(-1, 4, 4) @ w[:4])
    scores = jax.nn.softmax(jnp.einsum("nqd,nkd->nqk", h, h) / 32)
    return jnp.mean(jnp.einsum("nqk,nkd->dnq", scores, h) ** 3)


def moves(w, x, y):
    h = hidden(w, x)
    left, right = jnp.split(h, 2, axis=1)
    parts = [
        jnp.stack([left, right[:, ::-1]]).prod(0),
        jnp.pad(h[:, 1:9:2], ((0, 0), (1, 2))),
        jnp.sort(h)[:, :3] * lax.top_k(h, 3)[0],
        h[:, np.array([3, 3, 0])].cumsum(1),
        lax.dynamic_slice(h, (5, 2), (len(h), 4)),
        lax.dynamic_update_slice(h, left, (0, 3)).at[:, np.array([1, 2])].add(1.0),
        jnp.tile(left, (1, 2)) * jax.nn.one_hot(y, 32),
        jnp.unstack(h.T.reshape(2, 16, -1))[1].T,
    ]
    return jnp.mean(jnp.sin(jnp.concatenate(parts, axis=1)))


LEAN = {
    "mean": lambda w, x, y: each(w, x).mean() + jnp.sum(w**2),
    "masked": lambda w, x, y: jnp.mean(each(w, x), where=y == 0),
    "weighted": lambda w, x, y: jnp.average(entropy(w, x, y), weights=y**2),
    "padded tokens": tokens,
    "root mean square": lambda w, x, y: jnp.sqrt(jnp.mean(each(w, x) ** 2)),
    "mean and variance": lambda w, x, y: each(w, x).mean() + each(w, x).var(),
    "covariance": lambda w, x, y: jnp.sum(jnp.cov(hidden(w, x)[:, :3].T) ** 2),
    "maximum": lambda w, x, y: each(w, x).max(),
    "median": lambda w, x, y: jnp.median(each(w, x)),
    "differences": lambda w, x, y: jnp.mean(jnp.diff(each(w, x)) ** 2),
    "by the length": lambda w, x, y: jnp.sum(jnp.tanh(hidden(w, x) / len(x))),
    "by the position": lambda w, x, y: each(w, x) @ jnp.linspace(0, 1, len(x)),
    "indexed": lambda w, x, y: (hidden(w, x) @ w.T[:, :4])[
        jnp.arange(len(y)), y
    ].mean(),
    "by class": lambda w, x, y: jnp.sum(jax.ops.segment_sum(hidden(w, x), y, 4) ** 2),
    "pairwise": lambda w, x, y: jnp.mean(jnp.tanh(each(w, x)[:, None] - y / 2)),
    "pairs of rows": lambda w, x, y: jnp.mean(jnp.tanh((h := x @ w) @ h.T)),
    "custom vjp": lambda w, x, y: jnp.mean(clipped(hidden(w, x)) ** 2),
    "custom jvp": lambda w, x, y: jnp.mean(stepped(x @ w) ** 2),
    "scan": recurrent,
    "cond": lambda w, x, y: lax.cond(
        w.sum() > -9, lambda: each(w, x).mean(), lambda: jnp.sum(x @ w)
    ),
    "convolution": convolutional,
    "attention": attention,
    "moves": moves,
}
WHOLE = {
    "shifted rows": lambda w, x, y: jnp.mean(jnp.diff(hidden(w, x), axis=0) ** 2),
    "reversed rows": lambda w, x, y: jnp.mean(hidden(w, x)[::-1] * (x @ w)),
    "running sums": lambda w, x, y: jnp.mean(hidden(w, x).cumsum(0) ** 2),
    "mixed up": lambda w, x, y: jnp.mean(hidden(w, x).reshape(32, -1).T * (x @ w)),
    "scan over rows": lambda w, x, y: lax.scan(
        lambda c, h: (c / 2 + h, c), jnp.zeros(32), hidden(w, x)
    )[1].std(),
    "scan that mixes": lambda w, x, y: lax.scan(
        lambda h, _: (jnp.sin(h - h.mean(0)), None), x @ w, length=2
    )[0].std(),
    "fixed noise": lambda w, x, y: jnp.mean(
        hidden(w, x) * jax.random.normal(jax.random.key(0), (len(x), 32))
    ),
}
LOSSES = LEAN | WHOLE


def both(name):
    loss = LOSSES[name]
    problem = oa.Problem.from_data(lambda w, batch: loss(w, *batch), W, (X, Y))
    return problem.loss, lambda w: loss(w, jnp.asarray(X), jnp.asarray(Y))


def largest(function):
    return largest_array(walk(trace(function, W)))


@pytest.mark.mostly_slow
@pytest.mark.parametrize("name", LOSSES)
def test_the_value_and_the_gradient_are_those_on_all_rows(name):
    ours, whole = both(name)
    results = jax.jit(lambda w: [jax.value_and_grad(f)(w) for f in (ours, whole)])(W)
    (value, gradient), wanted = results
    np.testing.assert_allclose([value, jax.jit(ours)(W)], wanted[0], rtol=1e-11)
    np.testing.assert_allclose(gradient, wanted[1], rtol=1e-9, atol=1e-11)
    if name in LEAN:
        assert largest(ours) <= largest(whole) / 2
        assert largest(jax.grad(ours)) <= largest(jax.grad(whole)) / 2


@pytest.mark.mostly_slow
@pytest.mark.parametrize("name", ["custom jvp", "weighted"])
def test_higher_derivatives_in_either_mode(name):
    def derivatives(f):
        def slope(w):
            return jnp.sum(jax.grad(f)(w) * W)

        def curvature(w):
            return jax.jvp(slope, (w,), (W,))[1]

        w = jnp.asarray(W)
        return jax.jvp(f, (w,), (w,))[1], jax.grad(slope)(w), jax.grad(curvature)(w)

    got, wanted = (jax.jit(derivatives, static_argnums=0)(f) for f in both(name))
    for a, b in zip(got, wanted, strict=True):
        np.testing.assert_allclose(a, b, rtol=1e-9, atol=1e-11)


@pytest.mark.slow
def test_axes_that_only_have_the_length_of_the_rows_do_no_harm():
    x, start = np.sin(np.arange(64.0**2)).reshape(64, 64), np.eye(64, 128)

    def loss(model, x):
        h = jnp.tanh(x @ x.T @ model["w"])
        return jnp.mean(h**2, where=x[:, :1] > 0) * model["count"] + h.sum(0).std()

    model = {"w": start, "count": 3}
    problem = oa.Problem.from_data(
        loss, model, x, trainable={"w": True, "count": False}
    )
    run = oa.replay(problem, optax.sgd(1), oa.oracles.exact(), run=0, steps=1)
    wanted = jax.grad(lambda w: loss({**model, "w": w}, x))(start)
    np.testing.assert_allclose(run.gradient["w"][0], wanted, atol=1e-11)


@pytest.mark.filterwarnings("ignore:.*points")
def test_the_smoothness_is_estimated_in_chunks(monkeypatch):
    sizes, compile_it = [], _compile.as_function

    def measured(graph):
        sizes.append(largest_array(walk(graph)))
        return compile_it(graph)

    problem = oa.Problem.from_data(lambda w, x: jnp.mean((x @ w) ** 2) * 16, W, X)
    monkeypatch.setattr(_compile, "as_function", measured)
    found = oa.estimate_constants(problem, oa.oracles.exact(), [W], samples=1)
    assert found.smoothness == pytest.approx(np.linalg.norm(X, 2) ** 2 / ROWS, 1e-5)
    assert 0 < max(sizes) <= (X @ W).nbytes / 2
