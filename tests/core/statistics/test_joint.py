"""Joint contours and `pvalue` against exact answers."""

import numpy as np
import pytest
from scipy import stats
from support import (
    QUICK,
    QUIET,
    X,
    Y,
    as_result,
    group,
    least_squares,
    regression,
    shrinkage,
    shrinkage_contour,
    tolerance,
)

import pymc_calibrate as pc

PULLED = pytest.mark.filterwarnings("ignore:.*The prior of 'theta' pulls the fit")
PRIORS = {"agrees": (2.0, 0.5), "conflicts": (0.5, 3.0)}


def shrinkage_data(size, prior):
    tau, mean = PRIORS[prior]
    return {"y": mean + np.random.default_rng(size).normal(size=size), "tau": tau}


@pytest.mark.parametrize("prior", ["agrees", pytest.param("conflicts", marks=PULLED)])
@pytest.mark.parametrize("size", [1, 2, 10, 50])
def test_the_default_contour_is_exact_under_shrinkage(size, prior):
    data = shrinkage_data(size, prior)
    found = group(pc.calibrate(shrinkage(size), data, **QUIET), "pdr")
    thresholds = np.linspace(0, found.threshold.values[-1], 1000)
    along = np.interp(np.sqrt(thresholds), np.sqrt(found.threshold), found.calibrated)
    assert np.abs(along - shrinkage_contour(thresholds, **data)).max() < 0.02
    assert found.calibrated[-1] <= 0.01
    assert (np.diff(found.calibrated) <= 0).all()
    assert (found.calibrated >= found.calibrated_raw).all()
    np.testing.assert_allclose(found.asymptotic, stats.chi2.sf(found.threshold, size))


def test_each_search_mode_matches_its_exact_value():
    data, thresholds = shrinkage_data(2, "conflicts"), np.array([6.0, 10.0, 16.0])
    weight, options = 0.2, {"grid": thresholds, **QUIET}
    exact = shrinkage_contour(thresholds, **data)
    plugin = stats.ncx2.sf(thresholds / weight, 2, ((1 - weight) * np.linalg.norm(data["y"])) ** 2)
    for search, expected in (("unbounded", exact), ("bounded", exact + 0.005), ("plugin", plugin)):
        found = group(pc.calibrate(shrinkage(2), data, "wald", search=search, **options), "wald")
        np.testing.assert_array_equal(found.threshold, thresholds)
        assert found.searched.all()
        assert (np.abs(found.calibrated - expected) < tolerance(expected, 10_000)).all(), search


def test_beyond_the_bound_the_value_is_outside_prob():
    result = pc.calibrate(shrinkage(2), None, "wald", grid=[500], outside_prob=0.02, **QUICK)
    assert group(result, "wald").calibrated.item() == 0.02


def test_outside_prob_is_raised_to_a_level_that_the_draws_can_show():
    with pytest.warns(pc.CalibrationWarning, match="raised to"):
        result = pc.calibrate(shrinkage(2), None, "wald", grid=[500], **{**QUIET, "draws": 50})
    found = group(result, "wald")
    assert found.calibrated.item() == found.attrs["outside_prob"] >= 1 / 51


def test_the_published_algorithm_agrees():
    data = shrinkage_data(2, "conflicts")
    method = pc.SPRSA.published(iterations=2000, learning_rate=5.0)
    found = group(pc.calibrate(shrinkage(2), data, grid=[10], method=method, **QUIET), "pdr")
    exact = shrinkage_contour(np.array(10.0), **data)
    assert found.calibrated.item() == pytest.approx(exact, abs=tolerance(exact, 10_000))


def test_a_search_cut_short_warns():
    data, method = shrinkage_data(10, "conflicts"), pc.SPRSA(iterations=1)
    with pytest.warns(pc.CalibrationWarning, match="'pdr' has not converged"):
        pc.calibrate(shrinkage(10), data, grid=[40], method=method, **QUICK)


@PULLED
def test_extents_worst_case_and_posterior_under_shrinkage():
    data = shrinkage_data(2, "conflicts")
    weight, y = 0.2, data["y"]
    draws = weight * y + np.sqrt(weight) * np.random.default_rng(0).normal(size=(4000, 2))
    idata = as_result({"theta": draws}, {"y": y})
    method = pc.SPRSA(batch_size=256)  # A flat peak's place takes more refits than its height.
    found = group(pc.calibrate(shrinkage(2), data, idata=idata, method=method, **QUIET), "pdr")

    radius = np.sqrt(weight * found.threshold.values)[:, None]
    np.testing.assert_allclose(found["map"], weight * y, rtol=1e-7)
    np.testing.assert_allclose(found.upper, weight * y + radius, atol=1e-6)
    np.testing.assert_allclose(found.lower, weight * y - radius, atol=1e-6)
    searched = found.searched.values & (found.calibrated.values > 0.02)
    away = weight * y + radius * y / np.linalg.norm(y)
    np.testing.assert_allclose(found.worst_case[searched], away[searched], atol=0.1)
    assert (np.abs(found.posterior - found.asymptotic) < tolerance(0.5, 4000)).all()

    table = pc.summary(idata, ci_prob=0.9)
    vouched = 1 - shrinkage_contour(stats.chi2.isf(0.1, 2), **data)
    assert table["posterior_coverage"].iloc[0] == pytest.approx(vouched, abs=0.035)
    half = np.sqrt(weight * stats.chi2.isf(0.1, 2))
    np.testing.assert_allclose(table["asymptotic_upper"], weight * y + half, atol=1e-3)


def test_pdr_extents_follow_the_profile_of_a_skewed_posterior():
    found = group(pc.calibrate(regression(), grid=[2, 9], search="plugin", **QUICK), "pdr")
    beta, covariance, variance, freedom = least_squares()
    # With the Jacobian the density is proportional to sigma ** -9 * exp(-RSS / (2 sigma ** 2)).
    half = np.sqrt(freedom * np.expm1(found.threshold.values / 9)[:, None] * np.diag(covariance))
    np.testing.assert_allclose(found.upper[:, :3], beta + half, rtol=1e-3, atol=1e-3)
    for end in (found.lower, found.upper):
        ratio = variance * freedom / 9 / end.sel(parameter="sigma").values ** 2
        np.testing.assert_allclose(9 * (ratio - 1 - np.log(ratio)), found.threshold, rtol=3e-3)


@pytest.mark.parametrize("statistic", ["pdr", "wald"])
def test_pvalue_is_exact_under_shrinkage(statistic):
    data, theta, weight = shrinkage_data(2, "conflicts"), np.array([1.5, 1.5]), 0.2
    found = pc.pvalue(shrinkage(2), data, {"theta": theta}, statistic, **QUIET)
    observed = np.sum((weight * data["y"] - theta) ** 2) / weight
    exact = stats.ncx2.sf(observed / weight, 2, np.sum(((1 - weight) / weight * theta) ** 2))
    assert float(found) == pytest.approx(exact, abs=tolerance(exact, 10_000))
    assert found.asymptotic == pytest.approx(stats.chi2.sf(observed, 2))
    assert (found.failed, found.n_refits, found.posterior) == (0, 10_000, None)


def test_pvalue_takes_a_constrained_variable_on_its_own_scale():
    point = {"beta": [1.0, 0.8, -0.3], "sigma": 0.7}
    found = pc.pvalue(regression(), None, point, **QUIET)

    def pdr(residual, explained):
        return residual + explained - 9 - 9 * np.log(residual / 9)

    beta, _, variance, freedom = least_squares()
    total = np.sum((Y - X @ point["beta"]) ** 2) / 0.49
    observed = pdr(variance * freedom / 0.49, total - variance * freedom / 0.49)
    rng = np.random.default_rng(0)
    exact = np.mean(pdr(rng.chisquare(7, 10**6), rng.chisquare(beta.size, 10**6)) >= observed)
    assert found.value == pytest.approx(exact, abs=tolerance(exact, 10_000))


def test_one_seed_gives_identical_numbers_on_any_number_of_cores():
    options = {"var_names": ["beta[age]"], **QUIET, "draws": 2000}
    statistics = ["pdr", "marginal_pdr"]
    one, two = (pc.calibrate(regression(), None, statistics, cores=n, **options) for n in (1, 2))
    other = pc.calibrate(regression(), None, "pdr", **{**QUIET, "draws": 2000, "random_seed": 2})
    for statistic in statistics:
        assert group(one, statistic).equals(group(two, statistic))
    assert not group(one, "pdr").equals(group(other, "pdr"))


@PULLED
def test_the_spread_over_seeds_agrees_with_mcse():
    data = shrinkage_data(10, "conflicts")
    runs = [
        group(
            pc.calibrate(shrinkage(10), data, draws=2000, random_seed=s, progressbar=False), "pdr"
        )
        for s in range(20)
    ]
    threshold = runs[0].threshold.values[np.argmax(runs[0].calibrated.values < 0.2)]
    values, errors = (
        [np.interp(threshold, run.threshold, run[name]) for run in runs]
        for name in ("calibrated", "mcse")
    )
    low, high = np.sqrt(stats.chi2.ppf([0.0005, 0.9995], 19) / 19)
    assert low < np.std(values, ddof=1) / np.mean(errors) < high
