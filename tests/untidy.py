"""Models whose likelihood levels off or whose modes lie on an edge, each compiled once."""

from functools import cache

import numpy as np
import pymc as pm
from scipy import stats

import pymc_calibrate as pc

QUANTILES = (np.arange(30) + 0.5) / 30  # Data made from these fit their law as well as any can.
NORMAL = stats.norm.ppf(QUANTILES, 1.0)
POISSON = stats.poisson.ppf(QUANTILES, 4.0).astype(int)
BINOMIAL = stats.binom.ppf(QUANTILES, 12, 0.3).astype(int)
LEVEL = np.arange(30) % 3
DOSE = np.linspace(-2, 2, 20)

_rng = np.random.default_rng(5)
DESIGN = np.c_[np.ones(20), _rng.normal(size=(20, 2))]
SPENDING = np.maximum(DESIGN @ [-0.6, 0.3, 0.0] + _rng.normal(size=20), 0)


def compiled(build):
    """Turn a function that fills a model, and may return options, into one that compiles it."""

    @cache
    def model_of(*arguments):
        with pm.Model() as model:
            options = build(*arguments) or {}
        return pc.compile_model(model, **options)

    return model_of


@compiled
def student_t():
    mean, scale = pm.Normal("mean", 0, 10), pm.HalfNormal("scale", 5)
    pm.StudentT("y", nu=pm.Gamma("nu", 2, 0.1), mu=mean, sigma=scale, observed=NORMAL)


@compiled
def negative_binomial():
    mean, alpha = pm.HalfNormal("mean", 10), pm.Exponential("alpha", 0.1)
    pm.NegativeBinomial("y", mu=mean, alpha=alpha, observed=POISSON)


@compiled
def beta_binomial():
    mean, size = pm.Beta("mean", 2, 2), pm.Exponential("size", 0.02)
    pm.BetaBinomial("y", n=12, alpha=mean * size, beta=(1 - mean) * size, observed=BINOMIAL)


@compiled
def zero_inflated():
    pm.ZeroInflatedPoisson("y", pm.Beta("psi", 2, 2), pm.HalfNormal("mean", 10), observed=POISSON)


@compiled
def redundant():
    first, second = pm.Normal("first", 0, 5, shape=3), pm.Normal("second", 0, 5, shape=2)
    pm.Deterministic("contrast", first[1] - first[0])
    mean = pm.Normal("intercept", 0, 10) + first[LEVEL] + second[np.arange(30) % 2]
    pm.Normal("y", mean, pm.HalfNormal("sigma", 5), observed=NORMAL + LEVEL)


@compiled
def separated():
    scale = pm.Data("scale", 2.5)
    logit = pm.Normal("intercept", 0, scale) + pm.Normal("slope", 0, scale) * DOSE
    pm.Bernoulli("y", logit_p=logit, observed=DOSE > 0)


@compiled
def signal():
    pm.Poisson("count", pm.HalfFlat("signal") + 2, observed=10)
    return {"jacobian": False}


@compiled
def tobit(jacobian):
    wish = pm.Normal.dist(DESIGN @ pm.Normal("b", 0, 100, shape=3), pm.HalfNormal("sigma", 20))
    pm.Censored("y", wish, lower=0, upper=None, observed=SPENDING)
    return {"jacobian": jacobian}
