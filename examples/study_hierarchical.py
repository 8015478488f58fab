"""Coverage with few groups, or few rows measured with error."""

import numpy as np
import pymc as pm
import study


def meta_analysis():
    errors = np.array([0.1, 0.15, 0.2, 0.25, 0.4])
    with pm.Model() as model:
        mu, tau = pm.Normal("mu", 0, 1), pm.HalfNormal("tau", 0.5)
        effects = pm.Normal("effects", mu, tau, shape=5)
        pm.Normal("y", effects, errors, observed=pm.Data("observations", np.zeros(5)))
    return model, {"mu": 0.3, "tau": 0.6}


def logistic():
    group, dose = np.repeat(np.arange(6), 10), np.tile(np.linspace(-1, 1, 10), 6)
    with pm.Model() as model:
        mu, slope, tau = pm.Normal("mu", 0, 1.5), pm.Normal("slope", 0, 1), pm.HalfNormal("tau", 1)
        logit = mu + tau * pm.Normal("effects", shape=6)[group] + slope * dose
        pm.Bernoulli("y", logit_p=logit, observed=pm.Data("observations", np.arange(60) % 2))
    return model, {"mu": -0.5, "slope": 1.0, "tau": 1.5}


def crossed():
    rater, item = np.divmod(np.arange(30), 5)
    with pm.Model() as model:
        mu, rater_sd = pm.Normal("mu", 0, 2), pm.HalfNormal("rater_sd", 1)
        raters = rater_sd * pm.Normal("raters", shape=6)
        items = pm.ZeroSumNormal("items", pm.HalfNormal("item_sd", 1), shape=5)
        rate = pm.math.exp(mu + raters[rater] + items[item])
        pm.Poisson("y", rate, observed=pm.Data("observations", np.arange(30) % 7))
    return model, {"mu": 1.5, "rater_sd": 0.5, "item_sd": 0.4}


def measurement_error():
    with pm.Model() as model:
        true_x, slope = pm.Normal("true_x", shape=20), pm.Normal("slope", 0, 1)
        pm.Normal("x", true_x, 0.7, observed=np.linspace(-2, 2, 20))
        mean = pm.Normal("intercept", 0, 1) + slope * true_x
        pm.Normal("y", mean, pm.Exponential("sigma", 1), observed=np.cos(np.arange(20)))
    return model, {"slope": 1.2, "intercept": 0.3, "sigma": 0.6}


MODELS = {
    "meta-analysis": meta_analysis,
    "logistic": logistic,
    "crossed": crossed,
    "measurement-error": measurement_error,
}


def main(arguments=None):
    parser = study.parser(__doc__)
    parser.add_argument("--model", choices=MODELS, default="meta-analysis")
    parser.set_defaults(statistic=["pdr", "marginal_pdr", "marginal_wald"], replications=256)
    flags = parser.parse_args(arguments)
    model, truth = MODELS[flags.model]()
    name = f"groups-{flags.model}"
    study.run(name, model, lambda _: dict(truth), list(truth), flags, latent="auto")


if __name__ == "__main__":
    main()
