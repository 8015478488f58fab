"""Coverage with few groups: a meta-analysis of five studies, or six groups of binary outcomes."""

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


MODELS = {"meta-analysis": meta_analysis, "logistic": logistic}


def main(arguments=None):
    parser = study.parser(__doc__)
    parser.add_argument("--model", choices=MODELS, default="meta-analysis")
    parser.set_defaults(statistic=["pdr", "marginal_pdr", "marginal_wald"], replications=256)
    flags = parser.parse_args(arguments)
    model, truth = MODELS[flags.model]()
    name = f"groups-{flags.model}"
    study.run(name, model, lambda _: dict(truth), list(truth), flags, latent=["effects"])


if __name__ == "__main__":
    main()
