"""Random effects."""

import numpy as np
import pandas as pd
import pymc as pm

from gallery.rows import family, standardised

row = family("Groups")


def codes(column):
    return pd.factorize(column)[0]


@row("Centred", "lme4/Dyestuff", "mu", latent="auto")
def centred(data):
    batches = pm.Normal("batches", pm.Normal("mu", 1500, 200), pm.HalfNormal("tau", 100), shape=6)
    sigma = pm.HalfNormal("sigma", 100)
    pm.Normal("yield", batches[codes(data["Batch"])], sigma, observed=data["Yield"])


@row("Non-centred, binomial", "lme4/cbpp", "later", latent="auto")
def non_centred(data):
    herds = pm.Normal("mu", 0, 1.5) + pm.Exponential("tau", 1) * pm.Normal("z", shape=15)
    logit = herds[codes(data["herd"])] + pm.Normal("later", 0, 1) * (data["period"] > 1).to_numpy()
    pm.Binomial("cases", data["size"].to_numpy(), logit_p=logit, observed=data["incidence"])


@row("Correlated slopes", "lme4/sleepstudy", "slope", latent="auto")
def correlated_slopes(data):
    factor, _, _ = pm.LKJCholeskyCov("factor", n=2, eta=2, sd_dist=pm.HalfNormal.dist(50))
    effects = (pm.Normal("z", shape=(18, 2)) @ factor.T)[codes(data["Subject"])]
    start = pm.Normal("intercept", 250, 100) + effects[:, 0]
    mean = start + (pm.Normal("slope", 0, 20) + effects[:, 1]) * data["Days"].to_numpy()
    pm.Normal("reaction", mean, pm.HalfNormal("sigma", 50), observed=data["Reaction"])


@row("Crossed factors", "lme4/Penicillin", "mu", latent="auto")
def crossed(data):
    plates = pm.HalfNormal("plate_sd", 2) * pm.Normal("plates", shape=24)
    samples = pm.HalfNormal("sample_sd", 2) * pm.Normal("samples", shape=6)
    mean = pm.Normal("mu", 20, 10) + plates[codes(data["plate"])] + samples[codes(data["sample"])]
    pm.Normal("diameter", mean, pm.HalfNormal("sigma", 2), observed=data["diameter"])


@row("`ZeroSumNormal`", "datasets/InsectSprays", "tau", latent="auto")
def zero_sum(data):
    sprays = pm.ZeroSumNormal("sprays", pm.HalfNormal("tau", 1), shape=6)
    mean = pm.math.exp(pm.Normal("base", 2, 1) + sprays[codes(data["spray"])])
    pm.Poisson("insects", mean, observed=data["count"])


@row("A league: crossed `ZeroSumNormal`, Poisson", None, "home", latent="auto")
def league():
    rng, (hosts, guests) = np.random.default_rng(6), np.nonzero(1 - np.eye(8))
    scorers, keepers, at_home = np.r_[hosts, guests], np.r_[guests, hosts], np.repeat([1, 0], 56)
    strengths = rng.normal(0, 0.3, (2, 8))
    goals = rng.poisson(np.exp(0.1 + 0.3 * at_home + strengths[0, scorers] - strengths[1, keepers]))
    attack = pm.ZeroSumNormal("attack", pm.HalfNormal("attack_sd", 1), shape=8)
    defence = pm.ZeroSumNormal("defence", pm.HalfNormal("defence_sd", 1), shape=8)
    level = pm.Normal("base", 0, 1) + pm.Normal("home", 0, 1) * at_home
    pm.Poisson("goals", pm.math.exp(level + attack[scorers] - defence[keepers]), observed=goals)


@row("Crossed factors, binary", "lme4/VerbAgg", "anger", latent="auto")
def crossed_binary(data):
    data = data[(data["id"] <= 40) & (codes(data["item"]) < 12)]
    people = pm.HalfNormal("person_sd", 2) * pm.Normal("people", shape=40)
    items = pm.HalfNormal("item_sd", 2) * pm.Normal("items", shape=12)
    level = pm.Normal("base", 0, 2) + pm.Normal("anger", 0, 1) * standardised(data["Anger"])
    logit = level + people[codes(data["id"])] + items[codes(data["item"])]
    pm.Bernoulli("agrees", logit_p=logit, observed=data["r2"] == "Y")


@row("Beta effects", None, "mean", latent="auto")
def beta_effects():
    rng = np.random.default_rng(3)
    mean, size = pm.Uniform("mean"), pm.math.exp(pm.Exponential("log_size", 1.5))
    rates = pm.Beta("rates", mean * size, (1 - mean) * size, shape=18)
    pm.Binomial("hits", 45, rates, observed=rng.binomial(45, rng.beta(27, 73, 18)))


@row("Meta-analysis", "HSAUR/BCG", "mu", latent="auto")
def meta_analysis(data):
    log_ratio = np.log(data["BCGTB"] / data["BCGVacc"] * data["NoVacc"] / data["NoVaccTB"])
    variance = 1 / data["BCGTB"] - 1 / data["BCGVacc"] + 1 / data["NoVaccTB"] - 1 / data["NoVacc"]
    trials = pm.Normal("trials", pm.Normal("mu", 0, 1), pm.HalfNormal("tau", 0.5), shape=13)
    pm.Normal("log_ratio", trials, np.sqrt(variance.to_numpy()), observed=log_ratio)


@row("Item response", "lme4/VerbAgg", "difficulty[0]", latent="auto")
def item_response(data):
    data = data[(data["id"] <= 100) & (codes(data["item"]) < 6)]
    anger = pm.HalfNormal("spread", 2) * pm.Normal("z", shape=100)
    difficulty = pm.Normal("difficulty", 0, 2, shape=6)
    logit = anger[codes(data["id"])] - difficulty[codes(data["item"])]
    pm.Bernoulli("agrees", logit_p=logit, observed=data["r2"] == "Y")
