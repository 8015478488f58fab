"""Coverage of a Weibull treatment effect, with drop-out from a law that the method does not see."""

import argparse
import logging
import warnings
from functools import partial
from itertools import product
from pathlib import Path

import numpy as np
import pymc as pm
import study
from scipy.optimize import brentq

import pymc_calibrate as pm_calibrate

BASE, EFFECT, SHAPE = 0.0, 0.7, 1.5


def trial(size):
    with pm.Model() as model:
        treated = np.arange(size) % 2
        scale = pm.math.exp(pm.Normal("base", 0, 2) + pm.Normal("effect", 0, 2) * treated)
        life = pm.Weibull.dist(pm.LogNormal("shape", 0, 1), scale)
        left = pm.Data("left", np.full(size, np.inf))
        pm.Censored("time", life, lower=None, upper=left, observed=np.ones(size))
    return pm_calibrate.compile_model(model, censoring="independent")


def lives_and_stays(rng, size):
    """Draw the times to the event, and log-normal times to drop-out with a median of 1."""
    scale = np.exp(BASE + EFFECT * (np.arange(size) % 2))
    return scale * rng.weibull(SHAPE, size), rng.lognormal(0, 0.8, size)


def median_stay(share):
    lives, stays = lives_and_stays(np.random.default_rng(0), 100_000)
    return brentq(lambda median: np.mean(median * stays < lives) - share, 0.01, 100)


def replicate(compiled, size, median, flags, index):
    """Test the true effect, as a user would who sees only who left and when."""
    rng = np.random.default_rng([flags.seed, size, round(100 * median), index])
    lives, stays = lives_and_stays(rng, size)
    time, left = np.minimum(lives, median * stays), median * stays < lives
    data = {"time": time, "left": np.where(left, time, np.inf)}
    options = {"draws": flags.draws, "cores": flags.cores, "random_seed": rng, "progressbar": False}
    record = {"dropped out": left.mean(), "refused": False}
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", pm_calibrate.CalibrationWarning)
            found = pm_calibrate.possibility(
                compiled, data, {"effect": EFFECT}, flags.statistic, **options
            )
    except pm_calibrate.CalibrationError:
        return record | {"refused": True}
    values = {"chi-square": found.asymptotic, "calibrated": found.value}
    for (name, value), level in product(values.items(), study.LEVELS):
        record[f"{name} {level:.0%}"] = float(value > 1 - level)
    return record


def main(arguments=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--subjects", type=int, nargs="+", default=[20, 40])
    parser.add_argument("--drop-out", type=int, nargs="+", default=[20, 60], help="in percent")
    parser.add_argument("--statistic", default="marginal_pdr")
    parser.add_argument("--replications", type=int, default=256)
    parser.add_argument("--draws", type=int, default=500)
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--cores", type=int)
    parser.add_argument("--out", type=Path, help="a folder from which a stopped run resumes")
    flags = parser.parse_args(arguments)
    logging.getLogger("pymc.calibrate").setLevel(logging.ERROR)
    for size, percent in product(flags.subjects, flags.drop_out):
        one = partial(replicate, trial(size), size, median_stay(percent / 100), flags)
        name = f"drop-out-{size}-{percent}-{flags.statistic}-{flags.draws}-{flags.seed}"
        print(name, study.repeated(one, name, flags).mean().round(3).to_string(), sep="\n")


if __name__ == "__main__":
    main()
