"""`map_runs` with runs last must agree with `jax.vmap` on any function."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import ad_checkpoint, lax
from jax.extend import core

from optax_adasgd._jaxpr import _known, cpu, is_all_known, is_known, trace, walk

pytestmark = pytest.mark.usefixtures("_compiling_quickly")

MATRIX = np.arange(16, dtype=np.float32).reshape(4, 4) / 10


@jax.custom_vjp
def doubled(x):
    return 2 * x


doubled.defvjp(lambda x: (2 * x, None), lambda _, g: (3 * g,))

FUNCTIONS = {
    "broadcasts": lambda x, s: x * s + MATRIX[:1] - x[:, :1] ** 2 / jnp.abs(s) ** 0.5,
    "unmapped": lambda x, s: (MATRIX * 2, 1.0, x),
    "select": lambda x, s: (
        jnp.where(s > 0, x, 0) + jnp.where(MATRIX > 1, s, x).clip(0, 1)
    ),
    "products": lambda x, s: (x @ MATRIX, MATRIX @ x, x @ x, x[0] @ x[1]),
    "shapes": lambda x, s: jnp.concatenate(
        [x.T.ravel(), MATRIX[0], s[None], x.ravel("F")]
    ),
    "indexing": lambda x, s: (
        x[x.argmax(0), 1],
        x.at[1].add(s),
        x.at[x.argmax(0), 1].set(s),
        jnp.sort(x),
        jnp.cumsum(x),
    ),
    "control": lambda x, s: jax.lax.cond(
        s > 0, lambda: x, lambda: jax.lax.scan(lambda c, r: (c + r, c), x[0], x)[1]
    ),
    "loop": lambda x, s: jax.lax.while_loop(
        lambda c: c < 9, lambda c: c + s * s + 1, s
    ),
    "loops of different lengths": lambda x, s: jax.vmap(
        lambda y: jax.lax.while_loop(lambda c: c < 9, lambda c: c + s * s + 1, y)
    )(x[0]),
    "derivatives": lambda x, s: jax.value_and_grad(
        lambda x: jax.checkpoint(jax.nn.logsumexp)(doubled(jax.nn.relu(x)))
    )(x),
    "linalg": lambda x, s: jnp.linalg.solve(x @ x.T + jnp.eye(4), x[0]),
    "convolution": lambda x, s: jnp.convolve(x[0], x[1]),
    "random": lambda x, s: jax.random.normal(jax.random.key((9 * s).astype(int)), (2,)),
    "unary": lambda x, s: [
        f(x)
        for f in (
            *(lax.abs, lax.neg, lax.sign, lax.square, lax.sqrt, lax.rsqrt, lax.exp),
            *(lax.exp2, lax.expm1, lax.log, lax.log1p, lax.logistic, lax.tanh, lax.sin),
            *(lax.cos, lax.erf, lax.erf_inv, lax.floor, lax.ceil, lax.round, lax.tan),
            *(lax.is_finite, lax.stop_gradient, lax.lgamma, lax.asinh, lax.cbrt),
            *(lax.asin, lax.acos, lax.atan, lax.sinh, lax.cosh, lax.acosh, lax.atanh),
            *(lax.erfc, lax.digamma, jnp.copy, jax.device_put, jnp.empty_like),
            *(jax.grad(lambda x: jnp.tanh(x).sum()),),
            lambda x: ad_checkpoint.checkpoint_name(x, "x"),
        )
    ],
    "binary": lambda x, s: [
        f(*pair)
        for f in (
            *(lax.add, lax.sub, lax.mul, lax.div, lax.rem, lax.pow, lax.atan2, lax.max),
            *(lax.min, lax.eq, lax.ne, lax.ge, lax.gt, lax.le, lax.lt, lax.nextafter),
        )
        for pair in ((x, s), (MATRIX, s), (x[:1], MATRIX))
    ],
    "bits": lambda x, s: [
        f((99 * jnp.abs(x)).astype(jnp.uint32), (9 * s * s).astype(jnp.uint32))
        for f in (
            *(lax.bitwise_and, lax.bitwise_or, lax.bitwise_xor, lax.shift_left),
            *(lax.shift_right_arithmetic, lax.shift_right_logical),
            lambda a, b: lax.mulhi(a << 24, b << 20),
            lambda a, b: lax.population_count(~a) + lax.clz(b),
        )
    ],
    "bitcasts": lambda x, s: (
        x.view(jnp.uint8),
        x.view(jnp.int32),
        (x > s).astype(jnp.uint8).view(jnp.uint32),
    ),
    "complex": lambda x, s: (
        lax.complex(x, s).conj().real,
        (x * 1j).imag,
    ),
    "fourier": lambda x, s: (jnp.fft.fft(x), jnp.fft.rfft2(x)),
    "reductions": lambda x, s: [
        f(x, axis)
        for f in (jnp.sum, jnp.max, jnp.min, jnp.prod, jnp.argmax, jnp.argmin, jnp.var)
        for axis in (0, 1, None)
    ],
    "logic": lambda x, s: ((x > s).all(0), (x > s).any(1), lax.clamp(-s, x, s)),
    "moves": lambda x, s: (
        jnp.pad(x, ((1, 0), (0, 2)), constant_values=s),
        lax.pad(x, 0.0, ((0, -1, 1), (1, 1, 0))),
        x[::-1, 1::2],
        lax.slice(x, (0, 1), (4, 4), (2, 2)),
        jnp.split(x, [1], axis=1),
        jnp.stack([x, MATRIX], axis=1),
        jnp.unstack(x),
        jnp.tile(x, (2, 1)),
        jnp.roll(x, 1),
        x[None].squeeze(0),
        jnp.tril(x),
    ),
    "dynamic": lambda x, s: (
        lax.dynamic_slice(x, ((s > 0).astype(int), 1), (2, 2)),
        lax.dynamic_slice(x, (1, 1), (2, 2)),
        lax.dynamic_update_slice(MATRIX, x[:2], (x[0].argmax(), 0)),
        jnp.asarray(MATRIX)[x.argmin(1)],
        x[np.array([2, 0])],
        jnp.take_along_axis(x, x.argsort(1), 1),
        jnp.zeros(4).at[x.argmax(0)].max(s),
        lax.top_k(x, 2),
    ),
    "windows": lambda x, s: jax.value_and_grad(
        lambda x: jnp.sum(
            lax.reduce_window(x, -np.inf, lax.max, (2, 2), (2, 1), "SAME")
            * lax.reduce_window(x, 0.0, lax.add, (3, 1), (2, 1), "SAME")
        )
    )(x),
    "cumulative": lambda x, s: (lax.cummax(x, 1), lax.cumlogsumexp(x), x.cumprod(0)),
    "newer": lambda x, s: (jnp.log2(abs(x)), jnp.polyval(x[0] * s, x)),
    "einsum": lambda x, s: jnp.einsum("ab,ac,bd->dca", x, MATRIX, x * s),
    "factors": lambda x, s: (
        jnp.linalg.cholesky(x @ x.T + jnp.eye(4)),
        jnp.linalg.eigvalsh(x + x.T),
        jnp.linalg.svdvals(x),
    ),
    "keys": lambda x, s: [
        jax.random.key_data(jax.random.split(jax.random.fold_in(key, x.argmax()), 3))
        for key in (
            jax.random.wrap_key_data(x[0, :2].view(jnp.uint32), impl=impl)
            for impl in ("threefry2x32", "philox4x32")
        )
    ],
    "gamma": lambda x, s: jax.random.gamma(
        jax.random.clone(jax.random.key(x.argmax())), 2.0
    ),
    "a start below zero": lambda x, s: lax.dynamic_slice(
        x[0], (jnp.int32(-1),), (2,), allow_negative_indices=False
    ),
    "reference": lambda x, s: written(x, s),
    "nested": lambda x, s: lax.scan(
        lambda c, row: lax.switch(
            row.argmax(),
            [
                lambda: (c + row @ MATRIX, s),
                lambda: (jax.jit(lambda: c * MATRIX[1])(), -s),
            ],
        ),
        x[0],
        x,
        reverse=True,
    ),
    "callback": lambda x, s: jax.pure_callback(np.sin, x, x, vmap_method="sequential"),
    "low precision": lambda x, s: (
        lax.reduce_precision(x, 5, 3).astype(jnp.bfloat16) * 2
    ),
}


def written(x, s):
    reference = jax.new_ref(x)
    reference[1] += s
    return reference[...]


def graph_of(name):
    return trace(FUNCTIONS[name], MATRIX, np.float32(0))


# With four runs, a run axis in the wrong place would still give valid shapes.
@pytest.mark.mostly_slow
@pytest.mark.parametrize("name", FUNCTIONS)
def test_agrees_with_vmap(name):
    x = np.random.default_rng(0).normal(size=(4, 4, 4)).astype(np.float32)
    s, graph = np.float32([0.5, -1.0, 2.0, -0.3]), graph_of(name)
    got = jax.jit(lambda *a: cpu.map_runs(graph, -1, 4, [*graph.constants, *a]))(x, s)
    wanted = jax.jit(jax.vmap(FUNCTIONS[name], 0, -1))(np.moveaxis(x, -1, 0), s)
    for a, b in zip(got, jax.tree.leaves(wanted), strict=True):
        assert (a.shape, a.dtype) == (b.shape, b.dtype)
        np.testing.assert_allclose(np.complex128(a), np.complex128(b), 1e-5, 1e-6)


def test_every_known_primitive_is_compared():
    graphs = filter(is_all_known, map(graph_of, FUNCTIONS))
    met = {equation.primitive.name for g in graphs for equation in walk(g)}
    # These are not in every version of JAX.
    assert set(_known._LISTED) - met <= {
        "empty",
        "one_minus_square",
        "log2",
        "polynomial",
    }


def test_a_primitive_is_not_known_by_its_name_or_with_a_new_parameter():
    (equation,) = trace(lax.sin, 1.0).equations
    assert is_known(equation)
    assert not is_known(equation._replace(primitive=core.Primitive("sin")))
    assert not is_known(equation._replace(params={"degrees": True}))
