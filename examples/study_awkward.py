"""Coverage with discrete unknowns, kinks in the likelihood, and unusual latent values."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import study

X = np.linspace(-2, 2, 30)
AREAS = np.argwhere(np.ones((5, 6)))
TOUCHING = (np.abs(AREAS[:, None] - AREAS).sum(axis=-1) == 1).astype(int)
AUTO = {"latent": "auto"}


def change_point():
    before = np.arange(30) <= pm.DiscreteUniform("switch", 2, 26)
    rate = pt.where(before, pm.Exponential("early", 1), pm.Exponential("late", 1))
    pm.Poisson("y", rate, observed=np.r_[4, 3, 5, 2, 4, 6, 3, 2, 4, 5, np.arange(20) % 3])
    return {"early": 4.0, "late": 1.0}, ["late"], AUTO


def occupancy():
    present = pm.Bernoulli("present", pm.Beta("share", 2, 2), shape=40)
    seen = (np.arange(160).reshape(40, 4) % 3 == 0) & (np.arange(40) % 2 == 0)[:, None]
    pm.Bernoulli("y", present[:, None] * pm.Beta("detection", 2, 2), observed=seen)
    return {"share": 0.6, "detection": 0.35}, ["share"], AUTO


def quantile():
    line = pm.Normal("base", 0, 2) + pm.Normal("slope", 0, 1) * X
    pm.AsymmetricLaplace("y", mu=line, b=pm.HalfNormal("rate", 5), q=0.9, observed=np.sin(9 * X))
    return {"base": 1.0, "slope": 1.0, "rate": 2.0}, ["base", "slope"], {}


def broken_stick():
    hinge = pm.math.maximum(X - pm.Uniform("knot", -1.5, 1.5), 0)
    mean = pm.Normal("base", 0, 2) + pm.Normal("slope", 0, 2) * X + pm.Normal("bend", 0, 2) * hinge
    y = 2 * np.maximum(X, 0) + np.sin(9 * X) / 2
    pm.Normal("y", mean, pm.HalfNormal("sigma", 1), observed=y)
    return (
        {"base": 0.0, "slope": 0.0, "bend": 2.0, "knot": X[17], "sigma": 0.5},
        ["knot", "bend"],
        {},
    )


def mapped_counts(field):
    line = pm.Normal("base", 0, 2) + pm.Normal("slope", 0, 1) * X
    pm.Poisson("y", pt.exp(line + field), observed=np.arange(30) ** 2 % 17)
    return {"base": 2.0, "slope": 0.3}


def car():
    field = pm.CAR("field", np.zeros(30), TOUCHING, 0.9, pm.Gamma("tau", 2, 1))
    return mapped_counts(field) | {"tau": 1.0}, ["slope", "tau"], AUTO


def bym():
    plain = pm.HalfNormal("plain_sd", 1) * pm.Normal("plain", shape=30)
    field = plain + pm.HalfNormal("field_sd", 1) * pm.ICAR("field", W=TOUCHING)
    return mapped_counts(field) | {"plain_sd": 0.3, "field_sd": 0.6}, ["slope"], AUTO


def series():
    start = pm.Normal.dist(0, 100)
    walk = pm.GaussianRandomWalk("walk", sigma=pm.HalfNormal("step", 1), init_dist=start, shape=30)
    pm.Poisson("y", pt.exp(walk), observed=np.arange(30) ** 2 % 17)
    return {"walk_start": 2.0, "step": 0.2}, ["step"], AUTO


def extra_zeros():
    effects = pm.HalfNormal("sigma", 1) * pm.Normal("z", shape=60)
    mean, counts = pt.exp(pm.Normal("base", 0, 2) + effects), np.arange(60) ** 2 % 8
    pm.ZeroInflatedPoisson("y", pm.Beta("share", 2, 2), mean, observed=counts)
    return {"share": 0.6, "base": 1.5, "sigma": 0.7}, ["share"], AUTO


def few_trials():
    skill = pm.Normal("skill", pm.Normal("mean", 0, 3), pm.HalfNormal("spread", 2), shape=30)
    bias = pm.Normal("bias", pm.Normal("lean", 0, 2), pm.HalfNormal("bias_sd", 1), shape=30)
    pm.Binomial("hits", 4, pm.math.invprobit(skill / 2 - bias), observed=4 - np.arange(30) % 3)
    pm.Binomial("alarms", 4, pm.math.invprobit(-skill / 2 - bias), observed=np.arange(30) % 4)
    return {"mean": 2.0, "spread": 1.0, "lean": -0.5, "bias_sd": 0.5}, ["mean", "spread"], AUTO


MODELS = change_point, occupancy, quantile, broken_stick, car, bym, series, extra_zeros, few_trials
CELLS = {cell.__name__: cell for cell in MODELS}

if __name__ == "__main__":
    study.run_cells(__doc__, CELLS, "marginal_fab")
