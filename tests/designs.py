"""Designs whose operating characteristics are known exactly."""

from functools import cache

import numpy as np
import pymc as pm
from scipy import special, stats

import pymc_calibrate as pc

BETTER = pc.PosteriorRule({"gain": (0, None)})
HISTORICAL, EVEN = (40, 20, (4, 16)), (40, 40, (1, 1))


def trial_model(treated, controls, prior, placeholder=0):
    with pm.Model() as model:
        rates = pm.Beta("control", *prior), pm.Beta("treated", 1, 1)
        pm.Deterministic("gain", rates[1] - rates[0])
        pm.Binomial("y", pm.Data("n", [controls, treated]), rates, observed=[placeholder] * 2)
    return model


@cache
def trial(*design):
    return pc.compile_model(trial_model(*design))


@cache
def chances(treated, controls, prior):
    """Return the posterior probability that treatment is better, by controls' and treated count."""
    nodes, weights = special.roots_sh_legendre(200)
    x, y = np.arange(controls + 1)[:, None], np.arange(treated + 1)[:, None]
    density = weights * stats.beta.pdf(nodes, prior[0] + x, prior[1] + controls - x)
    return density @ stats.beta.sf(nodes, 1 + y, 1 + treated - y).T


def exact_rate(design, control, treated, prob=0.975):
    first, second = (
        stats.binom.pmf(np.arange(n + 1), n, p)
        for n, p in zip(design[1::-1], (control, treated), strict=True)
    )
    return first @ (chances(*design) > prob) @ second


def two_groups(n):
    with pm.Model() as model:
        mean = pm.Normal("base", 0, 100) + pm.Normal("gap", 0, 100) * np.repeat([0, 1], n)
        pm.Normal("y", mean, pm.HalfNormal("sigma", 10), observed=np.zeros(2 * n))
    return model


def t_power(n, gap, alpha, sides=2):
    freedom, shift = 2 * n - 2, gap * np.sqrt(n / 2)
    limit = stats.t.isf(alpha / sides, freedom)
    return stats.nct.sf(limit, freedom, shift) + (sides == 2) * stats.nct.sf(limit, freedom, -shift)


@cache
def normal_trial():
    """Gsponer and others' design. The effect's posterior is Normal, with a known variance."""
    with pm.Model() as model:
        placebo, treated = pm.Normal("placebo", -49, 88 / np.sqrt(20)), pm.Flat("treated")
        pm.Deterministic("delta", placebo - treated)
        pm.Normal("y", [placebo, treated], 88 / np.sqrt([10, 20]), observed=np.zeros(2))
    return pc.compile_model(model)
