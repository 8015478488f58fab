"""Models in the manner of several fields' own collections. They were listed before any was run."""

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
from scipy import special

from gallery.rows import family, standardised

row = family("From the fields")


@row("Growth curves with a random limit", "datasets/Orange", "midpoint", latent="auto")
def growth_curves(data):
    limits = pm.Normal("limits", pm.Normal("limit", 200, 100), pm.HalfNormal("tau", 50), shape=5)
    age = (data["age"].to_numpy() - pm.Normal("midpoint", 700, 300)) / pm.HalfNormal("pace", 500)
    mean = limits[pd.factorize(data["Tree"])[0]] * pt.sigmoid(age)
    pm.Normal("girth", mean, pm.HalfNormal("sigma", 20), observed=data["circumference"])


@row("Germination, with an effect for each plate", "aod/orob2", "beta[2]", latent="auto")
def germination(data):
    seed, root = (pd.factorize(data[column])[0] for column in ("seed", "root"))
    design = np.column_stack([np.ones(21), seed, root, seed * root])
    plates = pm.Normal("plates", 0, pm.HalfCauchy("tau", 1), shape=21)
    logit = design @ pm.Normal("beta", 0, 10, shape=4) + plates
    pm.Binomial("sprouted", data["n"].to_numpy(), logit_p=logit, observed=data["y"])


@row("GARCH", "MASS/SP500", "shock")
def garch(data):
    shock = pm.Uniform("shock", 0, 1)
    memory, floor = pm.Uniform("memory", 0, 1) * (1 - shock), pm.HalfNormal("floor", 1)
    returns = data["dat"].to_numpy()[-400:]
    pm.GARCH11("returns", floor, shock, memory, initial_vol=1.0, observed=returns)


@row("Forgetting", None, "decay")
def forgetting():
    lags = np.tile([1, 2, 4, 7, 12, 21, 35, 59, 99], 3)
    recalled = np.random.default_rng(7).binomial(18, 0.15 + 0.85 * np.exp(-0.25 * lags))
    decay, floor = pm.Beta("decay", 1, 1), pm.Beta("floor", 1, 1)
    pm.Binomial("recalled", 18, floor + (1 - floor) * pt.exp(-decay * lags), observed=recalled)


@row("A processing tree", None, "storage")
def processing_tree():
    storage, retrieval, single = (
        pm.Beta(name, 1, 1) for name in ("storage", "retrieval", "single")
    )
    apart = (1 - storage) * pt.stack([single**2, 2 * single * (1 - single), (1 - single) ** 2])
    chances = pt.stack(
        [storage * retrieval, apart[0], apart[1], storage * (1 - retrieval) + apart[2]]
    )
    counts = np.random.default_rng(8).multinomial(200, [0.25, 0.08, 0.24, 0.43])
    pm.Multinomial("recall", 200, chances, observed=counts)


@row("Agreement between two raters", None, "kappa")
def agreement():
    cells = pm.Dirichlet("cells", np.ones(4))
    first, second = cells[0] + cells[1], cells[0] + cells[2]
    by_chance = first * second + (1 - first) * (1 - second)
    pm.Deterministic("kappa", (cells[0] + cells[3] - by_chance) / (1 - by_chance))
    counts = np.random.default_rng(9).multinomial(120, [0.15, 0.05, 0.07, 0.73])
    pm.Multinomial("table", 120, cells, observed=counts)


@row("A correlation, with `LKJCholeskyCov`", "MASS/cats", "correlation")
def correlation(data):
    factor, matrix, _ = pm.LKJCholeskyCov("factor", n=2, eta=2, sd_dist=pm.Exponential.dist(1))
    pm.Deterministic("correlation", matrix[0, 1])
    weights = standardised(data.loc[data["Sex"] == "F", ["Bwt", "Hwt"]])
    pm.MvNormal("weights", pm.Normal("means", 0, 2, shape=2), chol=factor, observed=weights)


@row("Beta regression in Bambi", "betareg/GasolineYield", "heat")
def beta_regression(data):
    import bambi as bmb

    frame = pd.DataFrame({"share": data["yield"], "heat": standardised(data["temp"])})
    return bmb.Model("share ~ heat + crude", frame.assign(crude=data["temp10"]), family="beta")


@row("A hurdle model in Bambi", "pscl/bioChemists", "ment")
def hurdle(data):
    import bambi as bmb

    formula = bmb.Formula("art ~ fem + ment", "psi ~ ment")
    return bmb.Model(formula, data.iloc[::4].reset_index(), family="hurdle_poisson")


@row("Regression discontinuity", None, "jump")
def discontinuity():
    rng = np.random.default_rng(10)
    x = rng.uniform(-1, 1, 100)
    treated = x > 0.5
    design = np.column_stack([np.ones(100), x, treated, x * treated])
    beta = pm.Normal("beta", 0, 50, shape=4)
    pm.Deterministic("jump", beta[2] + 0.5 * beta[3])
    y = rng.normal(np.sin(2 * x) + 0.4 * treated, 0.2)
    pm.Normal("y", design @ beta, pm.HalfNormal("sigma", 1), observed=y)


@row("Advertising, with carry-over and saturation", None, "effect[0]")
def advertising():
    rng = np.random.default_rng(11)
    spend = rng.uniform(size=(2, 112)) ** 3
    lagged = np.stack([spend[:, 8 - lag : 112 - lag] for lag in range(8)], axis=-1)

    def response(math, effect, carry, saturation):
        weights = carry[:, None] ** np.arange(8)
        stock = (lagged * (weights / weights.sum(axis=1)[:, None])[:, None]).sum(axis=-1)
        return (effect[:, None] * math.tanh(saturation[:, None] * stock / 2)).sum(axis=0)

    sales = rng.normal(2 + response(np, *np.array([[3, 2], [0.4, 0.2], [4, 3]])), 0.25)
    effect, carry = pm.HalfNormal("effect", 3, shape=2), pm.Beta("carry", 1, 3, shape=2)
    lift = response(pt, effect, carry, pm.Gamma("saturation", 3, 1, shape=2))
    pm.Normal("sales", pm.Normal("base", 0, 3) + lift, pm.HalfNormal("sigma", 2), observed=sales)


@row("Churn, with a rate for each customer", None, "mean_churn", latent="auto")
def churn():
    rng = np.random.default_rng(12)
    years = np.minimum(rng.geometric(special.expit(rng.normal(-1, 1, 200))), 8)
    mean, size = pm.Uniform("mean_churn"), pm.Pareto("size", 1, 1)
    rates = pm.Beta("rates", mean * size, (1 - mean) * size, shape=200)
    pm.Censored("years", pm.Geometric.dist(rates), lower=None, upper=8, observed=years)
