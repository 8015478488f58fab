"""Marginal intervals against exact answers."""

from functools import cache

import numpy as np
import pymc as pm
import pytest
from scipy import optimize, stats
from support import (
    QUICK,
    QUIET,
    TERMS,
    X,
    Y,
    analysis_of,
    group,
    least_squares,
    regression,
    regression_result,
    tolerance,
)

import pymc_calibrate as pc
from pymc_calibrate.core.statistics import PDR

BOTH = ["marginal_wald", "marginal_pdr"]
ENDS = ["lower", "upper"]


def t_interval(weights, design=X, level=0.045):
    """The exact interval that remains when `outside_prob` is spent."""
    beta, covariance, _, freedom = least_squares(design)
    half = stats.t.isf(level / 2, freedom) * np.sqrt(weights @ covariance @ weights)
    return weights @ beta + np.array([-half, half])


def ends(result, statistic, label, ci_prob=0.95):
    return pc.summary(result, statistic, ci_prob=ci_prob).loc[label, ENDS].to_numpy(float)


def assert_within_error(found, levels, exact):
    """The stored error covers the truth everywhere, and is small where intervals are read."""
    errors, exact = found.mcse.values.ravel(), np.ravel(exact)
    allowed = np.maximum(4 * errors + 1e-3, tolerance(exact, 10_000))
    assert (np.abs(np.ravel(levels) - exact) < allowed).all()
    assert errors[exact < 0.06].max() < 0.01
    assert errors.max() < 0.03  # 1,000 draws give up to 0.016, and the lightest search 0.023.


@cache
def calibrated_regression():
    return pc.calibrate(regression(), regression_result(), BOTH, **QUIET)


@pytest.mark.parametrize("statistic", BOTH)
def test_flat_priors_give_the_t_interval(statistic):
    table = pc.summary(calibrated_regression(), statistic, ci_prob=0.95)
    assert list(table.index) == [f"beta[{term}]" for term in TERMS] + ["sigma"]
    for (_, row), weights in zip(table.iterrows(), np.eye(3), strict=False):
        exact = t_interval(weights)
        np.testing.assert_allclose(row[ENDS], exact, atol=0.03 * np.ptp(exact))
        assert (np.abs(row[ENDS] - exact).to_numpy() < 4 * row[["lower_mcse", "upper_mcse"]]).all()

        # The posterior is a t distribution with one degree of freedom fewer, and wider for it.
        posterior = row["map"] + (t_interval(weights, level=0.05) - row["map"]) * (
            stats.t.isf(0.025, 6) / stats.t.isf(0.025, 7) * np.sqrt(7 / 6)
        )
        found = row[["posterior_lower", "posterior_upper"]]
        np.testing.assert_allclose(found, posterior, atol=0.05 * np.ptp(posterior))


@pytest.mark.parametrize("statistic", BOTH)
def test_a_predictor_scaled_by_a_million_changes_nothing(statistic):
    design = X * [1, 1e6, 1]
    result = pc.calibrate(regression(), {"X": design}, statistic, var_names="beta[age]", **QUIET)
    exact = t_interval(np.eye(3)[1], design)
    np.testing.assert_allclose(
        ends(result, statistic, "beta[age]"), exact, atol=0.03 * np.ptp(exact)
    )


def test_sigma_is_reported_on_its_own_scale_and_matches_its_pivot():
    found = group(calibrated_regression(), "marginal_wald").sel(parameter="sigma").dropna("point")
    _, _, variance, freedom = least_squares()
    assert found["map"] == pytest.approx(np.sqrt(variance * freedom / 9))
    # The statistic is on the log scale, where RSS / (9 sigma ** 2) is a chi-square over 9.
    ratio = np.exp(2 * np.abs(np.log(found.value / found["map"])))
    exact = stats.chi2.sf(9 * ratio, 7) + stats.chi2.cdf(9 / ratio, 7)
    inside = found.isel(point=found.mcse.values > 0)
    exact = np.minimum(exact + 0.005, 1)[found.mcse.values > 0]
    assert_within_error(inside, inside.calibrated_raw, exact)


@pytest.mark.parametrize("statistic", BOTH)
def test_an_exponential_rate_matches_its_gamma_pivot(statistic):
    y = np.array([0.3, 1.9, 0.2, 0.8, 1.1])
    found = group(pc.calibrate(exponential(), y, statistic, **QUIET), statistic)
    pivots = found.value.values[0] * y.sum()

    def size(pivot):  # With the Jacobian, the MAP of rate * sum(y) is n + 1.
        return np.log(pivot / 6) ** 2 if "wald" in statistic else pivot - 6 - 6 * np.log(pivot / 6)

    def p_value(pivot):
        if size(pivot) < 1e-12:
            return 1.0
        low = optimize.brentq(lambda at: size(at) - size(pivot), 1e-12, 6)
        high = optimize.brentq(lambda at: size(at) - size(pivot), 6, 1e6)
        return stats.gamma.cdf(low, 5) + stats.gamma.sf(high, 5)

    exact = np.array([p_value(pivot) for pivot in pivots])
    assert_within_error(found, found.calibrated, exact)
    assert found.attrs["added_prob"] == 0


@cache
def exponential():
    with pm.Model() as model:
        pm.Exponential("y", pm.HalfFlat("rate"), observed=np.ones(5))
    return pc.compile_model(model)


@cache
def ridge():
    rng = np.random.default_rng(3)
    design = rng.normal(size=(12, 4)) + 1.2 * rng.normal(size=(12, 1))
    y = design @ [1.0, 0.5, -0.5, 0.8] + rng.normal(size=12)
    with pm.Model() as model:
        pm.Normal("y", design @ pm.Normal("beta", 0, 0.5, shape=4), 1, observed=y)
    return pc.compile_model(model), design, y


@pytest.mark.parametrize("statistic", BOTH)
def test_the_bounded_supremum_under_normal_priors_matches_its_closed_form(statistic):
    compiled, design, y = ridge()
    found = group(pc.calibrate(compiled, None, statistic, var_names="beta[0]", **QUIET), statistic)
    covariance = np.linalg.inv(design.T @ design + 4 * np.eye(4))
    estimate, column = covariance @ design.T @ y, covariance[0]
    offsets = found.value.values[0] - estimate[0]

    # The estimate's bias is -4 column @ theta, which is largest at an end of the ellipsoid that the
    # likelihood's region cuts from the slice. That region is centred on least squares.
    inverse = np.linalg.inv(design.T @ design)
    best, first = inverse @ design.T @ y, inverse[0]
    apart = found.value.values[0] - best[0]
    centres = best + np.outer(apart, first / first[0])
    limit = found.attrs["bound_threshold"] + np.sum((design @ (estimate - best)) ** 2)
    room = limit - apart**2 / first[0]
    within = column @ (inverse - np.outer(first, first) / first[0]) @ column
    bias = 4 * (np.abs(centres @ column) + np.sqrt(np.maximum(room, 0) * within))
    spread = np.sqrt(column @ design.T @ design @ column)
    tails = stats.norm.sf(np.abs(offsets), bias, spread) + stats.norm.cdf(
        -np.abs(offsets), bias, spread
    )
    exact = np.minimum(np.where(room > 0, tails, 0) + 0.005, 1)
    assert_within_error(found, found.calibrated_raw, exact)


def test_the_unbounded_search_warns_when_it_runs_away():
    with pytest.warns(pc.CalibrationWarning, match=r"'beta\[0\]' ran away"):
        found = pc.possibility(ridge()[0], None, {"beta[0]": 0}, search="unbounded", **QUIET)
    assert found.value > 0.99


@pytest.mark.parametrize("statistic", BOTH)
def test_a_deterministic_equal_to_a_free_variable_gets_its_interval(statistic):
    names = ["copy", "scale", "precision"]
    result = pc.calibrate(regression(), regression_result(), statistic, var_names=names, **QUIET)
    free = calibrated_regression()
    np.testing.assert_allclose(ends(result, statistic, "copy"), ends(free, statistic, "beta[age]"))
    sigma = ends(free, statistic, "sigma")
    np.testing.assert_allclose(ends(result, statistic, "scale"), sigma)
    np.testing.assert_allclose(ends(result, statistic, "precision"), sigma[::-1] ** -2, rtol=5e-3)


@pytest.mark.parametrize("statistic", BOTH)
def test_a_contrast_gets_the_interval_of_the_rewritten_model(statistic):
    result = pc.calibrate(regression(), None, statistic, var_names="contrast", **QUIET)
    design = np.column_stack([X[:, 0], X[:, 1], X[:, 1] + X[:, 2]])
    rewritten = pc.calibrate(regression(), {"X": design}, statistic, var_names="beta[age]", **QUIET)
    exact = t_interval(np.array([0, 1.0, -1]))
    for found in (result, rewritten):
        row = pc.summary(found, ci_prob=0.95).iloc[0]
        errors = row[["lower_mcse", "upper_mcse"]].to_numpy(float)
        assert (np.abs(row[ENDS].to_numpy(float) - exact) < 4 * errors).all()
        assert errors.max() < 0.02 * np.ptp(exact)


def test_a_ratio_gets_fiellers_p_values():
    values = np.array([0.2, 0.5, 1.3, 2.0])
    with pytest.warns(pc.CalibrationWarning, match="rises again beyond the grid"):
        result = pc.calibrate(regression(), None, "marginal_pdr", grid={"ratio": values}, **QUIET)
    beta, covariance, _, freedom = least_squares()
    weights = np.column_stack([-values, np.ones(4), np.zeros(4)])
    t = weights @ beta / np.sqrt(np.sum(weights @ covariance * weights, axis=1))
    exact, found = 2 * stats.t.sf(np.abs(t), freedom), group(result, "marginal_pdr")
    np.testing.assert_array_equal(found.value[0], values)
    assert (np.abs(found.calibrated[0] - exact - 0.005) < tolerance(exact, 10_000)).all()


@pytest.mark.slow
def test_an_ordered_a_simplex_and_a_correlation_element_can_each_be_the_focus():
    rng = np.random.default_rng(4)
    pairs = rng.multivariate_normal([0, 3], [[1, 0.6], [0.6, 1]], 25)
    with pm.Model() as model:
        means = pm.Normal(
            "means", 0, 10, transform=pm.distributions.transforms.ordered, initval=[0, 1], shape=2
        )
        factor, _, _ = pm.LKJCholeskyCov("L", n=2, eta=1, sd_dist=pm.HalfNormal.dist(10))
        pm.MvNormal("pairs", means, chol=factor, observed=pairs)
        pm.Multinomial("counts", 90, pm.Dirichlet("share", np.ones(3)), observed=[45, 30, 15])
    names = ["means[1]", "share[2]", "L_corr"]
    result = pc.calibrate(model, None, "marginal_pdr", var_names=names, **{**QUIET, "draws": 2000})
    table = pc.summary(result, ci_prob=0.9)
    assert list(table.index) == ["means[1]", "share[2]", "L_corr[0, 1]", "L_corr[1, 0]"]

    half = stats.t.isf(0.095 / 2, 24) * stats.sem(pairs[:, 1])
    share = stats.binomtest(15, 90).proportion_ci(0.905, "wilson")
    correlation = stats.pearsonr(*pairs.T).confidence_interval(0.905)
    expected = [pairs[:, 1].mean() + np.array([-half, half]), share, correlation]
    for label, interval in zip(table.index, expected, strict=False):
        np.testing.assert_allclose(table.loc[label, ENDS], interval, atol=0.1 * np.ptp(interval))
    found = group(result, "marginal_pdr")
    np.testing.assert_array_equal(found.support_lower, [-np.inf, 0, -1, -1])
    np.testing.assert_array_equal(found.support_upper, [np.inf, 1, 1, 1])


def test_a_derived_scalar_gets_only_bounds_that_it_has(interpreted):
    dose = np.linspace(0, 1e5, 20)
    with pm.Model() as model:
        a, b = pm.Flat("a"), pm.Flat("b")
        derived = {
            "ed50": (-a / b, -np.inf, np.inf),
            "squared": (a**2, 0, np.inf),
            "shifted": (2 - pm.math.exp(a), -np.inf, 2),
            "risk": (pm.math.sigmoid(a + 4e4 * b), 0, 1),
        }
        for name, (graph, *_) in derived.items():
            pm.Deterministic(name, graph)
        pm.Normal("y", a + b * dose, 0.3, observed=1e-4 * dose - 5 + 0.3 * np.sin(dose))
    analysis = analysis_of(pc.CompiledModel(model), None)
    found = analysis.catalogue.quantities(
        analysis.catalogue.select(list(derived)), analysis.fit([PDR])
    )
    assert [item.support for item in found] == [tuple(bounds) for _, *bounds in derived.values()]


def test_a_sparse_grid_gives_no_interval():
    grid = {"rate": [0.001, 6 / 5, 30]}
    result = pc.calibrate(exponential(), None, "marginal_wald", grid=grid, **QUICK)
    with pytest.warns(pc.CalibrationWarning) as caught:
        table = pc.summary(result, ci_prob=0.95)
    assert "no computed point near" in str(caught[-1].message)
    assert not np.isfinite(table[["upper", "asymptotic_upper"]]).any(axis=None)


def test_later_calls_add_their_scalars_unless_something_changed():
    idata, options = regression_result(200), {"search": "plugin", **QUICK}
    pc.calibrate(
        regression(), idata, "marginal_pdr", var_names="beta", coords={"term": "age"}, **options
    )
    first = group(idata, "marginal_pdr")
    pc.calibrate(regression(), idata, "marginal_pdr", grid={"sigma": [0.5, 2.0]}, **options)
    both = group(idata, "marginal_pdr")
    assert list(both.parameter.values) == ["beta[age]", "sigma"]
    assert both.sel(parameter=["beta[age]"]).equals(first)
    assert np.isnan(both.value[1, 2:]).all()
    assert not both.searched[1, 2:].any()

    with pytest.warns(pc.CalibrationWarning, match="replaced.*'draws'"):
        pc.calibrate(
            regression(), idata, "marginal_pdr", var_names="sigma", **{**options, "draws": 400}
        )
    assert list(group(idata, "marginal_pdr").parameter.values) == ["sigma"]


def test_a_level_beyond_the_grid_is_never_extrapolated():
    estimate = np.sqrt(least_squares()[2] * 7 / 9)
    grid = {"sigma": estimate * np.array([0.9, 1.1]), "beta[age]": [Y.max() * 50]}
    result = pc.calibrate(regression(), None, "marginal_pdr", grid=grid, **QUICK)
    with pytest.warns(pc.CalibrationWarning) as caught:
        table = pc.summary(result, ci_prob=0.95)
    assert "does not close" in str(caught[0].message)
    assert list(table.loc["sigma", ENDS]) == [0, np.inf]
    assert table.loc["beta[age]", "lower"] == -np.inf
    assert np.isnan(table.loc["beta[age]", "upper"])
    with pytest.warns(pc.CalibrationWarning, match="outside_prob=0.005"):
        table = pc.summary(calibrated_regression(), ci_prob=0.999, var_names="beta[age]")
    assert list(table.iloc[0][ENDS]) == [-np.inf, np.inf]


def test_a_ratio_is_refitted_across_its_pole():
    """The denominator's sign differs among the data sets, and Fieller's test is exact."""
    point = {"beta": [0.02, 0.05, 0.0], "sigma": 1.0}
    found = pc.pvalue(regression(), None, point, "marginal_pdr", var_names="ratio", **QUIET)
    beta, covariance, _, freedom = least_squares()
    contrast = np.array([-2.5, 1, 0])
    exact = stats.f.sf((contrast @ beta) ** 2 / (contrast @ covariance @ contrast), 1, freedom)
    assert found.failed < 0.001
    assert found.value == pytest.approx(exact, abs=tolerance(exact, 10_000))
