"""Products of effects, against a dense optimiser of the same bound and against exact integrals."""

from functools import cache

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from scipy import optimize, special, stats
from support import QUIET, analysis_of, assert_gradient, slow

import pymc_calibrate as pc
from pymc_calibrate.core.latent.hierarchies import VariationalHierarchy
from pymc_calibrate.core.problem import new_seeds
from pymc_calibrate.core.statistics import STATISTICS
from pymc_calibrate.core.statistics.likelihood_ratio import LikelihoodRatio
from pymc_calibrate.core.statistics.null import NullSampler

RNG = np.random.default_rng(0)
ITEM, PERSON = np.divmod(RNG.permutation(18), 6)
SCORES = RNG.normal(1, 1, 18)
MU, TAU = 0.3, 0.6


def problem_of(form):
    with pm.Model() as model:
        form(pm.Normal("mu"), pm.LogNormal("tau"))
    latent = [rv.name for rv in model.free_RVs[2:]]
    return analysis_of(pc.CompiledModel(model, latent=latent)).problem([])


def items(mu, tau):
    gap = pm.Normal("ability", mu, 1, shape=6)[PERSON] - 0.5
    slopes = pm.LogNormal("slope", 0, tau, shape=3)
    pm.Bernoulli("y", logit_p=slopes[pm.Data("item", ITEM)] * gap, observed=SCORES > 1)


def zero_sum(mu, tau):
    slopes = pt.exp(pm.ZeroSumNormal("slope", tau, shape=3))[ITEM]
    ability = pm.Normal("ability", mu, 1, shape=6)[PERSON]
    pm.Poisson("y", pt.exp(slopes * ability), observed=np.arange(18) % 4)


def heavy_tails(mu, tau):
    mean = (1 + tau * pm.Normal("slope", shape=3))[ITEM] * pm.Normal("ability", shape=6)[PERSON]
    pm.StudentT("y", 4, mu=mu + mean, sigma=1, observed=SCORES + 8 * (np.arange(18) == 0))


# Each form by hand: its predictor in standard Normal effects, and its rows' log density.
CONTRASTS = np.linalg.svd(np.ones((1, 3)))[2][1:]
BY_HAND = {
    items: (
        9,
        lambda z: np.exp(TAU * z[6:])[ITEM] * (MU + z[PERSON] - 0.5),
        lambda y, x: y * x - np.logaddexp(0, x),
    ),
    zero_sum: (
        8,
        lambda z: np.exp(TAU * z[6:] @ CONTRASTS)[ITEM] * (MU + z[PERSON]),
        lambda y, x: y * x - np.exp(x) - special.gammaln(y + 1),
    ),
    heavy_tails: (
        9,
        lambda z: MU + (1 + TAU * z[6:])[ITEM] * z[PERSON],
        lambda y, x: np.log(3 / 8) - 2.5 * np.log1p((y - x) ** 2 / 4),
    ),
}


def dense_bound(form, y):
    """Maximise over the mean and every entry of the covariance's Cholesky factor."""
    (count, predictor, density), (nodes, weights) = BY_HAND[form], special.roots_hermitenorm(5)
    lower = np.tril_indices(count)

    def loss(packed):
        mean, factor = packed[:count], np.zeros((count, count))
        factor[lower] = packed[count:]
        slopes = np.array([predictor(mean + 1e-20j * e).imag * 1e20 for e in np.eye(count)])
        at = predictor(mean) + np.outer(nodes, np.linalg.norm(slopes.T @ factor, axis=1))
        divergence = (packed @ packed - count) / 2 - np.log(np.abs(np.diag(factor))).sum()
        return divergence - weights @ density(y, at).sum(axis=1) / weights.sum()

    return -optimize.minimize(loss, np.append(np.zeros(count), 0.5 * np.eye(count)[lower])).fun


@pytest.mark.parametrize("compiled", [False, slow(True)])
@pytest.mark.parametrize("form", BY_HAND)
def test_the_bound_and_its_gradient(form, compiled, request):
    if not compiled:
        request.getfixturevalue("interpreted")
    problem, point = problem_of(form), np.array([MU, np.log(TAU)])
    assert problem.density.compiled == compiled
    found = problem.log_likelihood(point, problem.observed)[0, 0]
    assert found == pytest.approx(dense_bound(form, problem.observed), abs=1e-5)
    assert_gradient(problem.log_density, point)


def test_other_groups_of_the_same_shape_get_their_own_pattern(interpreted):
    problem, point = problem_of(items), np.array([MU, np.log(TAU)])
    renamed = problem.with_context(np.append(1.0, (ITEM + 1) % 3))
    np.testing.assert_allclose(renamed.log_density(point), problem.log_density(point), atol=1e-7)


def two_effects_in_each_group(mu, tau):
    curve = pm.Normal("top", mu, tau, shape=6)[PERSON] * pm.LogNormal("rate", shape=6)[PERSON]
    pm.Normal("y", curve, observed=SCORES)


def a_product_that_must_be_positive(mu, tau):
    rate = pm.LogNormal("u", mu, tau, shape=6)[PERSON] * pm.Gamma("v", 2, 2, shape=3)[ITEM]
    pm.Poisson("y", rate, observed=np.arange(18) % 4)


def two_factors_around_zero(mu, tau):
    mean = pm.Normal("u", 0, tau, shape=6)[PERSON] * pm.Normal("v", shape=3)[ITEM]
    pm.Normal("y", mu + mean, observed=SCORES)


def two_scaled_factors_around_zero(mu, tau):
    mean = tau * pm.Normal("u", shape=6)[PERSON] * pm.Normal("v", shape=3)[ITEM]
    pm.Normal("y", mu + mean, observed=SCORES)


def a_positive_product_over_a_background(mu, tau):
    rate = pm.LogNormal("u", mu, tau, shape=6)[PERSON] * pm.LogNormal("v", shape=3)[ITEM]
    pm.Poisson("y", 5 + rate, observed=np.arange(18) % 4)


def a_second_predictor_in_each_row(mu, tau):
    slopes = pm.LogNormal("v", 0, tau, shape=3)[ITEM]
    pm.Normal("y", slopes * pm.Normal("u", mu, 1, shape=6)[PERSON], slopes, observed=SCORES)


def a_product_in_the_effects_own_density(mu, tau):
    effects = pm.Normal("u", mu, pm.LogNormal("v", 0, tau), shape=6)
    pm.Normal("y", effects[PERSON], observed=SCORES)


@pytest.mark.parametrize(
    "form",
    [
        two_effects_in_each_group,
        a_product_that_must_be_positive,
        two_factors_around_zero,
        two_scaled_factors_around_zero,
        a_positive_product_over_a_background,
        a_second_predictor_in_each_row,
        a_product_in_the_effects_own_density,
    ],
)
def test_other_products_are_left_to_laplace(form, interpreted):
    assert not isinstance(problem_of(form).density.hierarchy, VariationalHierarchy)


def product(mu, tau):
    return pm.LogNormal("v", 0, tau, shape=3)[ITEM] * pm.Normal("u", mu, 1, shape=6)[PERSON]


@pytest.mark.parametrize("first", [0.0, -1e4])
def test_the_outcomes_do_not_choose_the_integral(first, interpreted):
    def form(mu, tau):
        pm.Gumbel("y", product(mu, tau), 1, observed=np.append(first, SCORES[1:]))

    assert isinstance(problem_of(form).density.hierarchy, VariationalHierarchy)


def test_other_data_that_tie_the_rows_together_are_refused(interpreted):
    def form(mu, tau):
        pm.Normal("y", pm.Data("mix", np.eye(18)) @ pt.tanh(product(mu, tau)), observed=SCORES)

    with pytest.raises(pc.CalibrationError, match="Build the model on these data"):
        problem_of(form).with_context(np.append(1.0, np.tri(18)))


def counts_in_the_millions(mu, tau):
    logs = np.array([0.5, 1, 2])[ITEM] * np.linspace(-1, 1, 6)[PERSON]
    counts = np.random.default_rng(0).poisson(3e6 * np.exp(logs))
    pm.Poisson("y", 3e6 * pt.exp(product(mu, tau)), observed=counts)


def a_series_from_scan(mu, tau):
    steps = pm.Normal("steps", shape=6)
    series, _ = pytensor.scan(lambda step, last: 0.5 * last + step, steps, [mu])
    pm.Normal("y", pm.LogNormal("v", 0, tau, shape=3)[ITEM] * series[PERSON], observed=SCORES)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:Scan return signature")
@pytest.mark.parametrize("form", [counts_in_the_millions, a_series_from_scan])
def test_awkward_products_have_the_gradient_of_their_bound(form, interpreted):
    problem = problem_of(form)
    assert isinstance(problem.density.hierarchy, VariationalHierarchy)
    point, steps = np.array([MU, np.log(TAU)]), 1e-2 * np.eye(2)
    ahead, behind = (problem.log_density(point + step)[:, 0] for step in (steps, -steps))
    np.testing.assert_allclose(
        problem.log_density(point)[0, 1:], (ahead - behind) / 2e-2, atol=1e-3
    )


NOISE = 0.4
SPREAD_OUT = RNG.normal(0, np.hypot(RNG.lognormal(0, 0.4, (5, 1)), NOISE), (5, 20))


@cache
def spreads():
    """Each group has a spread of its own, over which the integral has one dimension."""
    with pm.Model() as model:
        scales = pm.LogNormal("scales", pm.Normal("mu"), pm.HalfNormal("tau"), shape=(5, 1))
        pm.Normal("y", scales * pm.Normal("z", shape=(5, 20)), NOISE, observed=SPREAD_OUT)
    return pc.compile_model(model, latent=["scales", "z"])


def exact_spreads(mu, tau):
    """Return the log likelihood, and the mean and standard deviation of each log scale."""
    grid, step = np.linspace(-4, 4, 2001, retstep=True)
    rows = stats.norm.logpdf(SPREAD_OUT[..., None], 0, np.hypot(np.exp(grid), NOISE))
    logs = rows.sum(axis=1) + stats.norm.logpdf(grid, mu, tau)
    shares = special.softmax(logs, axis=1)
    means = shares @ grid
    total = np.sum(special.logsumexp(logs, axis=1) + np.log(step))
    return total, means, np.sqrt(shares @ grid**2 - means**2)


@pytest.mark.slow
@pytest.mark.parametrize(("mu", "tau"), [(0.0, 0.05), (0.0, 0.4), (-0.3, 0.8)])
def test_spreads_by_group_are_near_their_exact_integral(mu, tau):
    problem, point = analysis_of(spreads()).problem([]), np.array([mu, np.log(tau)])
    exact, means, deviations = exact_spreads(mu, tau)
    # A linear predictor shows half of the data's information on a log scale. So each group's
    # integral, and the spread of its draws, may be too large by a factor of up to √2.
    error = problem.log_likelihood(point, problem.observed)[0, 0] - exact
    assert -0.1 < error < 5 * np.log(2) / 2
    noise = np.random.default_rng(1).standard_normal((1, 1000 * problem.density.n_latent))
    given = point[None], problem.observed[None], noise, problem.context
    scales = problem.density.conditional(*given)[:, :5]
    assert (np.abs(scales.mean(axis=0) - means) < 0.5 * deviations).all()
    ratios, slack = scales.std(axis=0) / deviations, 4 / np.sqrt(2 * 1000)
    assert ((1 - slack < ratios) & (ratios < np.sqrt(2) * (1 + slack))).all()


@pytest.mark.slow
def test_importance_weights_average_to_the_exact_integral():
    problem, rng = analysis_of(spreads()).problem([]), np.random.default_rng(1)
    points = np.tile([0.0, np.log(0.05)], (4000, 1))
    logs = problem.density.sampled(points, problem.observed, problem.without_prior, rng)
    ratios = np.exp(logs - exact_spreads(0.0, 0.05)[0])
    assert ratios.mean() == pytest.approx(1.0, abs=4 * stats.sem(ratios))


@pytest.mark.slow
def test_the_interval_ends_where_the_exact_likelihood_ratio_says():
    fit = analysis_of(spreads()).fit([STATISTICS["marginal_fab"]])
    result = pc.calibrate(spreads(), None, "marginal_fab", var_names="mu", draws=1000, **QUIET)
    ends = pc.summary(result, ci_prob=0.95).loc["mu", ["lower", "upper"]]

    def profile(mu):
        return max(exact_spreads(mu, tau)[0] for tau in np.geomspace(0.02, 2, 30))

    # Five groups give a root like Student's t on four degrees of freedom, whose 95% point is 2.3.
    roots = [np.sqrt(2 * (profile(fit.point[0]) - profile(end))) for end in ends]
    np.testing.assert_allclose(roots, 2.3, atol=4 * 0.08 + 0.1)


@pytest.mark.slow
def test_steep_items_are_refitted_and_their_likelihood_ratio_is_near_chi_square():
    rng = np.random.default_rng(1)
    logits = rng.lognormal(0, 0.4, (12, 1)) * (rng.normal(size=40) - rng.normal(size=(12, 1)))
    with pm.Model() as model:
        slopes = pm.LogNormal("slope", 0, pm.HalfNormal("sd_slope"), shape=(12, 1))
        ability = pm.Normal("ability", 0, pm.HalfNormal("sd_ability"), shape=40)
        gap = ability - pm.Normal("difficulty", pm.Normal("centre"), 1, shape=(12, 1))
        pm.Bernoulli("y", logit_p=slopes * gap, observed=rng.binomial(1, special.expit(logits)))
    fit = analysis_of(pc.CompiledModel(model, latent="auto")).fit([STATISTICS["marginal_fab"]])
    sampler = NullSampler(LikelihoodRatio(fit).roughly())
    ratios = sampler(np.array([np.log(0.8), 0.0, 0.0]), new_seeds(rng, 200))
    # The mean is 3 in large samples, with a standard error of 0.2 here.
    assert 2.2 < ratios.mean() < 5.0


@pytest.mark.slow
def test_slopes_of_both_signs_do_not_trap_the_bound_where_both_factors_are_zero():
    scores = np.outer(np.linspace(0.7, 1.3, 12), np.arange(12) - 5) + np.eye(12)
    with pm.Model() as model:
        slopes = 1 + pm.HalfNormal("spread") * pm.Normal("z", shape=(12, 1))
        quality = pm.Normal("quality", 0, pm.HalfNormal("scale", 3), shape=12)
        pm.Normal("y", slopes * quality, 1, observed=scores)
    fit = analysis_of(pc.CompiledModel(model, latent="auto")).fit([STATISTICS["marginal_fab"]])
    seeds = new_seeds(np.random.default_rng(0), 1000)
    ratios = NullSampler(LikelihoodRatio(fit))(np.log([1.7, 1.0]), seeds)
    # A trapped climb, as one in a hundred can be, gives a ratio in the hundreds.
    assert ratios.max() < stats.chi2.isf(1e-4 / 1000, 2)
