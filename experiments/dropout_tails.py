"""Does `rare_tail` agree with millions of ordinary runs of a network with dropout?"""

import numpy as np
import optax
from common import Experiment, panels
from flax import nnx

import optax_adasgd as oa


def make_model(rngs):
    first, last = nnx.Linear(2, 8, rngs=rngs), nnx.Linear(8, 1, rngs=rngs)
    return nnx.Sequential(first, nnx.tanh, nnx.Dropout(0.2, rngs=rngs), last)


def loss(model, batch):
    return optax.squared_error(model(batch[0])[:, 0], batch[1]).mean()


def main(argv=None):
    run = Experiment("dropout_tails", __doc__, argv)
    x = np.random.default_rng(0).normal(size=(32, 2))
    data = x, np.sin(x.sum(1))
    problem = oa.Problem.from_nnx(make_model, loss, data, name="network with dropout")
    job, steps = (problem, oa.adasgd(0.5), oa.oracles.epochs(4)), run.pick(24, 2)
    runs, deltas = run.pick(8_000_000, 4000), run.pick([1e-3, 1e-5, 1e-6], [1e-2])
    plain = oa.simulate(*job, runs=runs, steps=steps, record_at=steps)
    effort = run.pick({}, {"plain_runs": 1})
    tail = oa.rare_tail(*job, "final_loss", steps=steps, delta=deltas[-1], **effort)
    run.keep("tail", tail)
    for delta in deltas:
        run.note(
            delta=delta,
            rare_tail=list(tail.quantile(delta)),
            plain=list(np.ravel(plain.quantile("final_loss", 1 - delta))),
        )
    figure, ax = panels(1, 1)
    oa.report.plot_tail(plain, "final_loss", label=f"{runs:,} ordinary runs", ax=ax)
    oa.report.plot_tail(tail, label="rare_tail", ax=ax)
    run.save(figure)


if __name__ == "__main__":
    main()
