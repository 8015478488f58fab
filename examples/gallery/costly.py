"""Models whose refits are costly, or whose latent values are hard to integrate out."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from scipy import special

from gallery.rows import family, standardised

row = family("Costly refits")


@row("Capture and recapture", None, "present", latent="auto")
def recapture():
    rng = np.random.default_rng(1)
    captures = np.pad(rng.binomial(5, special.expit(rng.normal(-0.3, 1, 100))), (0, 285))
    usual, spread = pm.Uniform("detection", 0, 1), pm.Uniform("sigma", 0, 5)
    chance = pt.sigmoid(pm.math.logit(usual) + spread * pm.Normal("z", shape=385))
    pm.ZeroInflatedBinomial("captures", pm.Uniform("present", 0, 1), 5, chance, observed=captures)


@row("Two-parameter item response", None, "mean_difficulty", latent="auto")
def two_parameter_items():
    rng = np.random.default_rng(1)
    logits = rng.lognormal(0, 0.4, (20, 1)) * (rng.normal(size=50) - rng.normal(-1, 1.5, (20, 1)))
    ability = pm.Normal("ability", 0, pm.HalfCauchy("sd_ability", 2), shape=50)
    slope = pm.LogNormal("slope", 0, pm.HalfCauchy("sd_slope", 2), shape=20)
    centre, spread = pm.Normal("mean_difficulty", 0, 5), pm.HalfCauchy("sd_difficulty", 2)
    logit = slope[:, None] * (ability - pm.Normal("difficulty", centre, spread, shape=20)[:, None])
    pm.Bernoulli("right", logit_p=logit, observed=rng.binomial(1, special.expit(logits)))


@row("Marginal GP", None, "length")
def marginal_gp():
    x = np.linspace(0, 10, 100)[:, None]
    gaps = np.sqrt(5) * np.abs(x - x.T)
    factor = np.linalg.cholesky(9 * (1 + gaps + gaps**2 / 3) * np.exp(-gaps) + 4 * np.eye(100))
    y = factor @ np.random.default_rng(1).normal(size=100)
    kernel = pm.HalfCauchy("height", 5) ** 2 * pm.gp.cov.Matern52(1, pm.Gamma("length", 2, 1))
    pm.gp.Marginal(cov_func=kernel).marginal_likelihood("y", x, y, pm.HalfCauchy("sigma", 5))


@row("Signal detection", None, "mean_d", latent="auto")
def signal_detection():
    rng = np.random.default_rng(1)
    d, c = rng.normal(2, 1, 40), rng.normal(-0.5, 0.5, 40)
    hits, alarms = rng.binomial(4, special.ndtr([d / 2 - c, -d / 2 - c]))

    def by_person(name):
        mean, precision = pm.Normal(f"mean_{name}", 0, 30), pm.Gamma(f"tau_{name}", 0.001, 0.001)
        return pm.Normal(name, mean, tau=precision, shape=40)

    d, c = by_person("d"), by_person("c")
    pm.Binomial("hits", 4, pm.math.invprobit(d / 2 - c), observed=hits)
    pm.Binomial("alarms", 4, pm.math.invprobit(-d / 2 - c), observed=alarms)


@row("Stochastic volatility", "MASS/SP500", "step", latent="auto")
def volatility(data):
    returns, step = data["dat"].to_numpy()[-1000:] / 100, pm.Exponential("step", 10)
    walk = pm.GaussianRandomWalk("walk", sigma=step, init_dist=pm.Normal.dist(0, 100), shape=1000)
    pm.StudentT("returns", nu=pm.Exponential("nu", 0.1), lam=pt.exp(-2 * walk), observed=returns)


@row("A `CustomDist` drawn in Python", "datasets/cars", "slope")
def python_random(data):
    def logp(value, centre, scale):
        return pm.logp(pm.Gumbel.dist(centre, scale), value)

    def random(centre, scale, rng=None, size=None):
        return rng.gumbel(centre, scale, size)

    line = pm.Normal("base", 0, 5) + pm.Normal("slope", 0, 5) * standardised(data["speed"])
    scale, distance = pm.HalfNormal("scale", 2), standardised(data["dist"])
    pm.CustomDist("distance", line, scale, logp=logp, random=random, observed=distance)


@row("Two factors with `MvNormal` scores", None, "correlation", latent="auto")
def two_factors():
    rng, factor = np.random.default_rng(2), np.repeat([0, 1], 3)
    truth = rng.multivariate_normal([0, 0], [[1, 0.5], [0.5, 1]], 100)
    correlation = pm.Uniform("correlation", -1, 1)
    covariance = pt.eye(2) + correlation * (1 - pt.eye(2))
    scores = pm.MvNormal("scores", np.zeros(2), covariance, shape=(100, 2))
    mean = pm.Normal("means", 0, 2, shape=6) + scores[:, factor] * pm.HalfNormal("loads", shape=6)
    items = rng.normal(0.8 * truth[:, factor], 0.6)
    pm.Normal("items", mean, pm.HalfNormal("unique", 1, shape=6), observed=items)
