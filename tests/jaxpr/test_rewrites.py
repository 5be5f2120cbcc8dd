"""Each rewrite against JAX's own operation, in value and in gradient."""

import functools
import math

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from flax import linen
from hypothesis import assume, example, given, settings, strategies as st
from jax import lax

import optax_adasgd as oa
from optax_adasgd import _engine
from optax_adasgd._engine import _devices, _sizing
from optax_adasgd._engine._for_device import for_device
from optax_adasgd._engine._sizing import footprint_of
from optax_adasgd._engine.runs import maker, resolve_metrics
from optax_adasgd._jaxpr import cpu, evaluate, jit_now, largest_array, trace, walk
from optax_adasgd._jaxpr.cpu import _convolution, _reuse
from tests.helpers import ADASGD, assert_same_results, compiling_as_for_users

pytestmark = [pytest.mark.cpu_only, pytest.mark.usefixtures("_compiling_quickly")]

TOLERANCES = {"float64": 1e-11, "float32": 2e-5, "bfloat16": 1e-1}
DTYPES = st.sampled_from(["float32", "float64", "float32", "bfloat16"])


def primitives(graph):
    return {equation.primitive.name for equation in walk(graph)}


def assert_close(got, wanted):
    for a, b in zip(got, jax.tree.leaves(wanted), strict=True):
        assert (a.shape, a.dtype) == (b.shape, b.dtype)
        a, b, tolerance = np.float64(a), np.float64(b), TOLERANCES[a.dtype.name]
        size = np.abs(b[np.isfinite(b)]).max(initial=1)
        np.testing.assert_allclose(a, b, tolerance, tolerance * size)


def compare(function, *args):
    """Returns the primitives that are left in the value and the gradient."""

    def with_gradient(*args):
        out, pull = jax.vjp(function, *args)
        return out, pull(
            jnp.cos(jnp.arange(out.size, dtype=out.dtype)).reshape(out.shape)
        )

    graph = cpu.rewrite_slow_kernels(trace(with_gradient, *args))

    def both(*args):
        return evaluate(graph, [*graph.constants, *args]), with_gradient(*args)

    assert_close(*jit_now(both, *args)(*args))
    return primitives(graph)


def each(draw, rank, low, high):
    return tuple(draw(st.integers(low, high)) for _ in range(rank))


def in_layout(spec, sizes, dtype):
    shape = [sizes[spec.index(axis)] for axis in range(len(spec))]
    return jnp.asarray(np.random.default_rng(len(shape)).normal(size=shape), dtype)


@st.composite
def convolutions(draw):
    rank, groups = draw(st.integers(1, 3)), draw(st.sampled_from([1, 1, 1, 1, 2]))
    sizes, window = (
        each(draw, rank, 2, 8 - rank),
        each(draw, rank, 1, 3 if rank < 3 else 2),
    )
    options = {
        "window_strides": each(draw, rank, 1, 3),
        "padding": list(
            zip(each(draw, rank, -1, 2), each(draw, rank, 0, 2), strict=True)
        ),
        "lhs_dilation": each(draw, rank, 1, 2),
        "rhs_dilation": each(draw, rank, 1, 2),
        "feature_group_count": groups,
    }
    for i in range(rank):
        padded = (sizes[i] - 1) * options["lhs_dilation"][i] + sum(
            options["padding"][i]
        )
        assume(padded >= (window[i] - 1) * options["rhs_dilation"][i])
    specs = [tuple(draw(st.permutations(range(rank + 2)))) for _ in range(3)]
    batch, inner, outer = each(draw, 3, 1, 3)
    shapes = (batch, groups * inner, *sizes), (groups * outer, inner, *window)
    return shapes, lax.ConvDimensionNumbers(*specs), options


@pytest.mark.slow
def test_convolutions(monkeypatch):
    used = set()
    for name in ("by_window", "by_output", "by_input"):
        method = getattr(_convolution._Convolution, name)
        monkeypatch.setattr(
            _convolution._Convolution, name, lambda *a, m=method: used.add(m) or m(*a)
        )

    @settings(max_examples=50)
    @given(convolutions(), DTYPES)
    def check(case, dtype):
        shapes, specs, options = case
        with jax.enable_x64(dtype == "float64"):
            x, kernel = map(in_layout, specs[:2], shapes, [dtype] * 2)
            left = compare(
                lambda x, k: lax.conv_general_dilated(
                    x, k, dimension_numbers=specs, **options
                ),
                x,
                kernel,
            )
        is_covered = dtype != "bfloat16" and options["feature_group_count"] == 1
        assert ("conv_general_dilated" not in left) == is_covered

    check()
    assert len(used) == 3


@pytest.mark.mostly_slow
@pytest.mark.parametrize(
    ("size", "window", "strides", "padding"),
    [
        ((4, 3), (4, 2), (4, 2), "VALID"),
        ((5, 4), (3, 4), (2, 3), "SAME"),
        ((6, 6), (2, 3), (3, 1), [(0, 3), (-1, 1)]),
    ],
)
def test_transposed_convolutions_multiply_no_zeros_between_entries(
    size, window, strides, padding
):
    x = in_layout(range(4), (2, *size, 5), "float32")
    kernel = in_layout(range(4), (*window, 5, 1), "float32")

    def layer(kernel):
        return lax.conv_transpose(x, kernel, strides, padding)

    assert "conv_general_dilated" not in compare(layer, kernel)
    out = layer(kernel)
    graph = cpu.rewrite_slow_kernels(trace(jax.linear_transpose(layer, kernel), out))
    assert largest_array(walk(graph)) <= 4 * math.prod(window) * x.size


def test_an_unknown_operation_leaves_the_others_rewritten():
    def network(x, kernel):
        y = lax.conv(x, kernel, (1, 1), "SAME")
        return lax.bessel_i0e(lax.cummin(y, 2)) + y

    x, kernel = (in_layout(range(4), (3, 2, n, n), "float32") for n in (5, 3))
    left = compare(network, x, kernel)
    assert "bessel_i0e" in left
    assert "conv_general_dilated" not in left


def test_a_loop_that_takes_a_reference_is_left_as_it_is():
    def summed(x, kernel):
        total = jax.new_ref(jnp.zeros(()))

        def add(i, _):
            total[...] += lax.conv(x, kernel, (1, 1), "SAME").sum()

        lax.fori_loop(0, 2, add, None)
        return total[...]

    args = [in_layout(range(4), (3, 2, n, n), "float32") for n in (5, 3)]
    graph = cpu.rewrite_slow_kernels(trace(summed, *args))
    assert_close(jax.jit(lambda *a: evaluate(graph, a))(*args), summed(*args))


@pytest.mark.slow
@settings(max_examples=30)
@given(st.data(), st.integers(1, 3), st.sampled_from(["tiled", "free"]), DTYPES)
def test_max_pools(data, rank, kind, dtype):
    shape, window = each(data.draw, rank, 5, 7), each(data.draw, rank, 1, 3)
    options = [window, "VALID"]
    if kind != "tiled":
        options = [
            each(data.draw, rank, 1, 3),
            data.draw(st.sampled_from(["VALID", "SAME"])),
        ]

    def pool(x):
        return lax.reduce_window(x, -np.inf, lax.max, window, *options)

    with jax.enable_x64(dtype == "float64"):
        # Rounded, so that windows have ties.
        left = compare(pool, in_layout(tuple(range(rank)), shape, dtype).round())
    is_covered = dtype != "bfloat16" and math.prod(window) <= 9
    if kind == "tiled":
        assert ("select_and_scatter_add" not in left) == is_covered


@pytest.mark.slow
@settings(max_examples=12)
@given(st.permutations(range(4)), st.sets(st.integers(0, 3)), st.booleans())
def test_what_follows_a_convolution_in_its_layout(spec, axes, in_a_loop):
    specs = lax.ConvDimensionNumbers(tuple(spec), (0, 1, 2, 3), tuple(spec))
    window = [2 if axis in spec[2:] else 1 for axis in range(4)]

    def network(x, kernel):
        y = lax.conv_general_dilated(x, kernel, (1, 1), "SAME", dimension_numbers=specs)
        y = jax.nn.relu(y - y.mean(tuple(axes), keepdims=True)).round(1) + y / 8 * (
            x > 0
        )
        pooled = lax.reduce_window(y, -np.inf, lax.max, window, window, "VALID")
        return jnp.tanh(pooled).sum(tuple(axes)) + y.sum()

    def looped(x, kernel):
        return lax.map(lambda x: network(x, kernel), x[None])

    x = in_layout(tuple(spec), (3, 2, 5, 4), "float32")
    kernel = in_layout((0, 1, 2, 3), (2, 2, 3, 3), "float32")
    assert "conv_general_dilated" not in compare(
        looped if in_a_loop else network, x, kernel
    )


@pytest.mark.slow
@settings(max_examples=15)
@given(
    st.lists(st.sampled_from([0, 1, 2, 5, 23, 513]), max_size=2),
    st.sampled_from([(), (3,)]),
    st.sampled_from(["uint32", "uint32", "uint8"]),
    st.sampled_from(["threefry2x32", "threefry2x32", "philox4x32"]),
    st.sampled_from([True, True, False]),
)
def test_random_bits_are_those_of_jax(shape, keys, dtype, kind, partitionable):
    def bits(key):
        with jax.threefry_partitionable(partitionable):
            one = lambda key: jax.random.bits(key, shape, dtype)  # noqa: E731
            return jax.vmap(one)(key) if keys else one(key)

    key = jax.random.split(jax.random.key(5, impl=kind), keys)
    graph = cpu.rewrite_slow_kernels(trace(bits, key))
    np.testing.assert_array_equal(evaluate(graph, [key])[0], bits(key))
    is_covered = dtype == "uint32" and (partitionable or kind == "philox4x32")
    least = 512 if kind == "philox4x32" else 1
    assert ("random_bits" not in primitives(graph)) == (
        is_covered and math.prod([*keys, *shape]) >= least
    )


@pytest.fixture(scope="module")
def job():
    def pool(x):
        return linen.max_pool(linen.relu(x), (2, 2), (2, 2)).reshape(len(x), -1)

    model = linen.Sequential([linen.Conv(2, (3, 3), strides=2), pool, linen.Dense(1)])
    x = np.random.default_rng(0).normal(size=(20, 8, 8, 1))
    problem = oa.Problem.from_data(
        lambda w, x: jnp.mean((model.apply(w, x) - 1) ** 2),
        lambda k: model.init(k, x),
        x,
    )
    return problem, ADASGD, oa.oracles.minibatch(4)


@pytest.mark.slow
def test_a_network_trains_as_it_does_in_plain_mode(job, monkeypatch):
    options = {"runs": 3, "steps": 10, "metrics": ["final_loss", "mean_sq_grad_norm"]}
    with compiling_as_for_users():
        got = oa.simulate(*job, **options)
    monkeypatch.setenv("OPTAX_ADASGD_PLAIN", "1")
    monkeypatch.delattr(cpu, "rewrite_slow_kernels")
    assert_same_results(got, oa.simulate(*job, **options), rtol=1e-3)


@pytest.mark.parametrize("traits", [_devices.CPU, _devices.ACCELERATOR])
def test_only_a_cpu_gets_the_rewrites(job, traits):
    make_run = maker(job[0], job[2], resolve_metrics("final_loss", job[0]))
    traced = _engine.trace_run(make_run, job[1])
    graphs = for_device(traced, traits).graphs
    tiling = _sizing.choose(
        footprint_of(traced, traits), 8, _devices.Target([], traits)
    )
    assert traits == _devices.CPU or not tiling.avoid_library_kernels
    for graph in (graphs.step, graphs.measure):
        assert ("conv_general_dilated" in primitives(graph)) == (traits != _devices.CPU)


def compare_own_loops(function, *args):
    """Returns the primitives of a value and its gradient, rewritten and under vmap."""

    def with_gradient(t, *args):
        out, pull = jax.vjp(function, *args)
        return out, pull(jnp.cos(out))

    graph = trace(with_gradient, np.int32(1), *args)
    graph = cpu.rewrite_small_step(graph, runs_first=True)

    def both(t, *args):
        got = jax.vmap(lambda *own: evaluate(graph, [t, *own]))(*args)
        return got, jax.vmap(lambda *own: with_gradient(t, *own))(*args)

    runs = np.int32(1), *(jnp.stack([x, -x / 2]) for x in args)
    assert_close(*jit_now(both, *runs)(*runs))
    return [equation.primitive.name for equation in graph.equations]


@pytest.mark.mostly_slow
@pytest.mark.parametrize("spec", ["mk,kn->mn", "nko,km->omn", "mak,nka->nam"])
@pytest.mark.parametrize("shared", [0, 1, None])
def test_products_with_runs_last(spec, shared):
    sizes = {"k": 33, "a": 2, "m": 3, "n": 4, "o": 2}
    args = [
        in_layout(range(len(axes)), [sizes[axis] for axis in axes], "float32")
        for axes in spec.partition("->")[0].split(",")
    ]
    order = slice(None, None, -1 if shared == 1 else 1)

    def product(*args):
        return jnp.einsum(spec, *args[order])

    args, count = args[order], int(shared is not None)
    graph, common = trace(product, *args), args[:count]
    own = [jnp.stack([x, -x / 2, x**2], -1) for x in args[count:]]
    rule = functools.partial(cpu.product_with_runs_last, jnp.array(True))

    def mapped(common, own):
        return cpu.map_runs(graph, -1, 3, [*common, *own], rule=rule)

    wanted = [product(*common, *(x[..., run] for x in own)) for run in range(3)]
    assert_close(mapped(common, own), [jnp.stack(wanted, -1)])
    is_wide = shared is not None and "a" not in spec
    found = primitives(trace(mapped, common, own))
    assert ("optimization_barrier" if is_wide else "cond") in found


@pytest.mark.slow
@settings(max_examples=20)
@given(
    st.lists(st.sampled_from([1, 3, 16, 67, 90]), min_size=1, max_size=3),
    st.sets(st.integers(0, 2), min_size=1),
    DTYPES,
)
@example([90], {0}, "float32")
def test_long_sums(shape, axes, dtype):
    axes = sorted({axis % len(shape) for axis in axes})
    with jax.enable_x64(dtype == "float64"):
        x = in_layout(range(len(shape)), shape, dtype) / math.prod(shape) ** 0.5
        found = compare_own_loops(lambda x: lax.reduce_sum(x * x, axes), x)
    is_long = math.prod(shape[axis] for axis in axes) >= 64
    is_covered = is_long and shape[axes[0]] in (16, 90) and dtype != "bfloat16"
    assert found.count("reduce_sum") == 1 + is_covered


def forked(x):
    y = -jnp.copy(-jnp.copy(x))
    return y, y * 2, y + 1


@pytest.mark.mostly_slow
@pytest.mark.parametrize("dtype", ["float32", "float64", "bfloat16", "complex64"])
def test_a_stored_value_is_the_same_to_the_bit(dtype):
    info = jnp.finfo(dtype)
    edges = [0.0, -0.0, np.inf, -np.inf, np.nan, info.max, info.tiny, 1 / 3]
    with jax.enable_x64(dtype == "float64"):
        args = np.int32(1), jnp.tile(jnp.array(edges, dtype), 8)
        graph = trace(lambda _, x: forked(x), *args)
        graph = cpu.rewrite_small_step(graph, runs_first=True)
        got = jax.jit(lambda *a: evaluate(graph, a))(*args)[0]
    assert ("div" in primitives(graph)) == dtype.startswith("float")
    assert np.asarray(got).tobytes() == np.asarray(args[1]).tobytes()


def test_a_value_is_stored_where_no_other_rule_applies():
    graph = trace(lambda _, x: forked(x), np.int32(1), jnp.ones(64))
    assert "div" in primitives(cpu.rewrite_small_step(graph, runs_first=False))


@pytest.mark.slow
def test_the_gradient_of_a_layer_norm_stores_values_and_a_short_chain_none():
    x = in_layout(range(2), (2, 64), "float32")
    assert "ne" not in compare_own_loops(jnp.sin, x)
    found = compare_own_loops(lambda x: linen.gelu(jax.nn.standardize(x)), x)
    assert "ne" in found
    in_short_rows = x.reshape(8, 16)
    assert "ne" not in compare_own_loops(
        lambda x: linen.gelu(linen.standardize(x)), in_short_rows
    )


def test_the_gradient_of_a_cross_entropy_stores_nothing_more():
    entropy = optax.softmax_cross_entropy_with_integer_labels
    x, labels = in_layout(range(2), (16, 10), "float32"), jnp.arange(16) % 10
    gradient = jax.grad(lambda x: entropy(x, labels).mean())

    def summed(x):
        both = gradient(x)
        return both.sum(0), both.sum(1)

    assert not _reuse.worth_storing(trace(summed, x), runs_first=False)


def with_odd_leaves(optimizer):
    """Its state also has a matrix of keys that scale the updates, and an empty one."""

    def init(params):
        return jax.random.split(jax.random.key(0), (2, 3)), jnp.zeros((0, 3))

    def update(updates, state, params):
        keys = jax.vmap(jax.vmap(jax.random.fold_in, (0, None)), (0, None))(state[0], 1)
        scale = jax.random.uniform(keys[1, 0])
        return jax.tree.map(lambda x: scale * x, updates), (keys, state[1] + 1)

    return optax.chain(optimizer, optax.GradientTransformation(init, update))


@pytest.mark.slow
@pytest.mark.parametrize("optimizer", [ADASGD, with_odd_leaves(optax.adam(0.01))])
def test_a_dense_network_gets_own_loops_and_trains_as_in_plain_mode(
    monkeypatch, optimizer
):
    model = linen.Sequential([linen.Dense(8), linen.tanh, linen.Dense(3)])
    x = np.random.default_rng(0).normal(size=(50, 40))
    problem = oa.Problem.from_data(
        lambda w, x: jnp.mean((model.apply(w, x) - x[:, :3]) ** 2),
        lambda key: model.init(key, x),
        x,
    )
    job = problem, optimizer, oa.oracles.minibatch(4)
    make_run = maker(job[0], job[2], resolve_metrics("final_loss", job[0]))
    traced = _engine.trace_run(make_run, job[1])
    tiling = _sizing.first_guess(traced, 20)
    assert (tiling.axis, tiling.avoid_library_kernels) == (0, True)
    options = {"runs": 20, "steps": 10, "metrics": "final_loss"}
    with compiling_as_for_users():
        got = oa.simulate(*job, **options)
    monkeypatch.setenv("OPTAX_ADASGD_PLAIN", "1")
    monkeypatch.delattr(cpu, "rewrite_small_step")
    assert_same_results(got, oa.simulate(*job, **options))
