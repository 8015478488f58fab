"""Censored outcomes."""

import numpy as np
import pymc as pm

from gallery.rows import family, standardised

row = family("Survival")


@row("Tobit", "survival/tobin", "beta[0]")
def tobit(data):
    design = standardised(data[["age", "quant"]])
    mean = pm.Normal("intercept", 0, 10) + design @ pm.Normal("beta", 0, 10, shape=2)
    wish = pm.Normal.dist(mean, pm.HalfNormal("sigma", 10))
    pm.Censored("spending", wish, lower=0, upper=None, observed=data["durable"])


@row("Weibull with drop-out", "survival/ovarian", "treated", censoring="independent")
def drop_out(data):
    years = data["futime"].to_numpy() / 365
    scale = pm.Normal("base", 1, 2) + pm.Normal("treated", 0, 2) * (data["rx"] == 2).to_numpy()
    life = pm.Weibull.dist(pm.LogNormal("shape", 0, 1), pm.math.exp(scale))
    left = np.where(data["fustat"] == 1, np.inf, years)
    pm.Censored("life", life, lower=None, upper=left, observed=years)


@row("Weibull, a trial of remission", "MASS/gehan", "treated", censoring="independent")
def remission(data):
    scale = (
        pm.Normal("base", 2, 2) + pm.Normal("treated", 0, 2) * (data["treat"] == "6-MP").to_numpy()
    )
    life = pm.Weibull.dist(pm.LogNormal("shape", 0, 1), pm.math.exp(scale))
    left = np.where(data["cens"] == 1, np.inf, data["time"])
    pm.Censored("weeks", life, lower=None, upper=left, observed=data["time"])


@row("Bambi's `censored()`", "survival/ovarian", "rx", censoring="independent")
def bambi_censored(data):
    import bambi

    status = np.where(data["fustat"] == 1, "none", "right")
    data = data.assign(years=data["futime"] / 365, status=status)
    return bambi.Model("censored(years, status) ~ rx", data, family="weibull", link="log")
