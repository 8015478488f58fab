"""Discrete unknowns, kinks and maps."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from gallery.rows import family, standardised

discrete, kinked, spatial = family("Discrete unknowns"), family("Kinks"), family("Maps")


@discrete("A change point", "boot/coal", "late", latent="auto")
def change_point(data):
    years = np.arange(1851, 1962)
    disasters = (data["date"].to_numpy(int) == years[:, None]).sum(axis=1)
    before = years <= pm.DiscreteUniform("switch", years[0], years[-1])
    rate = pt.where(before, pm.Exponential("early", 1), pm.Exponential("late", 1))
    pm.Poisson("disasters", rate, observed=disasters)


@discrete("Occupancy", None, "slope", latent="auto")
def occupancy():
    rng, cover = np.random.default_rng(1), np.linspace(-2, 2, 80)
    seen = rng.binomial(1, 0.4 * (rng.logistic(size=80) < cover)[:, None], (80, 4))
    log_odds = pm.Normal("base", 0, 2) + pm.Normal("slope", 0, 2) * cover
    present = pm.Bernoulli("present", logit_p=log_odds, initval=np.ones(80, int))
    pm.Bernoulli("seen", present[:, None] * pm.Beta("detection", 1, 1), observed=seen)


@discrete("A mixture with indicators", "datasets/faithful", "means[0]", latent="auto")
def indicators(data):
    means = pm.Normal("means", [55, 80], 10, transform=pm.distributions.transforms.ordered)
    kind = pm.Categorical("kind", pm.Dirichlet("shares", [1, 1]), shape=len(data))
    pm.Normal("waiting", means[kind], pm.HalfNormal("sigma", 10), observed=data["waiting"])


@kinked("Median regression", "datasets/stackloss", "slopes[0]")
def median(data):
    design = standardised(data[["Air.Flow", "Water.Temp"]])
    line = pm.Normal("base", 0, 5) + design @ pm.Normal("slopes", 0, 5, shape=2)
    pm.Laplace("loss", line, pm.HalfNormal("scale", 5), observed=standardised(data["stack.loss"]))


@kinked("The 0.9 quantile", "datasets/cars", "slope")
def quantile(data):
    line = pm.Normal("base", 0, 5) + pm.Normal("slope", 0, 5) * standardised(data["speed"])
    rate = pm.HalfNormal("rate", 5)
    pm.AsymmetricLaplace("distance", mu=line, b=rate, q=0.9, observed=standardised(data["dist"]))


@kinked("A broken stick", None, "knot")
def broken_stick():
    x = np.linspace(0, 10, 40)
    y = np.random.default_rng(4).normal(1 + 0.2 * x + np.maximum(x - 6, 0), 0.5)
    b, knot = pm.Normal("b", 0, 5, shape=3), pm.Uniform("knot", 1, 9)
    mean = b[0] + b[1] * x + b[2] * pm.math.maximum(x - knot, 0)
    pm.Normal("y", mean, pm.HalfNormal("sigma", 2), observed=y)


def disease_map(field):
    """Counts on a grid of 56 areas, with an effect that `field` makes from the neighbours."""
    rng, cells = np.random.default_rng(1), np.argwhere(np.ones((7, 8)))
    touching = (np.abs(cells[:, None] - cells).sum(axis=-1) == 1).astype(int)
    precision = 2 * (np.diag(touching.sum(axis=1)) - 0.95 * touching)
    smooth = np.linalg.solve(np.linalg.cholesky(precision).T, rng.normal(size=56))
    exposed, expected = rng.uniform(0, 2.4, 56), rng.lognormal(1.9, 0.8, 56)
    cases = rng.poisson(expected * np.exp(rng.normal(0.4 * exposed - 0.3 + smooth, 0.3)))
    line = pm.Normal("base", 0, 5) + pm.Normal("slope", 0, 5) * exposed
    pm.Poisson("cases", expected * pt.exp(line + field(touching)), observed=cases)


@spatial("CAR", None, "slope", latent="auto")
def car():
    tau = pm.Gamma("tau", 1, 1)
    disease_map(lambda touching: pm.CAR("field", np.zeros(56), touching, 0.95, tau))


@spatial("BYM", None, "slope", latent="auto")
def bym():
    plain = pm.HalfNormal("plain_sd", 1) * pm.Normal("plain", shape=56)
    scale = pm.HalfNormal("field_sd", 1)
    disease_map(lambda touching: plain + scale * pm.ICAR("field", W=touching))
