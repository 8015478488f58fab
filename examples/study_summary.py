"""Coverage of the intervals that `summary` prints after a default call."""

import argparse
import logging
import warnings
from pathlib import Path

import numpy as np
import pymc as pm
import study_hierarchical
import study_logistic
from study import LEVELS, repeated

import pymc_calibrate as pm_calibrate


def meta_analysis():
    return *study_hierarchical.meta_analysis(), "mu", "marginal_pdr"


def logistic():
    return study_logistic.build_model(), {"intercept": 0.5, "slope": 1.0}, "slope", "marginal_fab"


def random_effects():
    """Six groups of one to eight rows."""
    group = np.repeat(np.arange(6), [1, 2, 3, 5, 6, 8])
    with pm.Model() as model:
        mu, tau = pm.Normal("mu", 0, 1), pm.HalfNormal("tau", 1)
        effects = pm.Normal("effects", mu, tau, shape=6)
        pm.Normal("y", effects[group], pm.HalfNormal("sigma", 1), observed=np.cos(group))
    return model, {"mu": 1.0, "tau": 1.0, "sigma": 0.8}, "mu", "marginal_fab"


MODELS = {"meta-analysis": meta_analysis, "logistic": logistic, "random-effects": random_effects}


def replicate(compiled, y, statistic, truth, **options):
    """Tell which intervals hold the truth, and whether the call warned."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", pm_calibrate.CalibrationWarning)
        result = pm_calibrate.calibrate(compiled, {"y": y}, statistic, **options)
        rows = [pm_calibrate.summary(result, ci_prob=level).iloc[0] for level in LEVELS]
    record = {"warned": bool(caught), "closed": bool(np.isfinite(rows[-1].upper - rows[-1].lower))}
    for name, prefix in (("chi-square", "asymptotic_"), ("calibrated", "")):
        for level, row in zip(LEVELS, rows, strict=True):
            inside = row[f"{prefix}lower"] <= truth <= row[f"{prefix}upper"]
            record[f"{name} {level:.0%}"] = bool(inside)
    return record


def run(name, flags):
    model, truth, scalar, statistic = MODELS[name]()
    compiled = pm_calibrate.compile_model(model, latent="auto")
    samples = pm.draw(pm.do(model, truth)["y"], flags.replications + 1, random_seed=flags.seed)
    options = {"var_names": scalar, "cores": flags.cores, "progressbar": False}

    def one(index):
        own = {"random_seed": index, **options}
        return replicate(compiled, samples[index], statistic, truth[scalar], **own)

    records = repeated(one, f"summary-{name}-{flags.seed}", flags)
    print(name, records.mean().round(3).to_string(), sep="\n", flush=True)


def main(arguments=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--models", nargs="+", choices=MODELS, default=list(MODELS))
    parser.add_argument("--replications", type=int, default=256)
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--cores", type=int)
    parser.add_argument("--out", type=Path, help="a folder from which a stopped run resumes")
    flags = parser.parse_args(arguments)
    logging.getLogger("pymc.calibrate").setLevel(logging.ERROR)
    for name in flags.models:
        run(name, flags)


if __name__ == "__main__":
    main()
