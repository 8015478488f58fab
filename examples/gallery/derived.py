"""Effect sizes, products and differences, whose slices bend, shrink to a point or meet an edge."""

import numpy as np
import pandas as pd
import pymc as pm

from gallery.rows import family

row = family("Derived")


@row("Eta squared", "datasets/PlantGrowth", "eta_squared")
def eta_squared(data):
    means, sigma = pm.Normal("means", 5, 5, shape=3), pm.HalfNormal("sigma", 2)
    pm.Deterministic("eta_squared", means.var() / (means.var() + sigma**2))
    pm.Normal("weight", means[pd.factorize(data["group"])[0]], sigma, observed=data["weight"])


@row("A zero-inflated mean, with no extra zeros", None, "mean")
def inflated_mean():
    psi, mu = pm.Beta("psi", 2, 2), pm.HalfNormal("mu", 2)
    pm.Deterministic("mean", psi * mu)
    pm.ZeroInflatedPoisson("y", psi, mu, observed=np.random.default_rng(3).poisson(0.8, 150))


@row("Risk difference, 0 of 8 against 8 of 8", None, "difference")
def risk_difference():
    risks = pm.Beta("risks", 1, 1, shape=2)
    pm.Deterministic("difference", risks[1] - risks[0])
    pm.Binomial("events", 8, risks, observed=[0, 8])


@row("Risk ratio, 0 of 20 against 9 of 20", None, "ratio")
def risk_ratio():
    risks = pm.Beta("risks", 1, 1, shape=2)
    pm.Deterministic("ratio", risks[0] / risks[1])
    pm.Binomial("events", 20, risks, observed=[0, 9])


@row("An indirect effect near zero", None, "indirect")
def mediation():
    rng = np.random.default_rng(4)
    x = rng.normal(size=40)
    m = 0.2 * x + rng.normal(size=40)
    y = 0.2 * m + 0.3 * x + rng.normal(size=40)
    a, b, direct = (pm.Normal(name, 0, 2) for name in ("a", "b", "direct"))
    levels, scales = pm.Normal("levels", 0, 5, shape=2), pm.HalfNormal("scales", 2, shape=2)
    pm.Deterministic("indirect", a * b)
    mediator = pm.Normal("m", levels[0] + a * x, scales[0], observed=m)
    pm.Normal("y", levels[1] + b * mediator + direct * x, scales[1], observed=y)


@row("A season's amplitude", "datasets/nottem", "amplitude")
def amplitude(data):
    months = 2 * np.pi * np.arange(36) / 12
    waves = np.c_[np.cos(months), np.sin(months), np.cos(2 * months), np.sin(2 * months)]
    sizes = pm.Normal("sizes", 0, 20, shape=4)
    pm.Deterministic("amplitude", pm.math.sqrt(sizes[2] ** 2 + sizes[3] ** 2))
    mean = pm.Normal("level", 50, 20) + waves @ sizes
    pm.Normal("degrees", mean, pm.HalfNormal("sigma", 5), observed=data["value"][:36])


@row("A synthetic control's impact", None, "impact")
def synthetic_control():
    rng = np.random.default_rng(5)
    donors = 20 + rng.normal(size=(50, 6)).cumsum(axis=0) + rng.normal(0, 3, 6)
    treated = donors @ [0.5, 0.3, 0.2, 0, 0, 0] + rng.normal(0, 0.5, 50) + 2 * (np.arange(50) >= 40)
    weights = pm.Dirichlet("weights", np.ones(6))
    pm.Deterministic("impact", treated[40:].mean() - donors[40:].mean(axis=0) @ weights)
    pm.Normal("before", donors[:40] @ weights, pm.HalfNormal("sigma", 1), observed=treated[:40])
