"""Counts and categories, mostly with a parameter for an effect that the data do not have."""

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt

from gallery.rows import family, standardised

row = family("Counts")


@row("Negative binomial, no overdispersion", "vcd/VonBort", "trend")
def negative_binomial(data):
    data = data[data["fisher"] == "yes"]  # The ten corps whose deaths follow Poisson's law.
    log_mean = pm.Normal("base", 0, 2) + pm.Normal("trend", 0, 1) * standardised(data["year"])
    alpha = pm.Exponential("alpha", 0.1)
    pm.NegativeBinomial("deaths", mu=pm.math.exp(log_mean), alpha=alpha, observed=data["deaths"])


@row("Beta-binomial, no overdispersion", None, "chance")
def beta_binomial():
    chance, size = pm.Beta("chance", 2, 2), pm.Exponential("size", 0.02)
    wins = np.random.default_rng(1).binomial(20, 0.3, 30)
    pm.BetaBinomial("wins", n=20, alpha=chance * size, beta=(1 - chance) * size, observed=wins)


@row("Zero inflation, none present", None, "slope")
def zero_inflated():
    rng = np.random.default_rng(2)
    x = rng.normal(size=60)
    mean = pm.math.exp(pm.Normal("base", 0, 2) + pm.Normal("slope", 0, 1) * x)
    counts = rng.poisson(np.exp(0.8 + 0.4 * x))
    pm.ZeroInflatedPoisson("counts", psi=pm.Beta("psi", 2, 2), mu=mean, observed=counts)


@row("Separated outcomes", "datasets/iris", "slope", open_ends=1)
def separation(data):
    data = data[data["Species"] != "virginica"]
    length = standardised(data["Petal.Length"])
    logit = pm.Normal("intercept", 0, 1.5) + pm.Normal("slope", 0, 2.5) * length
    pm.Bernoulli("versicolor", logit_p=logit, observed=data["Species"] == "versicolor")


@row("Softmax", "carData/Womenlf", "beta[1, 0]")
def softmax(data):
    design = np.c_[np.ones(len(data)), standardised(data["hincome"]), data["children"] == "present"]
    scores = design @ pm.Normal("beta", 0, 2.5, shape=(3, 2))
    chances = pm.math.softmax(pt.concatenate([np.zeros((len(data), 1)), scores], axis=1), axis=1)
    pm.Categorical("work", chances, observed=pd.factorize(data["partic"])[0])
