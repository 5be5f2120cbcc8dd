"""How does the quantile grow with log(1 / delta), under light and heavy tails?"""

import math

import jax
import numpy as np
import optax
from common import Experiment, legend_below, panels, reference_quadratic

import optax_adasgd as oa

METRIC, CLIP = "mean_sq_grad_norm", 10.0
# All three have E|noise|^2 = 1.
NOISES = {
    "bounded": oa.oracles.signs(1.0),
    "Gaussian": oa.oracles.gaussian(math.sqrt(2)),
    "Student t": oa.oracles.student_t(math.sqrt(2 / 3), df=3),
}


def sharp_bound(problem, oracle, steps, delta):
    guarantee = oracle.guarantee(problem)
    bound = oa.bounds.sharp_nonconvex(
        smoothness=problem.smoothness,
        sigma0=guarantee.sigma0,
        sigma1=guarantee.sigma1,
        noise=guarantee.noise,
        variance_proxy=guarantee.variance_proxy,
        dimension=problem.init.size,
        learning_rate=1.0,
        gamma=1.0,
        initial_gap=problem.loss(problem.init),
        steps=steps,
        delta=delta,
    )
    return bound.mean_sq_grad_norm


def main(argv=None):
    run = Experiment("tails", __doc__, argv)
    steps = run.pick(200, 20)
    deltas = run.pick([0.5, 1e-3, 1e-6, 1e-9, 1e-12], [0.5, 0.1])
    problem = reference_quadratic()
    alpha = math.sqrt(problem.loss(problem.init) / problem.smoothness)
    optimizers = {
        "AdaSGD": oa.adasgd(learning_rate=1.0, gamma=1.0),
        "tuned SGD": oa.tuned_sgd(1.0, 1.0, 0.0, steps=steps, delta=1e-12, alpha=alpha),
    }
    optimizers["clipped AdaSGD"] = optax.chain(
        optax.clip_by_global_norm(CLIP), optimizers["AdaSGD"]
    )
    run.note(start=float(np.sum(jax.grad(problem.loss)(problem.init) ** 2)))
    figure, axes = panels(1, 3, height=4.4, sharey=True)
    for ax, (name, optimizer) in zip(axes, optimizers.items(), strict=True):
        for index, noise in enumerate(run.pick(NOISES, ["bounded"])):
            job = problem, optimizer, NOISES[noise], METRIC
            tail = oa.rare_tail(*job, steps=steps, delta=deltas[-1])
            run.keep(f"{name}-{noise.split()[0]}", tail)
            quantiles = [list(tail.quantile(delta)) for delta in deltas]
            run.note(
                optimizer=name, noise=noise, reached=tail.reached, quantiles=quantiles
            )
            if name == "AdaSGD" and NOISES[noise].guarantee(problem):
                bounds = [sharp_bound(problem, NOISES[noise], steps, d) for d in deltas]
                run.note(noise=noise, sharp_bounds=bounds)
                x, label = -np.log10(deltas), f"sharp bound, {noise}"
                ax.plot(x, bounds, "--", color=f"C{index}", label=label)
            oa.report.plot_tail(tail, label=noise, ax=ax)
        ax.set_title(f"{name}, T = {steps}")
        ax.get_legend().remove()
        ax.label_outer()
    legend_below(figure, axes[0], columns=4)
    run.save(figure)


if __name__ == "__main__":
    main()
