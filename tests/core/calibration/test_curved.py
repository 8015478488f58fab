"""Scalars whose slices bend, shrink to a point or meet an edge, against exact answers."""

from functools import cache

import numpy as np
import pytest
from gallery import ROWS
from scipy import optimize, stats
from scipy.special import xlogy
from support import QUIET, analysis_of, group, slow, tolerance

import pymc_calibrate as pc
from pymc_calibrate.core.problem import new_seeds
from pymc_calibrate.core.statistics import MarginalFAB, MarginalPDR
from pymc_calibrate.run.questions.scopes import foci_of


@cache
def compiled(name):
    return pc.compile_model(ROWS[name].model())


def calibrated(name, **options):
    options = {"var_names": ROWS[name].focus, **QUIET, **options}
    result = pc.calibrate(compiled(name), None, "marginal_fab", **options)
    assert group(result, "marginal_fab")["failed"].max() < 0.01
    return pc.summary(result, ci_prob=0.95).iloc[0]


def likelihood_ratios(name, point, count=300):
    """Return data sets drawn at a point, and the ratio that our refits find for each."""
    analysis = analysis_of(compiled(name), None)
    fit, catalogue = analysis.fit([MarginalFAB]), analysis.catalogue
    ratio = MarginalPDR(fit, foci_of(catalogue.quantities(catalogue.select(ROWS[name].focus), fit)))
    point = np.asarray(point, float)
    samples = fit.problem.simulate(point, new_seeds(np.random.default_rng(0), count))
    return samples, ratio.replicated(point, samples, ratio.preconditioner(point))


def anova_ratio(between, share):
    """The likelihood ratio of eta squared on 30 rows, given the sum of squares between groups.

    That is in units of the sum within them. The root of the precision solves a quadratic.
    """
    lean = np.sqrt(30 * share / (1 - share))
    inner = lean * np.sqrt(between)
    precision = (inner + np.sqrt(inner**2 + 120 * (1 + between))) / (2 * (1 + between))
    misfit = precision**2 + (precision * np.sqrt(between) - lean) ** 2
    return 30 * np.log(30 / precision**2) + misfit - 30


@pytest.mark.parametrize("spread", [1e-3, 0.03, 0.2, 1.0])
def test_refits_go_round_a_small_sphere(spread):
    means = 5 + spread * np.array([-1, 0, 1])
    samples, found = likelihood_ratios("eta_squared", [*means, 0.0])
    groups = samples.reshape(-1, 3, 10)
    between = groups.mean(axis=2).var(axis=1) / groups.var(axis=2).mean(axis=1)
    errors = found - anova_ratio(between, means.var() / (means.var() + 1))
    # A start opposite the mode has no slope, and rarely stays there, which errs on the safe side.
    assert errors.min() > -0.01
    assert np.mean(errors > 0.01) <= 0.02


def test_eta_squared_gets_the_exact_interval_of_its_likelihood_ratio():
    row, seen = calibrated("eta_squared"), 4.846088 * 2 / 27
    shares = (np.arange(20_000) + 0.5) / 20_000

    def level(share):
        between = stats.ncf.ppf(shares, 2, 27, 30 * share / (1 - share)) * 2 / 27
        return np.mean(anova_ratio(between, share) >= anova_ratio(seen, share)) - 0.045

    for end, bracket in (("lower", (1e-4, 0.26)), ("upper", (0.27, 0.8))):
        exact = optimize.brentq(level, *bracket, xtol=1e-4)
        assert row[end] == pytest.approx(exact, abs=4 * row[f"{end}_mcse"])
        chi_square = optimize.brentq(lambda at: anova_ratio(seen, at) - 3.8415, *bracket)
        assert row[f"asymptotic_{end}"] == pytest.approx(chi_square, abs=0.002)
    assert row["lower"] > 0


def difference_ratio(events, gap):
    def fit(arm, p):
        return xlogy(events[:, arm], p) + xlogy(8 - events[:, arm], 1 - p)

    base = np.linspace(max(0, -gap), min(1, 1 - gap), 4001)[:, None]
    best = (fit(0, base) + fit(1, np.clip(base + gap, 0, 1))).max(axis=0)
    return 2 * (fit(0, events[:, 0] / 8) + fit(1, events[:, 1] / 8) - best)


@pytest.mark.parametrize("logits", [(-1, 1), (-9, 0.5), (0, 9), (-4, 4)])
def test_refits_follow_a_slice_to_both_its_edges(logits):
    samples, found = likelihood_ratios("risk_difference", logits)
    exact = difference_ratio(samples, np.diff(stats.logistic.cdf(logits)).item())
    # The tempered prior moves a ratio by up to twice its weight times each logit's range.
    np.testing.assert_allclose(found, exact, atol=0.04)


def test_none_of_eight_against_all_of_eight_agrees_with_enumeration():
    row, outcomes = calibrated("risk_difference", draws=2000), np.array(list(np.ndindex(9, 9)))
    analysis = analysis_of(compiled("risk_difference"), None)
    fit, catalogue = analysis.fit([MarginalFAB]), analysis.catalogue
    fab = MarginalFAB(fit, foci_of(catalogue.quantities(catalogue.select("difference"), fit)))

    def level(gap):
        roots, estimates = np.sqrt(np.abs(difference_ratio(outcomes, gap))), np.diff(outcomes) / 8
        tilted = fab.tilted(roots, np.full(81, gap), estimates[:, 0])
        base = np.linspace(0, 1 - gap, 101)[:, None]
        masses = stats.binom.pmf(outcomes[:, 0], 8, base)
        masses *= stats.binom.pmf(outcomes[:, 1], 8, np.minimum(base + gap, 1))
        return (masses @ (tilted >= tilted[8] - 1e-6)).max()

    gaps = np.arange(0.01, 0.9, 0.01)
    levels = np.array([level(gap) for gap in gaps])
    # Ends round outward, to one of some 25 points. The draws resolve a level to one in 2,000.
    assert levels[gaps <= row["lower"]].max() < 0.05
    assert row["lower"] > gaps[levels > 0.044].min() - 0.04 > 0.25
    assert row["upper"] == 1
    test = pc.possibility(
        compiled("risk_difference"), None, {"difference": 0}, "marginal_fab", **QUIET
    )
    assert test.value < 0.005 + level(0.0) + tolerance(0.0, 10_000)


def test_a_ratio_with_an_empty_arm_closes_above():
    row = calibrated("risk_ratio", draws=500)
    # Two one-sided 97.5% Clopper and Pearson limits give a longer interval with the guarantee.
    assert row["lower"] == 0 < row["asymptotic_upper"] < row["upper"]
    assert row["upper"] < stats.beta.isf(0.025, 1, 20) / stats.beta.ppf(0.025, 9, 12)


def test_a_zero_inflated_mean_without_extra_zeros_gets_poissons_interval():
    row, total = calibrated("inflated_mean", draws=1000), 133
    assert row["map"] == pytest.approx(total / 150, abs=0.01)
    exact = stats.gamma.ppf([0.0225, 0.9775], total + 0.5) / 150
    for end, value in zip(("lower", "upper"), exact, strict=True):
        assert row[end] == pytest.approx(value, abs=0.03 * np.ptp(exact) + 4 * row[f"{end}_mcse"])


@pytest.mark.parametrize("name", ["mediation", "amplitude", slow("synthetic_control")])
def test_other_curved_slices_lose_no_refits_and_keep_their_width(name):
    row = calibrated(name, draws=1000)
    assert row["upper"] - row["lower"] < 1.5 * (row["asymptotic_upper"] - row["asymptotic_lower"])
    assert name != "amplitude" or row["lower"] == 0
