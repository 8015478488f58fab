"""Coverage of the sets that `summary` prints, where they may be two rays or have several pieces."""

import argparse
import logging
import warnings
from functools import partial
from pathlib import Path

import numpy as np
import pymc as pm
from study import repeated

import pymc_calibrate as pm_calibrate
from pymc_calibrate.results.container import get_group
from pymc_calibrate.results.intervals import pieces

TIMES = np.sort(np.random.default_rng(1).uniform(0, 20, 14))


def ratio(denominator, *others):
    """Two means with standard errors of 1."""
    a, b = pm.Normal("a", 0, 100), pm.Normal("b", 0, 100)
    pm.Normal("y", pm.math.stack([a, b]), 1, observed=[4.0, 1.0])
    statistics = ["marginal_fab", "marginal_pdr", "max_wald", *others]
    return {"a": 4.0, "b": denominator}, a / b, 4.0 / denominator, statistics


def ld50():
    """Five doses of 20 animals. The slope is one standard error, and the LD50 beyond the doses."""
    a, b = pm.Normal("a", 0, 10), pm.Normal("b", 0, 10)
    pm.Binomial("y", 20, logit_p=a + b * np.arange(-2.0, 3.0), observed=[5, 6, 7, 8, 9])
    return {"a": -0.75, "b": 0.15}, -a / b, 5.0, ["marginal_fab"]


def ld50_parameter():
    """The same with the LD50 as a parameter, whose likelihood returns through infinity."""
    dose, b = pm.Normal("dose", 0, 10), pm.Normal("b", 0, 10)
    pm.Binomial("y", 20, logit_p=b * (np.arange(-2.0, 3.0) - dose), observed=[5, 6, 7, 8, 9])
    return {"dose": 5.0, "b": 0.15}, 1.0 * dose, 5.0, ["marginal_fab"]


def frequency():
    """A wave in noise as strong as itself, seen at 14 irregular times."""
    w = pm.Uniform("w", 0.2, 4)
    pm.Normal("y", pm.math.sin(w * TIMES), 1, observed=np.zeros(TIMES.size))
    return {"w": 0.7}, 1.0 * w, 0.7, ["marginal_fab"]


CELLS = {f"ratio-{size:g}": partial(ratio, size) for size in (0.2, 1.0, 3.0)}
CELLS["ratio-1"] = partial(ratio, 1.0, "max_lr")
CELLS |= {"ld50": ld50, "ld50-parameter": ld50_parameter, "frequency": frequency}


def replicate(compiled, y, value, statistics, **options):
    """Tell whether each 95% interval holds the truth, whether one of its pieces does, and more."""
    record = {"refused": False}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", pm_calibrate.CalibrationWarning)
        try:
            result = pm_calibrate.calibrate(compiled, {"y": y}, statistics, **options)
        except pm_calibrate.CalibrationError:  # Counts can put a slope's estimate at exactly zero.
            return {"refused": True}
        for statistic in statistics:
            row = pm_calibrate.summary(result, statistic, ci_prob=0.95).iloc[0]
            parts = pieces(get_group(result, f"calibrated_{statistic}"), 0.05).get("q", [])
            inside = [low <= value <= high for low, high in parts or [(row.lower, row.upper)]]
            record |= {
                f"{statistic} interval": bool(row.lower <= value <= row.upper),
                f"{statistic} pieces": any(map(bool, inside)),
                f"{statistic} split": bool(parts),
                f"{statistic} closed": bool(np.isfinite([row.lower, row.upper]).all()),
            }
    return record


def run(name, flags):
    with pm.Model() as model:
        truth, quantity, value, statistics = CELLS[name]()
    compiled = pm_calibrate.compile_model(model)
    samples = pm.draw(pm.do(model, truth)["y"], flags.replications + 1, random_seed=flags.seed)
    options = {"quantities": {"q": quantity}, "draws": flags.draws, "cores": flags.cores}

    def one(index):
        own = {"random_seed": index, "progressbar": False, **options}
        return replicate(compiled, samples[index], value, statistics, **own)

    records = repeated(one, f"{name}-{flags.seed}", flags)
    print(name, records.astype(float).mean().round(3).to_string(), sep="\n", flush=True)


def main(arguments=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cells", nargs="+", choices=CELLS, default=list(CELLS))
    parser.add_argument("--replications", type=int, default=256)
    parser.add_argument("--draws", type=int, default=500)
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--cores", type=int)
    parser.add_argument("--out", type=Path, help="a folder from which a stopped run resumes")
    flags = parser.parse_args(arguments)
    logging.getLogger("pymc.calibrate").setLevel(logging.ERROR)
    for name in flags.cells:
        run(name, flags)


if __name__ == "__main__":
    main()
