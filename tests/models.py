"""One network with BatchNorm and dropout, in three libraries, on the raw wine data."""

import equinox as eqx
import jax
import numpy as np
import optax
from flax import linen, nnx
from sklearn import datasets

import optax_adasgd as oa

_X, _Y = datasets.load_wine(return_X_y=True)
_ORDER = np.random.default_rng(0).permutation(len(_Y))
X, X_TEST = np.split(_X[_ORDER].astype(np.float32), [128])
Y, Y_TEST = np.split(_Y[_ORDER].astype(np.int32), [128])


def entropy(logits, labels):
    return optax.softmax_cross_entropy_with_integer_labels(logits, labels).mean()


class Nnx:
    """Each class has a `problem`, and the library's own way to train it."""

    def __init__(self, rate, seed=None):
        self.rate = rate

        def make(rngs):
            return self.make(rngs if seed is None else nnx.Rngs(seed))

        self.problem = oa.Problem.from_nnx(make, self.loss, (X, Y))

    def make(self, rngs):
        return nnx.Sequential(
            nnx.BatchNorm(13, momentum=0.8, rngs=rngs),
            nnx.Dropout(self.rate, rngs=rngs),
            nnx.Linear(13, 3, rngs=rngs),
        )

    def loss(self, model, batch):
        return entropy(model(batch[0]), batch[1])

    def plain_loop(self, transformation, seed, batches):
        model = self.make(nnx.Rngs(jax.random.key(seed)))
        optimizer = nnx.Optimizer(model, transformation, wrt=nnx.Param)

        @nnx.scan(in_axes=(nnx.Carry, 0), out_axes=nnx.Carry)
        def train(carry, batch):
            model, optimizer = carry
            optimizer.update(model, nnx.grad(self.loss)(model, batch))
            return model, optimizer

        model, _ = train((model, optimizer), batches)
        model.eval()
        return self.loss(model, (X, Y))


class LinenNetwork(linen.Module):
    rate: float

    @linen.compact
    def __call__(self, x, training):
        x = linen.BatchNorm(not training, momentum=0.8)(x)
        return linen.Dense(3)(linen.Dropout(self.rate)(x, not training))


class Linen:
    def __init__(self, rate, seed=None):
        self.network = LinenNetwork(rate)
        self.problem = oa.Problem.from_data(
            self.loss,
            self.make if seed is None else self.make(jax.random.key(seed)),
            (X, Y),
            train=self.train,
            trainable={"params": True, "batch_stats": False},
        )

    def make(self, key):
        return self.network.init(key, X, False)

    def loss(self, model, batch):
        return entropy(self.network.apply(model, batch[0], False), batch[1])

    def train(self, model, batch, key):
        logits, changed = self.network.apply(
            model, batch[0], True, rngs={"dropout": key}, mutable="batch_stats"
        )
        return entropy(logits, batch[1]), {**model, **changed}

    def plain_loop(self, optimizer, seed, batches):
        def step(carry, item):
            model, state = carry
            grads, model = jax.grad(
                lambda params: self.train({**model, "params": params}, *item),
                has_aux=True,
            )(model["params"])
            updates, state = optimizer.update(grads, state, model["params"])
            params = optax.apply_updates(model["params"], updates)
            return ({**model, "params": params}, state), ()

        model = self.make(jax.random.key(seed))
        keys = jax.random.split(jax.random.key(seed + 2**20), len(batches[1]))
        carry = model, optimizer.init(model["params"])
        return self.loss(jax.lax.scan(step, carry, (batches, keys))[0][0], (X, Y))


class Equinox:
    def __init__(self, rate, seed=None):
        self.rate = rate
        self.static = eqx.filter(
            self.make(jax.random.key(0))[0], eqx.is_array, inverse=True
        )

        def init(key):
            key = key if seed is None else jax.random.key(seed)
            return eqx.filter(self.make(key), eqx.is_array)

        self.problem = oa.Problem.from_data(
            self.loss, init, (X, Y), train=self.train, trainable=(True, False)
        )

    def make(self, key):
        layers = [
            eqx.nn.BatchNorm(13, "rows", momentum=0.8, mode="batch"),
            eqx.nn.Dropout(self.rate),
            eqx.nn.Linear(13, 3, key=key),
        ]
        return eqx.nn.make_with_state(eqx.nn.Sequential)(layers)

    def forward(self, network, state, batch, key):
        apply = jax.vmap(
            lambda x, key: network(x, state, key=key),
            out_axes=(0, None),
            axis_name="rows",
        )
        logits, state = apply(batch[0], jax.random.split(key, len(batch[0])))
        return entropy(logits, batch[1]), state

    def loss(self, model, batch):
        network = eqx.nn.inference_mode(eqx.combine(model[0], self.static))
        return self.forward(network, model[1], batch, jax.random.key(0))[0]

    def train(self, model, batch, key):
        network = eqx.combine(model[0], self.static)
        value, state = self.forward(network, model[1], batch, key)
        return value, (model[0], state)

    def plain_loop(self, optimizer, seed, batches):
        def step(carry, item):
            params, state, opt_state = carry
            network = eqx.combine(params, self.static)
            grads, state = eqx.filter_grad(self.forward, has_aux=True)(
                network, state, *item
            )
            updates, opt_state = optimizer.update(grads, opt_state, params)
            return (eqx.apply_updates(params, updates), state, opt_state), ()

        params, state = eqx.filter(self.make(jax.random.key(seed)), eqx.is_array)
        keys = jax.random.split(jax.random.key(seed + 2**20), len(batches[1]))
        carry = params, state, optimizer.init(params)
        return self.loss(jax.lax.scan(step, carry, (batches, keys))[0][:2], (X, Y))


LIBRARIES = [Nnx, Linen, Equinox]
