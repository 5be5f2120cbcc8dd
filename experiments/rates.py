"""Does one untuned setting move from 1/sqrt(T) to 1/T as sigma0 falls?"""

from common import Experiment, panels, reference_quadratic

import optax_adasgd as oa


def slope(results, metric, q):
    """The exponent of a quantile over the last decade, with its 95% interval."""
    value, *interval = results.rate(metric, q)
    return {"slope": value, "interval": interval}


def main(argv=None):
    run = Experiment("rates", __doc__, argv)
    size = {"runs": run.pick(1024, 384), "steps": run.pick(100_000, 200)}
    optimizer = oa.adasgd(learning_rate=1.0, gamma=1.0)
    ripple = oa.problems.ripple([-4.0, -1.0, 2.0, 3.0], amplitude=2.0)
    cases = {
        "non-convex": (ripple, "mean_sq_grad_norm", [10.0, 1.0, 0.1, 0.0]),
        "convex": (
            oa.problems.ill_conditioned(),
            "averaged_gap",
            [1.0, 1e-2, 1e-3, 0.0],
        ),
    }
    sigma1s = run.pick([0.0, 2.0], [2.0])
    figure, axes = panels(2, len(sigma1s), height=4, sharey="row", squeeze=False)
    for row, (case, (problem, metric, sigma0s)) in zip(
        axes, cases.items(), strict=True
    ):
        for ax, sigma1 in zip(row, sigma1s, strict=True):
            for sigma0 in run.pick(sigma0s, [1.0]):
                oracle = oa.oracles.signs(sigma0, sigma1)
                results = oa.simulate(
                    problem, optimizer, oracle, metrics=metric, **size
                )
                run.keep(f"{case}-{sigma0}-{sigma1}", results)
                fitted = slope(results, metric, 0.99)
                run.note(case=case, sigma0=sigma0, sigma1=sigma1, **fitted)
                label = f"noise {sigma0:g}: slope {fitted['slope']:.2f}"
                oa.report.plot_quantiles(
                    results, metric, quantiles=[0.99], label=label, ax=ax
                )
            ax.set_title(rf"{case}, $\sigma_1$ = {sigma1:g}", parse_math=True)
    run.save(figure)

    problem, metric = reference_quadratic(), "mean_sq_grad_norm"
    for sigma0, sigma1 in run.pick([(1, 0), (0, 0), (0, 2)], []):
        oracle = oa.oracles.signs(sigma0, sigma1)
        results = oa.simulate(problem, optimizer, oracle, metrics=metric, **size)
        run.keep(f"reference-{sigma0}-{sigma1}", results)
        fitted = slope(results, metric, 0.95)
        run.note(
            case="reference quadratic, 95%", sigma0=sigma0, sigma1=sigma1, **fitted
        )


if __name__ == "__main__":
    main()
