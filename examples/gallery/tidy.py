"""Twelve public data sets whose models the data identify well."""

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt

from gallery.rows import family

row = family("Tidy")


@row("Linear", "datasets/cars", "slope")
def cars(data):
    mean = pm.Normal("intercept", 0, 50) + pm.Normal("slope", 0, 10) * data["speed"].to_numpy()
    pm.Normal("distance", mean, pm.HalfNormal("sigma", 30), observed=data["dist"])


@row("Student t", "datasets/stackloss", "beta[Air.Flow]")
def stackloss(data):
    predictors = data[["Air.Flow", "Water.Temp", "Acid.Conc."]]
    pm.modelcontext(None).add_coord("predictor", predictors.columns)
    design = pm.Data("X", predictors - predictors.mean())
    mean = pm.Normal("intercept", 15, 20) + design @ pm.Normal("beta", 0, 5, dims="predictor")
    pm.StudentT("loss", nu=4, mu=mean, sigma=pm.HalfNormal("sigma", 5), observed=data["stack.loss"])


@row("Michaelis-Menten", "datasets/Puromycin", "K")
def puromycin(data):
    data = data[data["state"] == "treated"]
    top, half = pm.LogNormal("Vmax", 5, 1), pm.LogNormal("K", -2, 1.5)
    mean = top * data["conc"].to_numpy() / (half + data["conc"].to_numpy())
    pm.Normal("rate", mean, pm.HalfNormal("sigma", 20), observed=data["rate"])


@row("Logistic", "datasets/mtcars", "weight")
def mtcars(data):
    centred = (data["wt"] - data["wt"].mean()).to_numpy()
    logit = pm.Normal("intercept", 0, 2.5) + pm.Normal("weight", 0, 2.5) * centred
    pm.Bernoulli("manual", logit_p=logit, observed=data["am"])


@row("Binomial, with an ED50", "MASS/menarche", "median_age")
def menarche(data):
    intercept, slope = pm.Normal("intercept", 0, 5), pm.Normal("slope", 0, 5)
    pm.Deterministic("median_age", 13 - intercept / slope)
    logit = intercept + slope * (data["Age"].to_numpy() - 13)
    pm.Binomial("reached", data["Total"].to_numpy(), logit_p=logit, observed=data["Menarche"])


@row("Poisson with exposure", "boot/breslow", "rate_ratio")
def breslow(data):
    age = pm.Normal("age", -5, 3, shape=5)[pd.factorize(data["age"])[0]]
    smoking = pm.Normal("smoking", 0, 1)
    pm.Deterministic("rate_ratio", pm.math.exp(smoking))
    rate = pm.math.exp(age + smoking * data["smoke"].to_numpy())
    pm.Poisson("deaths", rate * data["n"].to_numpy(), observed=data["y"])


@row("Negative binomial", "datasets/warpbreaks", "wool")
def warpbreaks(data):
    tension = pm.Normal("tension", 3, 2, shape=3)[pd.factorize(data["tension"])[0]]
    mean = pm.math.exp(tension + pm.Normal("wool", 0, 1) * (data["wool"] == "B").to_numpy())
    pm.NegativeBinomial("breaks", mu=mean, alpha=pm.Gamma("alpha", 2, 0.1), observed=data["breaks"])


@row("Ordinal", "vcd/Arthritis", "treated")
def arthritis(data):
    improved = data["Improved"].map({"Some": 1, "Marked": 2}).fillna(0).astype(int)
    ordered = pm.distributions.transforms.ordered
    cuts = pm.Normal("cuts", 0, 3, transform=ordered, initval=[0, 1], shape=2)
    effect = pm.Normal("treated", 0, 2) * (data["Treatment"] == "Treated").to_numpy()
    pm.OrderedLogistic("improved", effect, cuts, observed=improved, compute_p=False)


@row("Weibull, censored", "MASS/motors", "heat")
def motors(data):
    # Each temperature's test stopped at a set time, which bounds all of its motors.
    stop = data.groupby("temp")["time"].transform("max").to_numpy() / 1000
    scale = pm.Normal("base", 1, 2) + pm.Normal("heat", 0, 2) * (data["temp"].to_numpy() - 180) / 30
    life = pm.Weibull.dist(pm.LogNormal("shape", 0.5, 1), pm.math.exp(scale))
    pm.Censored("life", life, lower=None, upper=stop, observed=data["time"] / 1000)


@row("Gamma", "datasets/trees", "powers[1]")
def trees(data):
    logs = np.log(data[["Girth", "Height"]])
    powers, shape = pm.Normal("powers", 0, 3, shape=2), pm.LogNormal("shape", 3, 2)
    mean = pm.math.exp(pm.Normal("base", 3, 2) + (logs - logs.mean()).to_numpy() @ powers)
    pm.Gamma("volume", shape, shape / mean, observed=data["Volume"])


@row("Autoregression", "datasets/lh", "rho[1]")
def hormone(data):
    rho, sigma = pm.Normal("rho", 0, 2, shape=2), pm.HalfNormal("sigma", 1)
    start = pm.Normal.dist(0, 10)
    pm.AR("level", rho, sigma, constant=True, init_dist=start, observed=data["value"])


@row("Normal mixture", "datasets/faithful", "means[0]")
def faithful(data):
    ordered = pm.distributions.transforms.ordered
    means = pm.Normal("means", 70, 20, transform=ordered, initval=[50, 80], shape=2)
    short = pm.Beta("short", 2, 2)
    weights = pt.stack([short, 1 - short])
    pm.NormalMixture("wait", weights, means, pm.HalfNormal("sigma", 10), observed=data["waiting"])
