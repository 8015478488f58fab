"""`hypothesis_test` against exact tests, also for small values and at a bound."""

from functools import cache

import numpy as np
import pandas as pd
import pymc as pm
import pytest
import study_small_p
from scipy import stats
from support import QUIET, least_squares, regression, tolerance

import pymc_calibrate as pc
from pymc_calibrate.core.calibration import steps

BETA, COVARIANCE, VARIANCE, FREEDOM = least_squares()


def agrees(found, exact):
    """The bound adds 0.005 to values above 0.01, and a tenth of that to the others."""
    slack = tolerance(exact, 10_000)
    least = 0.005 if exact > 0.005 + slack else 0.0005
    most = 0.0005 if exact < 0.005 - slack else 0.005
    return least - slack < found.value - exact < most + slack


@pytest.mark.parametrize("exact", [0.2, 0.02, 0.002, 1e-6])
def test_one_coefficient_gets_the_t_test(exact):
    null = BETA[1] + stats.t.isf(exact / 2, FREEDOM) * np.sqrt(COVARIANCE[1, 1])
    found = pc.hypothesis_test(regression(), None, {"beta[age]": null}, **QUIET)
    assert agrees(found, exact)
    assert (found.value < 0.001) == ("or less" in repr(found)) == (exact < 1e-4)
    assert f"{found:.4f}" == f"{found.value:.4f}"


@pytest.mark.parametrize("null", [0.5, np.array([1.2, 0.4, -0.5]), [1.2, 0.4, -0.5]])
def test_a_name_stands_for_all_its_elements(null):
    gap = BETA - null
    exact = stats.f.sf(gap @ np.linalg.solve(COVARIANCE, gap) / 3, 3, FREEDOM)
    assert agrees(pc.hypothesis_test(regression(), None, {"beta": null}, **QUIET), exact)


def test_an_equality_that_follows_from_the_others_is_dropped_or_refused():
    both = {"beta[age]": 0.5, "beta[dose]": -0.2}
    found = pc.hypothesis_test(regression(), None, both | {"contrast": 0.7}, **QUIET)
    assert found.value == pc.hypothesis_test(regression(), None, both, **QUIET).value
    with pytest.raises(pc.CalibrationError, match=r"'contrast' follows from the others.* 0\.7"):
        pc.hypothesis_test(regression(), None, both | {"contrast": 0}, **QUIET)


def test_a_bound_that_the_data_rule_out_gets_the_least_value():
    found = pc.hypothesis_test(regression(), None, {"sigma": 0}, **QUIET)
    assert found.at_floor
    assert found.value < 0.001


@pytest.mark.parametrize(
    ("hypothesis", "options", "message"),
    [
        ({"bta": 0}, {}, "'bta' is not the label"),
        ({"sigma": -1}, {}, "cannot be -1"),
        ({"beta": 0, "beta[age]": 1}, {}, "twice"),
        ({"beta[age]": 0}, {"one_sided": True}, "needs a half-line"),
        ({"beta": (None, 0)}, {"one_sided": True}, "has no sign"),
        ("beta = 0", {}, "hypothesis must be"),
    ],
)
def test_bad_hypotheses(hypothesis, options, message):
    with pytest.raises(pc.CalibrationError, match=message):
        pc.hypothesis_test(regression(), None, hypothesis, **options)


@pytest.mark.parametrize("seed", range(50))
def test_a_stepped_value_is_the_least_level_from_which_on_every_test_rejects(seed):
    rng = np.random.default_rng(seed)
    shares = steps.shares(0.005, int(10 ** rng.uniform(3, 7)))
    supremum = 10 ** rng.uniform(-6, -1)
    value = steps.p_value(supremum, shares[-1], shares, 1.0)

    def rejects(level):
        return supremum + max(steps.share_at(level, 0.005)[0], shares[-1]) <= level

    assert all(map(rejects, np.geomspace(value * (1 + 1e-9), 1, 500)))
    assert not rejects(value * (1 - 1e-9))


@cache
def repeated_measures(spread):
    """Eight subjects under three conditions, with the exact F tests of both factors."""
    bambi = pytest.importorskip("bambi")
    rng = np.random.default_rng(2)
    y = rng.normal(size=(8, 3)) + spread * rng.normal(size=(8, 1)) + [0, 0.5, 1.1]
    subjects, conditions = np.indices(y.shape).reshape(2, -1).astype(str)
    frame = pd.DataFrame({"y": y.ravel(), "subject": subjects, "condition": conditions})
    rows, columns = y.mean(axis=1, keepdims=True), y.mean(axis=0)
    residual = np.sum((y - rows - columns + y.mean()) ** 2) / 14
    exact = {
        "condition": stats.f.sf(8 * columns.var(ddof=1) / residual, 2, 14),
        "1|subject_sigma": stats.f.sf(3 * rows.var(ddof=1) / residual, 7, 14),
    }
    return pc.compile_model(bambi.Model("y ~ condition + (1|subject)", frame), latent="auto"), exact


@pytest.mark.slow
@pytest.mark.parametrize(("name", "spread"), [("condition", 3.0), ("1|subject_sigma", 0.9)])
def test_a_balanced_mixed_model_gets_the_f_tests(name, spread):
    model, exact = repeated_measures(spread)
    found = pc.hypothesis_test(model, None, {name: 0}, **QUIET)
    assert agrees(found, exact[name])
    assert "'1|subject_offset'" in repr(found)


@pytest.mark.slow
def test_a_factors_test_is_more_cautious_where_the_group_scale_may_be_zero():
    """There the likelihood ratio is no function of F, as F allows a negative variance."""
    model, exact = repeated_measures(0.9)
    found = pc.hypothesis_test(model, None, {"condition": 0}, **QUIET).value - 0.005
    assert exact["condition"] - tolerance(found, 10_000) < found < 2 * exact["condition"]


@pytest.mark.slow
def test_a_factor_that_sums_to_zero_and_its_effect_size_get_the_f_test():
    y = np.random.default_rng(1).normal(size=(8, 3)) + np.array([0, 0.4, 1.0])
    with pm.Model() as model:
        effects, sigma = pm.ZeroSumNormal("effects", 2, shape=3), pm.HalfNormal("sigma", 2)
        pm.Deterministic("eta", effects.var() / (effects.var() + sigma**2))
        pm.Normal("y", pm.Normal("mean", 0, 5) + effects, sigma, observed=y)
    model = pc.compile_model(model)
    for name in ("effects", "eta"):
        found = pc.hypothesis_test(model, None, {name: 0}, **QUIET)
        assert agrees(found, stats.f_oneway(*y.T).pvalue)


@pytest.mark.slow
def test_small_values_hold_their_level_over_every_outcome_of_a_binary_trial():
    assert 0.3 < study_small_p.main(["--size", "8"]) <= 1
