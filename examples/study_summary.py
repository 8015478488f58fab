"""Coverage of the intervals that `summary` prints after a default call, in a meta-analysis."""

import argparse
import logging
import warnings
from pathlib import Path

import numpy as np
import pymc as pm
from study import LEVELS, repeated
from study_hierarchical import meta_analysis

import pymc_calibrate as pm_calibrate


def replicate(compiled, y, truth, **options):
    """Tell which intervals of `mu` hold the truth, and count the call's warnings."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", pm_calibrate.CalibrationWarning)
        result = pm_calibrate.calibrate(
            compiled, {"y": y}, "marginal_pdr", var_names="mu", **options
        )
        rows = [pm_calibrate.summary(result, ci_prob=level).loc["mu"] for level in LEVELS]
    record = {"warned": bool(caught), "closed": bool(np.isfinite(rows[-1].upper - rows[-1].lower))}
    for name, prefix in (("chi-square", "asymptotic_"), ("calibrated", "")):
        for level, row in zip(LEVELS, rows, strict=True):
            inside = row[f"{prefix}lower"] <= truth <= row[f"{prefix}upper"]
            record[f"{name} {level:.0%}"] = bool(inside)
    return record


def main(arguments=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--replications", type=int, default=256)
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--cores", type=int)
    parser.add_argument("--out", type=Path, help="a folder from which a stopped run resumes")
    flags = parser.parse_args(arguments)
    logging.getLogger("pymc.calibrate").setLevel(logging.ERROR)
    model, truth = meta_analysis()
    compiled = pm_calibrate.compile_model(model, latent="auto")
    samples = pm.draw(pm.do(model, truth)["y"], flags.replications + 1, random_seed=flags.seed)

    def one(index):
        options = {"random_seed": index, "cores": flags.cores, "progressbar": False}
        return replicate(compiled, samples[index], truth["mu"], **options)

    print(repeated(one, f"summary-{flags.seed}", flags).mean().round(3).to_string())


if __name__ == "__main__":
    main()
