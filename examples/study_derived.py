"""Coverage for quantities whose slices are curved, and for simultaneous likelihood ratios."""

from functools import partial

import numpy as np
import pymc as pm
import study


def eta_squared(share):
    """Three groups of ten."""
    means, sigma = pm.Normal("means", 5, 5, shape=3), pm.HalfNormal("sigma", 2)
    pm.Deterministic("eta_squared", means.var() / (means.var() + sigma**2))
    pm.Normal("y", means[np.arange(30) % 3], sigma, observed=np.zeros(30))
    spread = np.sqrt(1.5 * share / (1 - share))
    return {"means": 5 + spread * np.array([-1, 0, 1]), "sigma": 1.0}, ["eta_squared"]


def product():
    """Two slopes on 20 rows, each about half a standard error from zero."""
    slopes = pm.Normal("slopes", 0, 2, shape=2)
    pm.Deterministic("product", slopes.prod())
    mean = pm.Normal("level", 0, 5) + np.random.default_rng(1).normal(size=(20, 2)) @ slopes
    pm.Normal("y", mean, pm.HalfNormal("sigma", 2), observed=np.zeros(20))
    return {"slopes": [0.12, 0.12], "level": 0.0, "sigma": 1.0}, ["product"]


def risk_differences():
    """Three arms of ten, against a control of ten."""
    risks = pm.Beta("risks", 1, 1, shape=4)
    pm.Deterministic("differences", risks[1:] - risks[0])
    pm.Binomial("y", 10, risks, observed=np.ones(4))
    return {"risks": [0.3, 0.1, 0.5, 0.8]}, ["differences"]


CELLS = {
    "eta-0.02": (partial(eta_squared, 0.02), "marginal_fab"),
    "eta-0.3": (partial(eta_squared, 0.3), "marginal_fab"),
    "product": (product, "marginal_fab"),
    "risk-differences": (risk_differences, "max_lr"),
}


def main():
    options = study.parser(__doc__)
    options.add_argument("--cells", nargs="+", choices=CELLS, default=list(CELLS))
    options.set_defaults(replications=256)
    flags = options.parse_args()
    for name in flags.cells:
        build, statistic = CELLS[name]
        flags.statistic = [statistic]
        with pm.Model() as model:
            truth, scalars = build()
        study.run(name, model, truth, scalars, flags)


if __name__ == "__main__":
    main()
