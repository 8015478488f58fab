"""Do a plan's quick decisions agree with the analyses that they stand for?

`logistic` and `groups` compare each simulated study's decision with that of `pm.sample`. `test`
compares a calibrated test's power with the sum of `hypothesis_test` over a trial's outcomes.
"""

import logging
import warnings
from functools import partial

import arviz as az
import numpy as np
import pymc as pm
import study
from scipy import stats

import pymc_calibrate as pm_calibrate
from pymc_calibrate.core.problem import new_seeds
from pymc_calibrate.run.planning.power import PowerStudy
from pymc_calibrate.run.process import entry_point
from pymc_calibrate.run.saving.checkpoint import Checkpoint

RULE = pm_calibrate.PosteriorRule({"effect": (0, None)}, 0.975)
QUIET = {"progressbar": False, "random_seed": 1}


def logistic():
    treated, age = np.arange(60) % 2, np.linspace(-2, 2, 60)
    odds = pm.Normal("base", 0, 2) + pm.Normal("effect", 0, 2) * treated + pm.Normal("age") * age
    pm.Bernoulli("y", logit_p=odds, observed=pm.Data("outcomes", np.zeros(60, int)))
    return {"base": -0.5, "effect": 1.2, "age": 0.7}


def groups():
    sites = pm.Normal("base", 0, 2) + pm.HalfNormal("tau", 1) * pm.Normal("z", shape=12)
    odds = sites + pm.Normal("effect", 0, 2) * (np.arange(12) % 2)
    pm.Binomial("y", 10, logit_p=odds, observed=pm.Data("outcomes", np.zeros(12, int)))
    return {"base": -0.5, "effect": 1.2, "tau": 0.7}


def decisions(name, flags):
    with pm.Model() as model:
        truth = {"logistic": logistic, "groups": groups}[name]()
        step = pm.NUTS(target_accept=0.9)
    options = {"replications": 10_000, "outcomes": None, "quantities": None, "latent": "auto"}
    plan = PowerStudy({"model": model, "rule": RULE, "truth": truth, **options, **QUIET})
    score = plan.request.design(plan.request.fit(points := plan.truths.points)).score
    with entry_point():
        [sample] = plan.samples(name, Checkpoint(None, "", ""))

    def replicate(index):
        dataset = score.simulate(points, new_seeds(np.random.default_rng([flags.seed, index]), 1))
        pm.set_data({"outcomes": dataset[0].astype(int)}, model=model)
        sampler = {"chains": 2, "cores": 1, "tune": 400, "compute_convergence_checks": False}
        idata = pm.sample(model=model, step=step, random_seed=index, progressbar=False, **sampler)
        draws = idata.posterior["effect"]
        size = min(float(az.ess(idata, var_names=["effect"], method="tail")["effect"]), draws.size)
        chance = float((draws > 0).mean())
        return {
            "clear": bool(abs(chance - 0.975) > 2 * np.sqrt(0.975 * 0.025 / size)),
            "sampled": chance > 0.975,
            "planned": bool(score.scores(points, dataset)[0] > sample.needed.mean()),
        }

    clear = study.repeated(replicate, f"planning-{name}", flags).query("clear")
    agreeing = (clear["sampled"] == clear["planned"]).sum()
    print(f"{name}: {agreeing} of {len(clear)} agree. The power is {sample.rate().value:.3f}.")


def test(_, flags):
    with pm.Model() as model:
        control, treated = pm.Beta("control", 4, 16), pm.Beta("treated", 1, 1)
        pm.Deterministic("gain", treated - control)
        pm.Binomial("y", [20, 40], [control, treated], observed=[0, 0])
    compiled, null = pm_calibrate.compile_model(model), {"gain": (None, 0)}
    options = {"one_sided": True, "cores": flags.cores, **QUIET}
    reject = partial(pm_calibrate.hypothesis_test, compiled, hypothesis=null, **options)

    def least_rejected(index):
        """Bisect, since more responders under treatment never make the value larger."""
        controls = index % 19
        low, high = 2 * controls, 41
        while high - low > 1:
            middle = (low + high) // 2
            value = reject({"y": [controls, middle]}, random_seed=index).value
            low, high = (low, middle) if value <= 0.025 else (middle, high)
        return {"least": high}

    flags.replications = 4 * 19  # An outcome near the level is rejected under some seeds only.
    least = study.repeated(least_rejected, "planning-test", flags)["least"].to_numpy()
    rule = pm_calibrate.SignificanceRule(null, 0.025, one_sided=True)
    grid = {"control": [0.1, 0.2, 0.4], "treated": [0.2, 0.4, 0.5, 0.6]}
    table = pm_calibrate.power(compiled, rule, grid, cores=flags.cores, **QUIET)
    table["summed"] = [
        stats.binom.pmf(np.arange(76) % 19, 20, first) @ stats.binom.sf(least - 1, 40, second) / 4
        for first, second in table[["control", "treated"]].to_numpy()
    ]
    print(table.round(4).to_string())


if __name__ == "__main__":
    cells = {"logistic": decisions, "groups": decisions, "test": test}
    parser = study.parser(__doc__)
    parser.add_argument("--cells", nargs="+", choices=cells, default=list(cells))
    parser.set_defaults(replications=200)
    logging.getLogger("pymc").setLevel(logging.CRITICAL)
    warnings.simplefilter("ignore")
    for cell in parser.parse_args().cells:
        cells[cell](cell, parser.parse_args())
