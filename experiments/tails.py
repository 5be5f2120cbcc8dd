"""How does the quantile grow with log(1 / delta), under light and heavy tails?"""

import math

from common import Experiment, panels, reference_quadratic, tail

import optax_adasgd as oa

METRIC = "mean_sq_grad_norm"
# All three have E|noise|^2 = 1.
NOISES = {
    "bounded": oa.oracles.signs(1.0),
    "Gaussian": oa.oracles.gaussian(math.sqrt(2)),
    "Student t, 3 df": oa.oracles.student_t(math.sqrt(2 / 3), df=3),
}


def main(argv=None):
    run = Experiment("tails", __doc__, argv)
    runs, steps = run.pick(1_000_000, 400), run.pick(200, 20)
    problem = reference_quadratic()
    alpha = math.sqrt(problem.loss(problem.init) / problem.smoothness)
    optimizers = {
        "AdaSGD": oa.adasgd(learning_rate=1.0, gamma=1.0),
        "tuned SGD": oa.tuned_sgd(1.0, 1.0, 0.0, steps=steps, delta=1e-5, alpha=alpha),
    }
    figure, axes = panels(1, 2, height=4, sharey=True)
    for ax, (name, optimizer) in zip(axes, optimizers.items(), strict=True):
        for noise in run.pick(list(NOISES), ["Student t, 3 df"]):
            results = oa.simulate(
                problem,
                optimizer,
                NOISES[noise],
                runs=runs,
                steps=steps,
                metrics=METRIC,
                record_at=steps,
            )
            run.keep(f"{name}-{noise.split()[0]}", results)
            for delta in run.pick([0.5, 1e-2, 1e-5], [0.5]):
                quantile = tail(results, METRIC, 1 - delta)
                run.note(optimizer=name, noise=noise, delta=delta, quantile=quantile)
            oa.report.plot_tail(results, METRIC, label=noise, ax=ax)
        ax.set_title(f"{name}, T = {steps}, {runs:,} runs")
    run.save(figure)


if __name__ == "__main__":
    main()
