"""Latent values that are no group effects."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from gallery.rows import family, standardised

row = family("Latent values")


def kernel():
    return pm.HalfNormal("height", 1) ** 2 * pm.gp.cov.Matern52(1, pm.InverseGamma("length", 5, 5))


@row("HSGP", "datasets/Nile", "sigma", latent="auto")
def hsgp(data):
    process = pm.gp.HSGP(m=[20], c=1.5, cov_func=kernel())
    trend = process.prior("trend", standardised(data["time"])[:, None])
    pm.Normal("flow", trend, pm.HalfNormal("sigma", 1), observed=standardised(data["value"]))


@row("Latent GP", None, "base", latent="auto")
def latent_gp():
    times = np.linspace(-2, 2, 25)
    trend = pm.gp.Latent(cov_func=kernel()).prior("trend", times[:, None])
    counts = np.random.default_rng(4).poisson(np.exp(1.5 + 0.6 * np.sin(2 * times)))
    pm.Poisson("counts", pm.math.exp(pm.Normal("base", 0, 2) + trend), observed=counts)


@row("Measurement error", None, "slope", latent="auto")
def measurement_error():
    x, x_error, y_error = np.random.default_rng(5).normal(size=(3, 40))
    true_x = pm.Normal("true_x", 0, 1, shape=40)
    pm.Normal("measured_x", true_x, 0.5, observed=x + 0.5 * x_error)
    mean = pm.Normal("intercept", 0, 1) + pm.Normal("slope", 0, 1) * true_x
    pm.Normal("y", mean, pm.Exponential("sigma", 1), observed=0.7 * x + 0.6 * y_error)


@row("Missing predictor", "datasets/airquality", "slope")
def missing_predictor(data):
    centre, spread = pm.Normal("centre", 0, 1), pm.HalfNormal("spread", 1)
    ozone = pm.Normal("ozone", centre, spread, observed=standardised(np.log(data["Ozone"])))
    mean = pm.Normal("intercept", 0, 1) + pm.Normal("slope", 0, 1) * ozone
    pm.Normal("heat", mean, pm.HalfNormal("sigma", 1), observed=standardised(data["Temp"]))


@row("Factor analysis", "datasets/attitude", "loadings[0]", latent="auto")
def factor_analysis(data):
    items = standardised(data[["rating", "complaints", "privileges", "learning", "raises"]])
    loadings = pm.HalfNormal("loadings", 1, shape=5)
    mean = pt.outer(pm.Normal("scores", shape=len(items)), loadings)
    pm.Normal("items", mean, pm.HalfNormal("unique", 1, shape=5), observed=items)
