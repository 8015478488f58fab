"""Regressions with weakly identified parts, and the two other ways to write a model."""

import numpy as np
import pandas as pd
import pymc as pm
from scipy.interpolate import BSpline

from gallery.rows import family, standardised

row, front_end = family("Regression"), family("Front ends")
SWISS = ["Education", "Agriculture", "Examination", "Catholic", "Infant.Mortality"]


@row("Student t, free `nu`", "datasets/morley", "speed")
def student_t(data):
    speed, sigma = pm.Normal("speed", 800, 200), pm.HalfNormal("sigma", 100)
    pm.StudentT("runs", nu=pm.Gamma("nu", 2, 0.1), mu=speed, sigma=sigma, observed=data["Speed"])


@row("Intercept and every level", "datasets/PlantGrowth", "contrast")
def every_level(data):
    effects = pm.Normal("effects", 0, 1, shape=3)
    pm.Deterministic("contrast", effects[2] - effects[0])
    mean = pm.Normal("intercept", 5, 2) + effects[pd.factorize(data["group"])[0]]
    pm.Normal("weight", mean, pm.Exponential("sigma", 1), observed=data["weight"])


@row("Collinear predictors", "datasets/longley", "beta[2]")
def collinear(data):
    design = standardised(data.drop(columns=["rownames", "Employed"]))
    mean = pm.Normal("intercept", 0, 1) + design @ pm.Normal("beta", 0, 1, shape=6)
    pm.Normal("employed", mean, pm.Exponential("sigma", 1), observed=standardised(data["Employed"]))


@row("Spline", "MASS/mcycle", "at_20_ms")
def spline(data):
    times = data["times"].to_numpy()
    knots = np.pad(np.quantile(times, np.linspace(0, 1, 10)), 3, mode="edge")
    basis = BSpline.design_matrix(np.append(times, 20.0), knots, 3).toarray()
    level, weights = pm.Normal("level", 0, 50), pm.Normal("weights", 0, 100, shape=basis.shape[1])
    pm.Deterministic("at_20_ms", level + basis[-1] @ weights)
    sigma = pm.Exponential("sigma", 1 / 30)
    pm.Normal("acceleration", level + basis[:-1] @ weights, sigma, observed=data["accel"])


def fertility(data, beta):
    mean, sigma = standardised(data[SWISS]) @ beta, pm.HalfNormal("sigma", 1)
    pm.Normal("fertility", mean, sigma, observed=standardised(data["Fertility"]))


@row("Lasso prior", "datasets/swiss", "beta[0]")
def lasso(data):
    fertility(data, pm.Laplace("beta", 0, 0.1, shape=5))


@row("Horseshoe prior", "datasets/swiss", "beta[0]")
def horseshoe(data):
    scales = pm.HalfCauchy("overall", 0.5) * pm.HalfCauchy("each", 1, shape=5)
    fertility(data, pm.Deterministic("beta", scales * pm.Normal("unit", shape=5)))


@front_end("Bambi, default priors", "datasets/ToothGrowth", "dose")
def bambi_defaults(data):
    import bambi

    return bambi.Model("len ~ dose + supp", data, family="t")


@front_end("`pymc.dims`", "MASS/cats", "slope")
def named_dims(data):
    import pymc.dims as pmd

    pm.modelcontext(None).add_coord("cat", data.index)
    body = pmd.Data("body", standardised(data["Bwt"]), dims="cat")
    mean = pmd.Normal("intercept", 10, 5) + pmd.Normal("slope", 0, 5) * body
    heart = pmd.Data("weights", data["Hwt"].to_numpy(), dims="cat")
    pmd.Normal("heart", mean, pmd.HalfNormal("sigma", 3), observed=heart, dims="cat")
