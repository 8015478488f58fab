"""Coverage where the likelihood levels off, modes are missing, or the prior is badly wrong."""

from functools import partial

import numpy as np
import pymc as pm
import study


def student_t(nu):
    mean, scale = pm.Normal("mean", 0, 10), pm.HalfNormal("scale", 5)
    pm.StudentT("y", nu=pm.Gamma("nu", 2, 0.1), mu=mean, sigma=scale, observed=np.zeros(30))
    return {"mean": 1.0, "scale": 1.0, "nu": nu}, ["mean", "nu"], {}


def negative_binomial(alpha):
    dose = np.linspace(-1, 1, 30)
    mean = pm.math.exp(pm.Normal("base", 0, 3) + pm.Normal("slope", 0, 2) * dose)
    pm.NegativeBinomial("y", mu=mean, alpha=pm.Exponential("alpha", 0.1), observed=np.ones(30))
    return {"base": 1.5, "slope": 0.5, "alpha": alpha}, ["slope", "alpha"], {}


def redundant():
    effects = pm.Normal("effects", 0, 1, shape=3)
    pm.Deterministic("contrast", effects[1] - effects[0])
    mean = pm.Normal("level", 0, 2) + effects[np.arange(18) % 3]
    pm.Normal("y", mean, pm.Exponential("sigma", 1), observed=np.zeros(18))
    return {"effects": [9.0, 11.0, 9.5], "level": -9.0, "sigma": 1.5}, ["contrast", "level"], {}


def separating():
    logit = pm.Normal("base", 0, 1.5) + pm.Normal("slope", 0, 2.5) * np.linspace(-2, 2, 20)
    pm.Bernoulli("y", logit_p=logit, observed=np.arange(20) % 2)
    return {"base": 0.5, "slope": 4.0}, ["slope"], {}


def censored(jacobian):
    design = np.c_[np.ones(20), np.random.default_rng(5).normal(size=(20, 2))]
    wish = pm.Normal.dist(design @ pm.Normal("b", 0, 100, shape=3), pm.HalfNormal("sigma", 20))
    pm.Censored("y", wish, lower=0, upper=None, observed=np.arange(20.0) % 2)
    return {"b": [-0.6, 0.3, 0.0], "sigma": 1.0}, ["b[1]"], {"jacobian": jacobian}


def conflict():
    rng = np.random.default_rng(6)
    design = rng.normal(size=(20, 3)) + rng.normal(size=(20, 1))
    mean = design @ pm.Normal("b", 0, 0.25, shape=3)
    pm.Normal("y", mean, pm.HalfNormal("sigma", 1), observed=np.zeros(20))
    return {"b": [0.5, 2.0, -1.5], "sigma": 1.0}, ["b[0]", "b[1]"], {}


CELLS = {
    "student-4": partial(student_t, 4.0),
    "student-200": partial(student_t, 200.0),
    "overdispersed": partial(negative_binomial, 2.0),
    "not-overdispersed": partial(negative_binomial, 1e5),
    "redundant": redundant,
    "separating": separating,
    "censored": partial(censored, True),
    "censored-no-jacobian": partial(censored, False),
    "conflict": conflict,
}


if __name__ == "__main__":
    study.run_cells(__doc__, CELLS, "marginal_pdr")
