"""Data, losses and optimizers, as users bring them. `knobs` is what they edit."""

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import lax

import optax_adasgd as oa

FEATURES, CLASSES = 12, 3


def make_data(generator, rows, order):
    """Rows whose class is rare or common, and which may be sorted by it."""
    shares = [0.85, 0.1, 0.05] if order == "imbalanced" else None
    y = generator.choice(CLASSES, rows, p=shares)
    if order != "shuffled":
        y = np.sort(y)
    x = generator.normal(size=(rows, FEATURES)) * (1 + y[:, None]) / 2 + y[:, None] / 2
    keep = (
        np.arange(rows) < rows // 3
        if order == "sorted"
        else generator.random(rows) < 0.6
    )
    return {"x": np.float32(x), "y": np.int32(y), "keep": keep}


def _entropy(out, batch):
    return optax.softmax_cross_entropy_with_integer_labels(out, batch["y"])


def _masked(out, batch):
    kept = jnp.where(batch["keep"], _entropy(out, batch), 0)
    return kept.sum() / jnp.maximum(batch["keep"].sum(), 1)


def _weighted(out, batch):
    weights = jnp.array([0.2, 1.0, 5.0])[batch["y"]]
    return jnp.sum(weights * _entropy(out, batch)) / jnp.sum(weights)


def _pairwise(out, batch):
    """Each row against every 64th, and against its neighbour."""
    score, y = out[:, 0], batch["y"]
    signs = jnp.sign(y[:, None] - y[None, ::64])
    ranking = jax.nn.softplus(-signs * (score[:, None] - score[None, ::64]))
    return ranking.mean() + jnp.mean(jnp.diff(score) ** 2)


def _branching(out, batch):
    each = _entropy(out, batch)
    return lax.cond(batch["y"].sum() % 2 == 0, jnp.mean, lambda x: x.mean() ** 2, each)


def _scanned(out, batch):
    def smooth(h, rate):
        h = h + rate * jnp.tanh(h[:, ::-1])
        return h, jnp.mean(h**2)

    out, sizes = lax.scan(smooth, out, jnp.array([0.5, -0.2]))
    return _entropy(out, batch).mean() + sizes.sum() / 10


@jax.custom_vjp
def _normalized_gradient(x):
    return x


_normalized_gradient.defvjp(
    lambda x: (x, None), lambda _, g: (g / (1e-3 + jnp.abs(g).sum()),)
)


@jax.custom_jvp
def _steeper(x):
    return jnp.tanh(x)


_steeper.defjvps(lambda tangent, _, x: 2 * tangent / (1 + x**2))


def _linear_solver(out, batch):
    gram = out.T @ out / len(out) + jnp.eye(CLASSES)
    target = out.T @ jnp.float32(batch["y"]) / len(out)
    solution = jax.scipy.sparse.linalg.cg(lambda v: gram @ v, target, tol=1e-7)[0]
    return jnp.mean((out @ solution - batch["y"]) ** 2) + jnp.linalg.slogdet(gram)[1]


def _ode_solver(out, batch):
    rate = _entropy(out, batch).mean()
    term = diffrax.ODETerm(lambda t, y, rate: rate * jnp.cos(y))
    return diffrax.diffeqsolve(
        term, diffrax.Heun(), 0, 1, 0.25, 0.0, rate, max_steps=4
    ).ys[0]


LOSSES = {
    "mean": lambda out, batch: _entropy(out, batch).mean(),
    "indexed": lambda out, b: (
        -jax.nn.log_softmax(out)[jnp.arange(len(out)), b["y"]].mean()
    ),
    "masked": _masked,
    "weighted": _weighted,
    "root": lambda out, batch: jnp.sqrt(jnp.mean(_entropy(out, batch) ** 2)),
    "variance": lambda out, b: _entropy(out, b).mean() + _entropy(out, b).var(),
    "soft maximum": lambda out, batch: jax.nn.logsumexp(_entropy(out, batch)),
    "pairwise": _pairwise,
    "cond": _branching,
    "scan": _scanned,
    "custom vjp": lambda out, batch: _masked(_normalized_gradient(out), batch),
    "custom jvp": lambda out, batch: _entropy(3 * _steeper(out), batch).mean(),
    "linear solver": _linear_solver,
    "ode solver": _ode_solver,
}


def make_knobs():
    return {"number": 1.0, "array": np.ones(CLASSES), "0-d": np.array(1.0), "rate": 1.0}


def edit(knobs, name):
    if isinstance(knobs[name], np.ndarray):
        knobs[name] *= 1.5  # In place.
    else:
        knobs[name] = 1.5


def make_scaling(knobs, wrapper):
    """A function of the outputs that reads the knobs, in a body that JAX remembers."""

    def scale(out):
        return out * knobs["number"] * knobs["array"][None] * knobs["0-d"]

    def body(out, _):
        return scale(out), None

    return {
        "none": scale,
        "jit": jax.jit(scale),
        "checkpoint": jax.checkpoint(scale),
        "scan": lambda out: lax.scan(body, out, length=1)[0],
        "cond": lambda out: lax.cond(out[0, 0] < 1e9, scale, jnp.sin, out),
    }[wrapper]


def make_optimizer(name, knobs, first_layer):
    """`first_layer` is how the paths of that layer's parameters start."""

    def is_first(params):
        def starts(path, _):
            return jax.tree_util.keystr(path).startswith(first_layer)

        return jax.tree.map_with_path(starts, params)

    def labels(params):
        return jax.tree.map(lambda first: "ab"[first], is_first(params))

    # A large eps, or Adam would magnify the rounding of a gradient near zero.
    rate = 0.1 * knobs["rate"]
    adam = optax.adam(rate / 4, eps=1e-2)
    schedule = optax.linear_schedule(rate / 2, rate, 2)
    if name == "scheduled":  # It takes no tracer, so a sweep traces each point whole.
        schedule = optax.warmup_cosine_decay_schedule(rate / 2, rate, 2, 6)
    return {
        "sgd": optax.sgd(rate, momentum=0.9, nesterov=True),
        "adasgd": oa.adasgd(3 * rate),
        "chained": optax.chain(optax.clip_by_global_norm(0.5), adam, optax.ema(0.5)),
        "masked": optax.chain(
            optax.add_decayed_weights(1.0, is_first), oa.adasgd(rate)
        ),
        "partitioned": optax.partition({"a": adam, "b": optax.set_to_zero()}, labels),
        "scheduled": optax.sgd(schedule),
        "injected": optax.inject_hyperparams(oa.adasgd)(schedule, 0.5),
        "accumulated": optax.MultiSteps(optax.sgd(rate), 2),
    }[name]


OPTIMIZERS = (
    *("sgd", "adasgd", "chained", "masked"),
    *("partitioned", "scheduled", "injected", "accumulated"),
)


def step_logs(loss, key):
    """The second is NaN at about half of the steps."""
    now_and_then = jnp.where(jax.random.bernoulli(key), loss, jnp.nan)
    return {"batch_loss": loss, "now_and_then": now_and_then}
