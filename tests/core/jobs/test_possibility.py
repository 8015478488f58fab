"""`possibility` against the classical tests of the flat-prior regression."""

import numpy as np
import pytest
from scipy import stats
from support import (
    QUICK,
    QUIET,
    X,
    group,
    least_squares,
    regression,
    regression_result,
    tolerance,
)

import pymc_calibrate as pc

BOTH = ["marginal_wald", "marginal_pdr"]


def f_test(weights, values, design=X):
    beta, covariance, _, freedom = least_squares(design)
    weights = np.atleast_2d(weights)
    offset = weights @ beta - values
    scale = np.sqrt(np.diag(weights @ covariance @ weights.T))
    correlation = weights @ covariance @ weights.T / np.outer(scale, scale)
    ratio = offset / scale @ np.linalg.solve(correlation, offset / scale) / len(weights)
    return stats.f.sf(ratio, len(weights), freedom)


def assert_matches(found, exact):
    assert found.value == pytest.approx(exact + 0.005, abs=tolerance(exact, 10_000))


@pytest.mark.parametrize("scale", [1, 1e6])
@pytest.mark.parametrize("statistic", BOTH)
def test_a_block_gives_the_f_test(statistic, scale):
    design, values = X * [1, scale, 1], np.array([0.5 / scale, 0])
    hypothesis = dict(zip(["beta[age]", "beta[dose]"], values, strict=True))
    found = pc.possibility(regression(), {"X": design}, hypothesis, statistic, **QUIET)
    assert_matches(found, f_test(np.eye(3)[1:], values, design))


@pytest.mark.parametrize("statistic", BOTH)
def test_points_one_sided_and_interval_hypotheses(statistic):
    def possibility(value):
        return pc.possibility(regression(), None, {"beta[age]": value}, statistic, **QUIET)

    exact = f_test(np.eye(3)[1], 0.3)
    for value in (0.3, (None, 0.3), (-0.3, 0.3)):
        assert_matches(possibility(value), exact)
    holds = possibility((0.3, None))
    assert (holds.value, holds.mcse, holds.asymptotic, holds.n_refits) == (1, 0, 1, 0)


@pytest.mark.parametrize("statistic", BOTH)
def test_a_loose_interval_in_a_block_is_maximised_over(statistic):
    hypothesis = {"beta[age]": 0.2, "beta[dose]": (-50, None)}
    found = pc.possibility(regression(), None, hypothesis, statistic, **QUIET)
    beta, covariance, _, freedom = least_squares()
    assert_matches(found, stats.f.sf((beta[1] - 0.2) ** 2 / covariance[1, 1] / 2, 2, freedom))


def test_a_decreasing_function_turns_the_hypothesis_round():
    by_sigma = pc.possibility(regression(), None, {"sigma": (1.25, None)}, **QUICK)
    by_precision = pc.possibility(regression(), None, {"precision": (-1, 0.64)}, **QUICK)
    assert by_sigma.value < 0.5
    assert by_precision.value == pytest.approx(by_sigma.value)


def test_the_posterior_value_comes_from_the_draws():
    idata = regression_result()
    found = pc.possibility(regression(), idata, {"contrast": 0.5}, **QUIET)
    draws = idata["posterior"]["beta"].values[0] @ [0, 1, -1]
    estimate = least_squares()[0] @ [0, 1, -1]
    assert found.posterior == pytest.approx(np.mean(abs(draws - estimate) >= abs(0.5 - estimate)))
    assert_matches(found, f_test([0, 1, -1], 0.5))


@pytest.mark.parametrize("statistic", ["pdr", "wald"])
def test_a_joint_statistic_gives_the_contour_where_the_region_first_meets_the_hypothesis(statistic):
    found = group(pc.calibrate(regression(), None, statistic, grid=[8.0], **QUIET), statistic)
    edge = found.lower.sel(parameter="beta[age]").item()
    estimate = pc.possibility(regression(), None, {"beta[age]": (None, edge)}, statistic, **QUIET)
    assert estimate.asymptotic == pytest.approx(stats.chi2.sf(8, 4), rel=5e-3)
    level = found.calibrated.item()
    assert estimate.value == pytest.approx(level, abs=tolerance(level, 5_000))


def test_pvalue_of_a_marginal_statistic_is_the_t_test():
    point = {"beta": [0, 0.3, 5], "sigma": 2}
    found = pc.pvalue(regression(), None, point, "marginal_pdr", var_names="beta[age]", **QUIET)
    exact = f_test(np.eye(3)[1], 0.3)
    assert found.value == pytest.approx(exact, abs=tolerance(exact, 10_000))


@pytest.mark.parametrize(
    ("hypothesis", "message"),
    [
        ({}, "hypothesis must be"),
        ({"beta": 0}, r"'beta' is not the label.*beta\[age\]"),
        ({"sigma": 0}, "'sigma' lies strictly between 0 and inf"),
        ({"sigma": (None, -1)}, "'sigma' lies strictly between"),
        ({"sigma": (2, 1)}, "in that order"),
        ({"sigma": "big"}, "'sigma' must be a finite number"),
        ({"copy": 0, "beta[age]": 0}, "determine one another"),
    ],
)
def test_bad_hypotheses_are_refused(hypothesis, message):
    with pytest.raises(pc.CalibrationError, match=message):
        pc.possibility(regression(), None, hypothesis, **QUICK)
