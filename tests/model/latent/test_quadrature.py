"""Each row's own effects are integrated out of outcomes with few values by quadrature."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import optimize, special, stats
from support import QUICK, analysis_of, assert_gradient

import pymc_calibrate as pc
from pymc_calibrate.core.latent.integrated import IntegratedKernel

HITS, ALARMS = np.array([4, 4, 3, 0, 4, 2, 1, 4]), np.array([0, 1, 3, 0, 2, 2, 0, 4])
NODES, WEIGHTS = special.roots_hermitenorm(150)
WEIGHTS = WEIGHTS / WEIGHTS.sum()


def binomial(effect, trials=4, observed=HITS):
    with pm.Model() as model:
        base, sigma = pm.Normal("base"), pm.HalfNormal("sigma")
        trials = trials() if callable(trials) else trials
        pm.Binomial("y", trials, pt.sigmoid(effect(base, sigma)), observed=observed)
    return model


def centred(base, sigma):
    return pm.Normal("z", base, sigma, shape=8)


def likelihood(model, point, datasets=None):
    analysis = analysis_of(pc.CompiledModel(model, latent="auto"))
    problem, point = analysis.problem([]), analysis.read_point(point, "point")
    assert not isinstance(problem.density, IntegratedKernel)
    if datasets is not None:
        return problem.log_likelihood(point, datasets)[:, 0]
    assert_gradient(lambda at: problem.log_likelihood(at, problem.observed), point)
    return problem.log_likelihood(point, problem.observed)[0, 0]


@pytest.mark.parametrize(
    ("effect", "trials"),
    [
        (centred, 4),
        (lambda base, sigma: base + sigma * pm.Normal("z", shape=8), np.full(8, 4)),
        (lambda base, sigma: pt.log(pm.LogNormal("z", base, sigma, shape=8)), 4),
    ],
)
def test_one_effect_matches_gauss_hermite(interpreted, effect, trials):
    exact = np.log(stats.binom.pmf(HITS[:, None], 4, special.expit(1 + 2 * NODES)) @ WEIGHTS).sum()
    found = likelihood(binomial(effect, trials), {"base": 1.0, "sigma": 2.0})
    assert found == pytest.approx(exact, abs=1e-3)


@pytest.mark.parametrize("sigma", [5.0, 10.0])
def test_a_wide_effect_on_ten_trials_leaves_no_ripple(interpreted, sigma):
    counts, odds = np.arange(2, 10), np.linspace(-12, 12, 2_001)
    cells = stats.binom.pmf(counts[:, None], 10, special.expit(odds))
    for base in (0.0, 0.3):
        exact = np.log(np.trapezoid(cells * stats.norm.pdf(odds, base, sigma), odds)).sum()
        found = likelihood(binomial(centred, 10, counts), {"base": base, "sigma": sigma})
        assert found == pytest.approx(exact, abs=0.01)


def test_a_chance_of_one_at_zero_and_a_scale_from_data(interpreted):
    with pm.Model() as model:
        gaps = pm.Normal("gaps", pm.Normal("mean", 1), pm.Data("scale", 0.7), shape=8)
        pm.Binomial("y", 4, pt.exp(-(gaps**2) / 2), observed=HITS)
    cells = stats.binom.logpmf(HITS[:, None], 4, np.exp(-((0.9 + 0.7 * NODES) ** 2) / 2))
    exact = np.log(np.exp(cells) @ WEIGHTS).sum()
    assert likelihood(model, {"mean": 0.9}) == pytest.approx(exact, abs=1e-3)


def test_an_outcome_that_reads_another_is_left_to_laplace(interpreted):
    with pm.Model() as model:
        z = centred(base := pm.Normal("base"), pm.HalfNormal("sigma"))
        first = pm.Bernoulli("first", logit_p=z, observed=HITS % 2)
        pm.Bernoulli("second", logit_p=base + z * first, observed=ALARMS % 2)
    assert not analysis_of(pc.CompiledModel(model, latent=["z"])).program.is_altered


def test_a_count_that_cannot_occur_is_impossible(interpreted):
    datasets = [np.append(HITS[:-1], odd) for odd in (5, -1, np.nan)]
    with np.errstate(invalid="ignore"):
        found = likelihood(binomial(centred), {"base": 1.0, "sigma": 2.0}, datasets)
    assert not np.isfinite(found).any()


def test_two_effects_on_two_outcomes_match_gauss_hermite():
    with pm.Model() as model:
        skill = pm.Normal("skill", pm.Normal("mean"), pm.HalfNormal("spread"), shape=8)
        bias = pm.Normal("bias", -0.5, pm.HalfNormal("bias_sd"), shape=8)
        pm.Binomial("hits", 5, pm.math.invprobit(skill / 2 - bias), observed=HITS)
        pm.Binomial("alarms", 4, pm.math.invprobit(-skill / 2 - bias), observed=ALARMS)
    skill, bias = np.meshgrid(2 + 2 * NODES, -0.5 + NODES)  # The furthest chances round to 1.
    cells = stats.binom.logpmf(HITS[:, None, None], 5, special.ndtr(skill / 2 - bias))
    cells = np.exp(
        cells + stats.binom.logpmf(ALARMS[:, None, None], 4, special.ndtr(-skill / 2 - bias))
    )
    found = likelihood(model, {"mean": 2.0, "spread": 2.0, "bias_sd": 1.0})
    assert found == pytest.approx(np.log(cells @ WEIGHTS @ WEIGHTS).sum(), abs=0.01)


@pytest.mark.parametrize("size", [2.0, 20.0, 1e6])
def test_beta_effects_match_the_beta_geometric_distribution(interpreted, size):
    years = np.array([1, 1, 2, 6, 3, 6, 1, 4])
    with pm.Model() as model:
        mean, total = pm.Beta("mean", 1, 1), pm.HalfNormal("size", 10)
        rates = pm.Beta("rates", mean * total, (1 - mean) * total, shape=8)
        pm.Censored("years", pm.Geometric.dist(rates), lower=None, upper=6, observed=years)
    a, b = 0.3 * size, 0.7 * size
    exact = special.betaln(a + (years < 6), b + years - 1) - special.betaln(a, b)
    found = likelihood(model, {"mean": 0.3, "size": size})
    assert found == pytest.approx(exact.sum(), abs=0.02)  # The nodes cut off a long tail.


def test_inflated_zeros_match_gauss_hermite(interpreted):
    with pm.Model() as model:
        chances = pt.sigmoid(centred(pm.Normal("base"), pm.HalfNormal("sigma")))
        pm.ZeroInflatedBinomial("y", pm.Beta("share", 1, 1), 4, chances, observed=ALARMS)
    cells = stats.binom.pmf(ALARMS[:, None], 4, special.expit(2 * NODES - 1)) @ WEIGHTS
    found = likelihood(model, {"base": -1.0, "sigma": 2.0, "share": 0.7})
    assert found == pytest.approx(np.log(0.7 * cells + 0.3 * (ALARMS == 0)).sum(), abs=1e-3)


@pytest.mark.parametrize(
    ("effect", "trials"),
    [
        (centred, 11),
        (centred, 4 + np.arange(8) % 2),
        (centred, lambda: pm.Data("trials", 4)),
        (lambda base, sigma: centred(base, sigma) + np.arange(8) / 8, 4),
        (lambda base, sigma: centred(base * np.arange(8), sigma), 4),
        (lambda base, sigma: centred(base, sigma)[np.arange(8) // 2], 4),
        (lambda base, sigma: centred(base, sigma).cumsum(), 4),
        (lambda base, sigma: (z := centred(base, sigma)) + z.mean(), 4),
    ],
)
def test_rows_that_may_differ_or_meet_are_left_to_laplace(interpreted, effect, trials):
    compiled = pc.CompiledModel(binomial(effect, trials), latent=["z"])
    assert not analysis_of(compiled).program.is_altered


@pytest.mark.slow
def test_a_rows_own_effect_is_still_predicted_from_its_count():
    counts = np.array([10, 0, 9, 1, 8, 2, 5, 5])
    model = binomial(centred, 10, counts)
    table = pc.prediction_intervals(model, var_names="z", **QUICK)
    assert table.lower.iloc[0] > 0 > table.upper.iloc[1]


@pytest.mark.slow
def test_the_estimate_is_that_of_the_exact_likelihood():
    rng = np.random.default_rng(0)
    counts = rng.binomial(3, special.expit(rng.normal(1, 2, 200)))

    def loss(point):
        chances = special.expit(point[0] + point[1] * NODES)
        return -np.log(stats.binom.pmf(counts[:, None], 3, chances) @ WEIGHTS).sum()

    model = binomial(lambda *given: pm.Normal("z", *given, shape=200), 3, counts)
    table = pc.intervals(model, **QUICK).loc[["base", "sigma"]]
    np.testing.assert_allclose(table.estimate, optimize.minimize(loss, [1, 2]).x, atol=0.01)


def test_a_longer_follow_up_gets_the_laplace_approximation(interpreted):
    years = np.array([1, 1, 2, 16, 3, 6, 1, 4])
    with pm.Model() as model:
        rates = pm.Beta("rates", pm.HalfNormal("a", 10), 14, shape=8)
        pm.Censored("years", pm.Geometric.dist(rates), lower=None, upper=16, observed=years)
    problem = analysis_of(pc.CompiledModel(model, latent="auto")).problem([])
    exact = special.betaln(6 + (years < 16), 13 + years) - special.betaln(6, 14)
    assert isinstance(problem.density, IntegratedKernel)
    # Stirling's formula errs by about 1 / (12 a) in each row.
    found = problem.log_likelihood(np.log([6.0]), problem.observed)[0, 0]
    assert found == pytest.approx(exact.sum(), abs=8 / 72 * 1.5)
