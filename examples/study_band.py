"""Coverage of a whole dose-response curve on 30 rows, and the level of one-sided tests there."""

import warnings

import numpy as np
import pandas as pd
import study
from scipy.special import expit
from study_logistic import DOSES, TRUTH, build_model

import pymc_calibrate as pm_calibrate

CURVE = expit(TRUTH["intercept"] + TRUTH["slope"] * DOSES)
SIDES = {"at most": (None, TRUTH["slope"]), "at least": (TRUTH["slope"], None)}


def replicate(compiled, quantities, index, flags):
    """Analyse one data set as a user would. Return whether each answer kept the truth."""
    rng = np.random.default_rng([flags.seed, index])
    y = (rng.random(CURVE.size) < CURVE).astype(int)
    shared = {"draws": flags.draws, "cores": flags.cores, "random_seed": rng, "progressbar": False}
    [statistic], record = flags.statistic, {}
    result = pm_calibrate.calibrate(compiled, y, statistic, quantities=quantities, **shared)
    for level in study.LEVELS:
        band = pm_calibrate.summary(result, statistic, ci_prob=level)
        for method, prefix in (("asymptotic", "asymptotic_"), ("calibrated", "")):
            low, high = band[f"{prefix}lower"], band[f"{prefix}upper"]
            record[f"band:{method}:{level:.0%}"] = bool(((low < CURVE) & (high > CURVE)).all())
    widths = (
        (band.upper - band.lower).mean(),
        (band.asymptotic_upper - band.asymptotic_lower).mean(),
    )
    record["width"] = widths[0] / widths[1]
    for side, half_line in SIDES.items() if flags.one_sided else ():
        test = pm_calibrate.possibility(
            compiled, y, {"slope": half_line}, "marginal_pdr", one_sided=True, **shared
        )
        for level in study.LEVELS:
            for method, value in (("asymptotic", test.asymptotic), ("calibrated", test.value)):
                record[f"{side}:{method}:{level:.0%}"] = bool(value > 1 - level)
    return record


def main():
    options = study.parser(__doc__)
    options.add_argument("--one-sided", action="store_true", help="also test the slope")
    options.set_defaults(statistic=["max_lr"], replications=256, draws=1000)
    flags, model = options.parse_args(), build_model()
    quantities = {"curve": pm_calibrate.expected_outcome(model)}
    name = "-".join(["band", *flags.statistic])
    study.run(name, model, TRUTH, None, flags, quantities)

    compiled = pm_calibrate.compile_model(model)
    warnings.simplefilter("ignore", pm_calibrate.CalibrationWarning)  # The widths are reported.
    records = study.repeated(lambda at: replicate(compiled, quantities, at, flags), name, flags)
    widths, kept = records.pop("width"), records.mean()
    kept.index = pd.MultiIndex.from_tuples(label.split(":") for label in kept.index)
    print(kept.unstack([1, 2]).sort_index(axis=1).round(3).to_string())
    print("Mean 95% width over chi-square:", widths.quantile([0.1, 0.5, 0.9]).round(2).to_dict())


if __name__ == "__main__":
    main()
