"""A network in each library: as a problem, and trained in that library's own way."""

import equinox as eqx
import jax
import jax.numpy as jnp
import optax
from flax import linen, nnx

import optax_adasgd as oa
from tests.fuzz.parts import CLASSES, FEATURES, step_logs


class Tree:
    """`head(outputs, batch)` is the loss. With `stateful`, the model has more state."""

    first_layer = "['first']"

    def __init__(self, width, stateful, head, pretrained=False):
        self.width, self.stateful, self.head = width, stateful, head
        self.pretrained = pretrained

    def start(self, key):
        """As `init`; if `pretrained`, with the same first layer for every key."""

        def pick(path, own, fixed):
            is_first = jax.tree_util.keystr(path).startswith(self.first_layer)
            return fixed if is_first else own

        if not self.pretrained:
            return self.init(key)
        return jax.tree.map_with_path(
            pick, self.init(key), self.init(jax.random.key(0))
        )

    def init(self, key):
        first, second = jax.random.split(key)
        return {
            "first": jax.random.normal(first, (FEATURES, self.width)) / 4,
            "second": jax.random.normal(second, (self.width, CLASSES)) / self.width,
        }

    def outputs(self, model, x):
        return jnp.tanh(x @ model["first"]) @ model["second"]

    def loss(self, model, batch):
        return self.head(self.outputs(model, batch["x"]), batch)

    def train(self, model, batch, key):
        kept = jax.random.bernoulli(key, 0.8, batch["x"].shape)
        return self.loss(model, {**batch, "x": batch["x"] * kept}), model

    def problem(self, data):
        train = self.train if self.stateful else None
        return oa.Problem.from_data(self.loss, self.start, data, train=train)

    def trainer(self, optimizer):
        return Trainer(self, optimizer)

    def loop(self, data, logs, optimizers, limit):
        """With `optimizers` of "dict" or "tuple", each of two trains a model."""

        def trainers(given):
            if optimizers == "one":
                return [self.trainer(given)]
            return list(
                map(self.trainer, given.values() if optimizers == "dict" else given)
            )

        def init(key, given):
            return [each.start(key) for each in trainers(given)]

        def step(states, given, batch, key):
            pairs = zip(trainers(given), states, strict=True)
            states = [each.step(state, batch, key) for each, state in pairs]
            return (states, step_logs(loss(states, batch), key)) if logs else states

        def loss(states, batch):
            return self.trainer(None).evaluate(states[-1], batch)

        diverged = (
            None if limit is None else lambda states: loss(states, data) < limit[0]
        )
        return oa.Loop(init, step, data, loss=loss, has_aux=logs, diverged=diverged)

    def split(self, model):
        """The tree that the optimizer sees, and how to put it back."""
        return model, lambda params, model: params


class Trainer:
    def __init__(self, network, optimizer):
        def start(key):
            model = network.start(key)
            return model, optimizer.init(network.split(model)[0])

        def step(state, batch, key):
            model, opt_state = state
            params, join = network.split(model)

            def objective(params):
                if network.stateful:
                    return network.train(join(params, model), batch, key)
                return network.loss(join(params, model), batch), model

            gradient, model = jax.grad(objective, has_aux=True)(params)
            updates, opt_state = optimizer.update(gradient, opt_state, params)
            return join(optax.apply_updates(params, updates), model), opt_state

        self.start, self.step = jax.jit(start), jax.jit(step)
        self.evaluate = jax.jit(lambda state, data: network.loss(state[0], data))


class _LinenNetwork(linen.Module):
    width: int
    stateful: bool

    @linen.compact
    def __call__(self, x, training=False):
        if self.stateful:
            x = linen.BatchNorm(not training, momentum=0.5)(x)
            x = linen.Dropout(0.2)(x, not training)
        maps = linen.Conv(max(1, self.width // 4), (3,), strides=3)(x[..., None])
        return linen.Dense(CLASSES)(linen.gelu(maps).reshape(len(x), -1))


class Linen(Tree):
    first_layer = "['params']['Conv_0']"

    def init(self, key):
        return _LinenNetwork(self.width, self.stateful).init(
            key, jnp.ones((1, FEATURES))
        )

    def outputs(self, model, x):
        return _LinenNetwork(self.width, self.stateful).apply(model, x)

    def train(self, model, batch, key):
        out, changed = _LinenNetwork(self.width, True).apply(
            model, batch["x"], True, rngs={"dropout": key}, mutable="batch_stats"
        )
        return self.head(out, batch), {**model, **changed}

    def problem(self, data):
        if not self.stateful:
            return super().problem(data)
        options = {
            "train": self.train,
            "trainable": {"params": True, "batch_stats": False},
        }
        return oa.Problem.from_data(self.loss, self.start, data, **options)

    def split(self, model):
        return {"params": model["params"]}, lambda params, model: {**model, **params}


class Equinox(Tree):
    first_layer = ".layers[0]"

    def module(self, key):
        return eqx.nn.MLP(FEATURES, CLASSES, self.width, 1, jax.nn.softplus, key=key)

    def init(self, key):
        return eqx.filter(self.module(key), eqx.is_array)

    def outputs(self, model, x):
        rest = eqx.filter(self.module(jax.random.key(0)), eqx.is_array, inverse=True)
        return jax.vmap(eqx.combine(model, rest))(x) / self.width**0.5


class Nnx(Tree):
    first_layer = "['layers'][0]"

    def module(self, rngs):
        for_first = nnx.Rngs(0) if self.pretrained else rngs
        first = nnx.Linear(FEATURES, self.width, rngs=for_first)
        norm = nnx.BatchNorm if self.stateful else nnx.LayerNorm
        last = nnx.Linear(self.width, CLASSES, rngs=rngs)
        return nnx.Sequential(first, nnx.tanh, norm(self.width, rngs=rngs), last)

    def outputs(self, model, x):
        return model(x) / self.width**0.5

    def problem(self, data):
        return oa.Problem.from_nnx(self.module, self.loss, data)

    def trainer(self, optimizer):
        return NnxTrainer(self, optimizer)


class NnxTrainer:
    def __init__(self, network, transformation):
        @nnx.jit
        def start(key):
            model = network.module(nnx.Rngs(key))
            return model, nnx.Optimizer(model, transformation, wrt=nnx.Param)

        @nnx.jit
        def update(model, optimizer, batch):
            optimizer.update(model, nnx.grad(network.loss)(model, batch))

        loss = nnx.jit(lambda model, data: network.loss(model, data))

        def step(state, batch, key):
            state[0].train()
            update(*state, batch)
            return state

        def evaluate(state, data):
            model = nnx.clone(state[0])
            model.eval()
            return loss(model, data)

        self.start, self.step, self.evaluate = start, step, evaluate


MODELS = {"tree": Tree, "Linen": Linen, "Equinox": Equinox, "NNX": Nnx}
