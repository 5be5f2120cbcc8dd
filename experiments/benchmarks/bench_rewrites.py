"""Each of a CPU's rewrites beside JAX's own operation, on a spread of shapes.

This is for contributors, and so calls the package's inner parts. Arguments choose
rewrites by name.
"""

import argparse
import time
from concurrent import futures

import jax
import jax.numpy as jnp
import optax
from flax import linen as nn
from timing import print_row

from optax_adasgd import _jaxpr
from optax_adasgd._engine._executable import compiler_options
from optax_adasgd._jaxpr import cpu

SECONDS, THREADS = 0.04, 2


def with_gradient(function):
    """Returns the function's gradient by all arguments, as a training step takes it."""
    return lambda *args: jax.grad(lambda a: jnp.sum(function(*a) ** 2))(args)


def convolution(batch, size, inputs, outputs, window, stride, transposed=False):
    def layer(x, w):
        operation = jax.lax.conv_general_dilated
        operation = jax.lax.conv_transpose if transposed else operation
        layout = "NHWC", "HWIO", "NHWC"
        return operation(x, w, (stride, stride), "SAME", dimension_numbers=layout)

    shapes = (batch, size, size, inputs), (window, window, inputs, outputs)
    return with_gradient(layer), *map(jnp.ones, shapes)


def max_pool(batch, size, features, window, stride):
    def layer(x):
        return nn.max_pool(x, (window, window), (stride, stride))

    return with_gradient(layer), jnp.ones((batch, size, size, features))


def dropout(size, generator):
    def layer(x, words):
        key = jax.random.wrap_key_data(words, impl=generator)
        kept = jnp.where(jax.random.bernoulli(key, 0.9, x.shape), x, 0)
        return kept, kept * x

    return layer, jnp.ones(size), jnp.ones(2, jnp.uint32)


def norm(*shape):
    return (lambda x: x / jnp.sqrt(jnp.sum(x**2))), jnp.ones(shape)


def chain(*shape):
    return with_gradient(lambda x: nn.gelu(nn.standardize(x))), jnp.ones(shape)


def small_step(traced):
    return cpu.rewrite_small_step(traced, runs_first=True)


# For each: its cases, the rewrite, the runs of a tile, and `avoid_library_kernels`.
REWRITES = {
    convolution: (
        [
            *((16, 16, 2, 32, 4, 4), (32, 32, 3, 64, 8, 8), (16, 16, 32, 32, 1, 1)),
            *((8, 16, 64, 64, 3, 1), (1, 32, 16, 16, 3, 1), (16, 16, 16, 32, 3, 2)),
            *((16, 4, 32, 1, 4, 4, True), (64, 8, 4, 4, 2, 2, True)),
        ],
        *(cpu.rewrite_slow_kernels, 2, False),
    ),
    max_pool: (
        [
            (1, 32, 1, 2, 2),
            (32, 8, 64, 2, 2),
            (8, 30, 4, 3, 3),
        ],
        *(cpu.rewrite_slow_kernels, 2, False),
    ),
    dropout: (
        [
            (n, kind)
            for n in (1, 16, 512, 2**16)
            for kind in ("threefry2x32", "philox4x32")
        ],
        *(cpu.rewrite_slow_kernels, 16, False),
    ),
    norm: ([(64,), (66, 3), (4096,), (128, 128), (4, 1000)], small_step, 8, True),
    chain: ([(16, 32), (8, 64), (2, 512), (32, 256)], small_step, 8, True),
}


def seconds_per_call(traced, args, runs, avoid_library_kernels):
    """Times a graph for a tile of runs within a loop, with a tile on each thread."""

    def once(args):
        return cpu.map_runs(traced, 0, runs, [*traced.constants, jnp.int32(1), *args])

    def repeated(args, count):
        def again(i, carry):
            # An argument that changes keeps XLA from moving the work out of the loop.
            args = [x.at[(0,) * x.ndim].add((i < 0).astype(x.dtype)) for x in carry[0]]
            inputs = [*traced.constants, i + 1, *args]
            return args, cpu.map_runs(traced, 0, runs, inputs)

        blank = optax.tree.zeros_like(jax.eval_shape(once, args))
        return jax.lax.fori_loop(0, count, again, (args, blank))

    args = [jnp.stack([x] * runs) for x in args]
    options = compiler_options("cpu", avoid_library_kernels=avoid_library_kernels)
    program = jax.jit(repeated).lower(args, 1).compile(options)

    def timed(count):
        began = time.perf_counter()
        jax.block_until_ready(program(args, count))
        return (time.perf_counter() - began) / count

    timed(1)
    count = max(1, int(SECONDS / timed(4)))
    with futures.ThreadPoolExecutor(THREADS) as pool:
        return min(max(pool.map(timed, [count] * THREADS)) for _ in range(3))


def main(argv=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*")
    parser.add_argument("--quick", action="store_true", help="one case alone")
    options = parser.parse_args(argv)
    print_row("rewrite", "shape", "microseconds without it", "times as fast")
    for make, (cases, rewrite, *tile) in REWRITES.items():
        if options.names and make.__name__ not in options.names:
            continue
        for case in cases:
            function, *args = make(*case)
            plain = _jaxpr.trace(lambda t, *a, f=function: f(*a), jnp.int32(1), *args)
            rewritten = rewrite(plain)
            is_same = _jaxpr.are_the_same(plain, rewritten)
            before = seconds_per_call(plain, args, *tile)
            ratio = 1 if is_same else before / seconds_per_call(rewritten, args, *tile)
            gain = "not used" if is_same else f"{ratio:.2f}"
            print_row(make.__name__, str(case), f"{before * 1e6:,.1f}", gain)
            if options.quick:
                return


if __name__ == "__main__":
    main()
