"""The size of `hypothesis_test` in a two-arm binary trial, summed over every outcome."""

import argparse
from pathlib import Path

import numpy as np
import pymc as pm
from scipy import stats
from study import repeated

import pymc_calibrate as pm_calibrate

LEVELS = [0.001, 0.002, 0.005, 0.01, 0.025, 0.05]


def p_values(flags):
    """Return the p-value of no difference for each pair of counts."""
    with pm.Model() as model:
        base, effect = pm.Normal("base", 0, 1.5), pm.Normal("effect", 0, 2)
        pm.Binomial("events", flags.size, logit_p=base + effect * np.arange(2), observed=[1, 2])
    compiled, shape = pm_calibrate.compile_model(model), (flags.size + 1,) * 2

    def one(index):
        events = np.array(np.unravel_index(index, shape))
        options = {"random_seed": index, "cores": flags.cores, "progressbar": False}
        return {"p": pm_calibrate.hypothesis_test(compiled, events, {"effect": 0}, **options).value}

    flags.replications = shape[0] ** 2
    return repeated(one, f"small-p-{flags.size}", flags)["p"].to_numpy().reshape(shape)


def sizes(values, levels):
    """Return the largest chance of a rejection at each level, over the common risk."""
    trials = len(values) - 1
    chances = stats.binom.pmf(np.arange(trials + 1), trials, np.linspace(0, 1, 1001)[:, None])
    return np.array([np.sum(chances @ (values <= at) * chances, axis=1).max() for at in levels])


def main(arguments=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--size", type=int, default=20, help="the subjects in each arm")
    parser.add_argument("--cores", type=int)
    parser.add_argument("--out", type=Path, help="a folder from which a stopped run resumes")
    values = p_values(parser.parse_args(arguments))
    for level, size in zip(LEVELS, sizes(values, LEVELS), strict=True):
        print(f"At {level:g} the size is {size:.5f}.")
    levels = np.union1d(LEVELS, values[(values >= LEVELS[0]) & (values <= LEVELS[-1])])
    worst = np.max(sizes(values, levels) / levels)
    print(f"At every level in that range it is at most {worst:.2f} of the level.")
    return worst


if __name__ == "__main__":
    main()
