"""Coverage with a fifth of a predictor missing. `--widths` compares with the complete rows."""

import warnings
from functools import partial

import numpy as np
import pymc as pm
import study
from pymc.exceptions import ImputationWarning

import pymc_calibrate as pm_calibrate

ROWS = 30
MISSING = np.arange(ROWS) % 5 == 0
TREATED = np.arange(ROWS) % 2
TRUTH = {"centre": 0.0, "spread": 1.0, "base": 0.0, "slope": 0.5, "effect": 1.0, "sigma": 1.0}
SCALARS = ["slope", "effect"]


def regression(complete_rows):
    rows = ~MISSING if complete_rows else slice(None)
    with pm.Model() as model, warnings.catch_warnings():
        warnings.simplefilter("ignore", ImputationWarning)
        if complete_rows:
            x = pm.Data("x", np.linspace(-1, 1, ROWS)[rows])
        else:
            law = pm.Normal("centre", 0, 2), pm.HalfNormal("spread", 2)
            x = pm.Normal("x", *law, observed=np.where(MISSING, np.nan, np.linspace(-1, 1, ROWS)))
        mean = pm.Normal("slope", 0, 2) * x + pm.Normal("effect", 0, 2) * TREATED[rows]
        mean += pm.Normal("base", 0, 2)
        pm.Normal("y", mean, pm.HalfNormal("sigma", 2), observed=np.sin(np.arange(ROWS))[rows])
    return model


def widths(models, flags, index):
    """Return the 95% widths on one data set, with all rows and with the complete ones."""
    rng, record = np.random.default_rng([flags.seed, index]), {}
    x = rng.normal(TRUTH["centre"], TRUTH["spread"], ROWS)
    y = rng.normal(TRUTH["base"] + TRUTH["slope"] * x + TRUTH["effect"] * TREATED, TRUTH["sigma"])
    samples = {
        "all rows": {"x": np.where(MISSING, np.nan, x), "y": y},
        "complete rows": {"x": x[~MISSING], "y": y[~MISSING]},
    }
    options = {"draws": flags.draws, "cores": flags.cores, "random_seed": rng, "progressbar": False}
    for model, (name, data) in zip(models, samples.items(), strict=True):
        result = pm_calibrate.calibrate(model, data, "marginal_pdr", var_names=SCALARS, **options)
        table = pm_calibrate.summary(result, "marginal_pdr", ci_prob=0.95)
        record |= {f"{key}, {name}": width for key, width in (table.upper - table.lower).items()}
    return record


def main(arguments=None):
    parser = study.parser(__doc__)
    parser.set_defaults(statistic=["marginal_pdr"], replications=256)
    flags = parser.parse_args(arguments)
    if not flags.widths:
        study.run("missing", regression(False), TRUTH, SCALARS, flags)
        return
    models = [pm_calibrate.compile_model(regression(complete)) for complete in (False, True)]
    name = f"missing-widths-{flags.draws}-{flags.seed}"
    print(study.repeated(partial(widths, models, flags), name, flags).agg(["mean", "sem"]).T)


if __name__ == "__main__":
    main()
