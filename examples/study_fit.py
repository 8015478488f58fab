"""How often `check_fit` rejects a true model, and how often each check finds its own fault.

The posterior predictive p-values have the same discrepancy, at each posterior draw and unrefitted.
"""

import logging
import warnings
from functools import partial

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import study

import pymc_calibrate as pm_calibrate
from pymc_calibrate.core.checks.hmc import sample_posterior
from pymc_calibrate.core.problem import new_seeds
from pymc_calibrate.core.statistics import PDR
from pymc_calibrate.model.compiled import prepared_in
from pymc_calibrate.run.adequacy.checks import choose
from pymc_calibrate.run.analysis import Analysis

FEW, X, GROUP = np.linspace(-1, 1, 15), np.linspace(-1, 1, 30), np.repeat(np.arange(15), 3)


def line(x, width=5):
    return pm.Normal("base", 0, width) + pm.Normal("slope", 0, width) * x


def normal(x, width=5):
    pm.Normal("y", line(x, width), pm.HalfNormal("sigma", width), observed=np.sin(9 * x))


def poisson(x):
    pm.Poisson("y", pt.exp(line(x)), observed=np.ones(x.size))


def logistic():
    pm.Bernoulli("y", logit_p=line(X, 2.5), observed=np.zeros(30))


def mixed():
    effects = pm.HalfNormal("tau", 5) * pm.Normal("z", shape=15)
    pm.Normal(
        "y", pm.Normal("mu", 0, 5) + effects[GROUP], pm.HalfNormal("sigma", 5), observed=GROUP % 2
    )


def autoregression(rng):
    return X + np.convolve(rng.normal(size=49), 0.5 ** np.arange(20), "valid")


def with_an_outlier(rng):
    return rng.normal(X) + 4 * (np.arange(30) == rng.integers(30))


REGRESSION, COUNTS = partial(normal, X), partial(poisson, X)
TRUE = {
    "normal": (partial(normal, FEW), lambda rng: rng.normal(FEW)),
    "poisson": (partial(poisson, FEW), lambda rng: rng.poisson(np.exp(0.7 + FEW))),
    "logistic": (logistic, lambda rng: 1 * (rng.logistic(size=30) < 1.5 * X)),
    "mixed": (mixed, lambda rng: rng.normal(rng.normal(size=15)[GROUP])),
    "conflict": (partial(normal, FEW, 0.3), lambda rng: rng.normal(3 + 2 * FEW, 1.5)),
}
FAULTS = {
    "overdispersion": (COUNTS, lambda rng: rng.poisson(np.exp(1.5 + X) * rng.gamma(7, 1 / 7, 30))),
    "underdispersion": (COUNTS, lambda rng: rng.binomial(12, np.exp(1.7 + X / 2) / 12)),
    "extra_zeros": (COUNTS, lambda rng: rng.poisson(np.exp(1 + X / 2)) * (rng.random(30) > 0.15)),
    "skewness": (REGRESSION, lambda rng: X + rng.gamma(3, size=30)),
    "outliers": (REGRESSION, with_an_outlier),
    "curvature": (REGRESSION, lambda rng: rng.normal(3 * X + 1.3 * X**2)),
    "changing_spread": (REGRESSION, lambda rng: rng.normal(3 * X, np.exp(0.6 * X))),
    "dependence": (REGRESSION, autoregression),
    "effects (z)": (mixed, lambda rng: rng.normal(3 * rng.exponential(size=15)[GROUP])),
}


def posterior_predictive(compiled, y, name, rng):
    """The effects are at their mode given each draw, in the observed and the replicated data."""
    analysis = Analysis.of(prepared_in(compiled), {"y": y})
    fit = analysis.fit([PDR])
    checks, statistic, _ = choose(analysis, fit, {})
    if (draws := sample_posterior(fit, rng)) is None or name not in (
        names := [c.name for c in checks]
    ):
        return np.nan
    draws = draws[::4].copy()
    datasets = np.tile(y, (len(draws), 1)), statistic.simulate(draws, new_seeds(rng, len(draws)))
    seen, replicated = (statistic.at(draws, 1.0 * x)[:, names.index(name)] for x in datasets)
    return float(np.mean(replicated >= seen))


def replicate(compiled, draw, name, flags, index):
    y = draw(rng := np.random.default_rng([flags.seed, index]))
    options = {"draws": flags.draws, "cores": flags.cores, "random_seed": index}
    table = pm_calibrate.check_fit(compiled, {"y": y}, progressbar=False, **options)
    if name in TRUE:
        return {"adjusted": table["adjusted"].min()}
    own = table["p_value"].get(name, np.nan)
    return {"own": own, "posterior predictive": posterior_predictive(compiled, y, name, rng)}


if __name__ == "__main__":
    parser, cells = study.parser(__doc__), TRUE | FAULTS
    parser.add_argument("--cells", nargs="+", choices=cells, default=list(cells))
    parser.set_defaults(replications=256)
    flags = parser.parse_args()
    logging.getLogger("pymc").setLevel(logging.CRITICAL)
    warnings.simplefilter("ignore")
    for name in flags.cells:
        with pm.Model() as model:
            cells[name][0]()
        one = partial(
            replicate, pm_calibrate.compile_model(model, latent="auto"), cells[name][1], name, flags
        )
        records = study.repeated(one, f"fit-{name.split()[0]}", flags)
        shares = {
            level: (100 * (records <= level).mean()).round(1).to_dict() for level in (0.05, 0.2)
        }
        print(name, shares, f"{records.isna().sum().sum()} missing", flush=True)
