"""Posterior probabilities by r* and by importance sampling, against exact ones."""

import numpy as np
import pymc as pm
import pytest
from designs import BETTER, HISTORICAL, chances, trial
from scipy import special, stats
from support import QUIET, analysis_of

import pymc_calibrate as pc
from pymc_calibrate.run.planning.power import PowerStudy

pytestmark = pytest.mark.filterwarnings("ignore::RuntimeWarning")  # A call silences those.


def score_of(model, rule, truth):
    arguments = {"model": model, "rule": rule, "truth": truth, "replications": 1, **QUIET}
    study = PowerStudy(arguments | {"outcomes": None, "quantities": None})
    return study.request.design(study.request.fit(study.truths.points)).score, study.truths.points


def test_each_outcome_of_a_trial():
    score, truth = score_of(trial(*HISTORICAL), BETTER, {"control": 0.2, "treated": 0.4})
    datasets, exact = np.array(list(np.ndindex(21, 41)), float), chances(*HISTORICAL).ravel()
    scores = score.scores(np.repeat(truth, len(datasets), axis=0), datasets)
    errors = np.abs(special.ndtr(scores + special.ndtri(0.975)) - exact)
    assert errors[(exact > 0.95) & (exact < 0.99)].max() < 0.001
    assert errors.max() < 0.02

    rng, near = np.random.default_rng(0), np.flatnonzero(np.abs(scores) < 0.5)[::2]
    needed, spreads = np.transpose([score.needed(truth[0], datasets[at], None, rng) for at in near])
    gaps = scores[near] - needed + special.ndtri(0.975) - special.ndtri(exact[near])
    assert stats.kstest(gaps / spreads, "norm").pvalue > 1e-4


def test_a_curved_quantity():
    """The last data set has its mode on the value itself."""
    with pm.Model() as model:
        rates = pm.Gamma("rates", 2, 1, shape=2)
        pm.Deterministic("excess", rates[0] - rates[1])
        pm.Poisson("y", rates, observed=[0, 0])
    score, truth = score_of(model, pc.PosteriorRule({"excess": (3, None)}, 0.5), {"rates": [9, 4]})
    datasets, grid = np.array([[9.0, 1.0], [14.0, 2.0], [12.0, 6.0]]), np.linspace(0, 30, 3001)
    exact = [
        stats.gamma.pdf(grid, 2 + b, scale=0.5) @ stats.gamma.sf(grid + 3, 2 + a, scale=0.5) / 100
        for a, b in datasets
    ]
    found = special.ndtr(score.scores(np.repeat(truth, 3, axis=0), datasets))
    np.testing.assert_allclose(found, exact, atol=0.003)


def test_sampling_the_random_effects_undoes_laplaces_error():
    counts = np.array([0, 1, 2, 2, 0, 1])
    with pm.Model() as model:
        odds = pm.Normal("odds", pm.Normal("mu"), pm.HalfNormal("tau"), shape=6)
        pm.Binomial("y", pm.Data("trials", 2), logit_p=odds, observed=counts)  # Not tabulated.
    problem = analysis_of(pc.compile_model(model, latent="auto")).problem([]).tempered(0.0)
    nodes, weights = special.roots_hermitenorm(100)
    masses = stats.binom.pmf(counts[:, None], 2, special.expit(0.5 + 3 * nodes)) @ weights
    exact, points = np.log(masses / weights.sum()).sum(), np.tile([0.5, np.log(3)], (20_000, 1))
    heights = problem.density.sampled(
        points, problem.observed, problem.context, np.random.default_rng(0)
    )
    ratios = np.exp(heights - exact)
    error = 4 * ratios.std() / np.sqrt(ratios.size)
    assert (
        abs(ratios.mean() - 1)
        < error
        < abs(np.exp(problem.log_density(points[0])[0, 0] - exact) - 1)
    )
