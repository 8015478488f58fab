"""`intervals` against least squares, and what its table says."""

import logging
import pickle
from functools import cache

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from gallery import ROWS
from scipy import stats
from support import QUICK, QUIET, TERMS, least_squares, regression, regression_result, tolerance

import pymc_calibrate as pc
from pymc_calibrate.run.execution import Session

BETA, COVARIANCE, VARIANCE, FREEDOM = least_squares()
ERRORS = np.sqrt(np.diag(COVARIANCE))
LABELS = [f"beta[{term}]" for term in TERMS]


@cache
def usual():
    idata = regression_result()
    return pc.intervals(regression(), idata, null=0, **QUIET), idata


def errors_of(table):
    return np.array([table.attrs["mcse"][label] for label in table.index])


def test_the_table_has_the_t_intervals_and_the_likelihoods_estimates():
    table, idata = usual()
    posterior = ["posterior_lower", "posterior_upper"]
    assert list(table) == ["estimate", "lower", "upper", *posterior, "p_value"]
    assert list(table.index) == [*LABELS, "sigma"]
    np.testing.assert_allclose(table.estimate, [*BETA, np.sqrt(VARIANCE * 0.7)], rtol=1e-4)
    exact = BETA[:, None] + np.outer(ERRORS, [-1, 1]) * stats.t.isf(0.0225, FREEDOM)
    assert (np.abs(table[["lower", "upper"]][:3] - exact) < 4 * errors_of(table)[:3]).all(axis=None)
    draws = np.quantile(idata["posterior"]["beta"].values[0], [0.025, 0.975], axis=0).T
    np.testing.assert_allclose(table[posterior][:3], draws)


def test_the_p_values_are_the_t_tests_with_the_bounds_share():
    for found, t in zip(usual()[0].p_value, np.abs(BETA) / ERRORS, strict=False):
        exact = 2 * stats.t.sf(t, FREEDOM)
        slack = tolerance(exact, 1000)
        assert exact + 0.0005 - slack < found < exact + 0.005 + slack
    assert usual()[0].p_value["sigma"] < 0.001


@pytest.mark.parametrize(
    "options", [{}, {"side": "lower"}, {"side": "upper"}, {"simultaneous": True}]
)
@pytest.mark.parametrize("ci_prob", [0.8, 0.99])
def test_an_interval_and_its_p_value_never_disagree(options, ci_prob):
    options = {"var_names": "beta", "ci_prob": ci_prob, **options, **QUIET, "draws": 2000}
    ends = pc.intervals(regression(), None, **options)[["lower", "upper"]].to_numpy()
    end = np.where(np.isfinite(ends[:, 0]), ends[:, 0], ends[:, 1])
    null = end + ERRORS * [-1e-7, 1e-7, np.random.default_rng(0).normal()]
    table = pc.intervals(regression(), None, null={"beta": null}, **options)
    np.testing.assert_array_equal(table[["lower", "upper"]], ends)
    inside = (table.lower <= null) & (null <= table.upper)
    assert (inside == (table.p_value > round(1 - ci_prob, 9))).all()
    assert inside.iloc[0] != inside.iloc[1]
    np.testing.assert_allclose(table.p_value[:2], 1 - ci_prob, rtol=0.7 if ci_prob > 0.9 else 1e-3)


@pytest.mark.parametrize(("side", "sign"), [("lower", -1), ("upper", 1)])
def test_a_one_sided_bound_is_the_t_bound_and_inverts_the_one_sided_test(side, sign):
    table = pc.intervals(regression(), None, var_names=LABELS[1], side=side, **QUIET)
    bound, error = table[side].item(), errors_of(table)[0, int(sign > 0)]
    assert bound == pytest.approx(
        BETA[1] + sign * ERRORS[1] * stats.t.isf(0.045, FREEDOM), abs=4 * error
    )
    assert table["upper" if sign < 0 else "lower"].item() == -sign * np.inf
    for outside in (True, False):
        margin = bound + sign * (5 if outside else -5) * error
        hypothesis = {LABELS[1]: (None, margin) if sign < 0 else (margin, None)}
        found = pc.hypothesis_test(regression(), None, hypothesis, one_sided=True, **QUIET)
        assert (found.value <= 0.05) == outside


def test_a_bound_on_a_falling_function_is_the_other_bound_of_its_parameter():
    table = pc.intervals(regression(), None, var_names="precision", side="lower", null=0.2, **QUIET)
    least = stats.chi2.ppf(0.045, FREEDOM) / (FREEDOM * VARIANCE)
    assert table.lower.item() == pytest.approx(least, abs=4 * errors_of(table)[0, 0])
    exact = stats.chi2.cdf(0.2 * FREEDOM * VARIANCE, FREEDOM)
    assert table.p_value.item() == pytest.approx(exact + 0.003, abs=0.003 + tolerance(exact, 1000))


def test_a_null_on_the_free_side_of_a_bound_gets_its_one_sided_value():
    null = BETA[1] + ERRORS[1]
    table = pc.intervals(regression(), None, var_names=LABELS[1], side="lower", null=null, **QUIET)
    exact = stats.t.cdf(1, FREEDOM) + 0.005
    assert table.p_value.item() == pytest.approx(exact, abs=tolerance(exact, 10_000))


def test_a_level_beyond_99_percent_closes_with_a_smaller_share_for_the_bound():
    table = pc.intervals(regression(), None, var_names=LABELS[1], ci_prob=0.998, **QUIET)
    half = stats.t.isf((0.002 - 0.0005) / 2, FREEDOM) * ERRORS[1]
    gaps = np.abs(table[["lower", "upper"]] - BETA[1] - [-half, half])
    assert (gaps < 4 * errors_of(table)).all(axis=None)


def test_plots_and_summary_follow_the_latest_call_and_its_level():
    idata = regression_result()
    pc.intervals(regression(), idata, var_names="beta", ci_prob=0.8, **QUICK | {"draws": 2000})
    calls = [({}, "90% interval"), ({"simultaneous": True}, "90% simultaneous")]
    for options, label in [*calls, ({"side": "upper"}, "90% upper bound")]:
        options |= {"var_names": "beta", "ci_prob": 0.9, **QUIET, "draws": 1000}
        table = pc.intervals(regression(), idata, **options)
        np.testing.assert_allclose(pc.summary(idata)[["lower", "upper"]], table[["lower", "upper"]])
        assert pc.plot_intervals(idata).viz["xlabel"]["panel"].item().get_text().startswith(label)


def test_the_table_prints_its_guarantee_and_says_nothing_else(caplog):
    table, _ = usual()
    for text in (str(table), table._repr_html_(), str(pickle.loads(pickle.dumps(table)))):
        assert "at least 95%" in text
        assert "0.0005 or less" in text or "0.0006 or less" in text
        assert f"{table.lower.iloc[0]:.4f}" not in text
    assert max(map(len, str(table).splitlines())) < 90
    assert type(table[["lower"]]) is pd.DataFrame
    with caplog.at_level(logging.INFO, "pymc.calibrate"):
        quick = pc.intervals(regression(), None, var_names="sigma", search="plugin", **QUICK)
    assert not caplog.records
    assert "without a guarantee" in str(quick)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"var_names": "bta"}, "'bta', which is unknown"),
        ({"null": {"bta": 0}}, "'bta' is not the label"),
        ({"side": "lower", "simultaneous": True}, "cannot go with simultaneous"),
        ({"side": "greater"}, "side must be 'lower', 'upper' or None"),
        ({"null": {"sigma": -1}}, "'sigma' lies between 0 and inf, so it cannot be -1"),
        ({"null": -1, "var_names": "sigma"}, "cannot be -1"),
        ({"null": {"sigma": 1}, "var_names": "beta"}, "no row of this table"),
        ({"null": {"beta": [0, 0]}}, r"shape \(2,\) for 'beta'"),
        ({"null": (0, 1)}, "null must be a finite number"),
        ({"var_names": ["~beta", "~sigma"]}, "selects nothing"),
        ({"ci_prob": 95}, "between 0 and 1"),
        ({"ci_prob": 0.9999}, "needs at least 100,000 draws"),
    ],
)
def test_bad_input_is_refused_before_the_run(options, message, monkeypatch):
    monkeypatch.delattr(Session, "run")
    with pytest.raises(pc.CalibrationError, match=message):
        pc.intervals(regression(), None, **options)


def test_the_papers_level_points_to_the_everyday_one():
    idata = regression_result()
    pc.calibrate(regression(), idata, **QUICK)
    joint = pc.summary(idata)
    assert "extents of one region" in str(joint)
    assert "intervals(model, idata)" in joint._repr_html_()
    pc.calibrate(regression(), idata, "marginal_fab", var_names="sigma", **QUIET, draws=1000)
    with pytest.warns(pc.CalibrationWarning, match="from the group calibrated_pdr, since"):
        pc.summary(idata, var_names=["sigma", "beta"])
    with pytest.raises(pc.CalibrationError, match=r"lacks 'sigma'.*call hypothesis_test"):
        pc.pvalue(regression(), None, {"beta": [0, 0, 0]})
    far = pc.possibility(regression(), None, {"sigma": 1e-3}, "marginal_fab", **QUIET)
    assert repr(far).startswith("p = 0.005 or less")


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The 95% interval of")
@pytest.mark.parametrize(
    ("name", "estimates", "said"),
    [
        ("every_level", {"sigma": 0.5914, "contrast": 0.494}, "'effects', 'intercept'"),
        ("centred", {"mu": 1527.5, "tau": 37.26, "sigma": 49.51}, "repetition: 'batches'"),
        ("negative_binomial", {"base": -0.497, "trend": 0.0743, "alpha": np.inf}, ""),
    ],
)
def test_the_rows_are_what_the_data_identify(name, estimates, said):
    table = pc.intervals(ROWS[name].model(), **QUIET, draws=1000)
    assert table.estimate.to_dict() == pytest.approx(estimates, rel=2e-3)
    assert said in " ".join(table.attrs["caption"])


@pytest.mark.slow
@pytest.mark.parametrize("centred", [True, False])
def test_a_horseshoe_gets_its_coefficients(centred):
    rng = np.random.default_rng(0)
    x = rng.normal(size=(30, 3))
    y = x @ [1.0, 0, 0] + rng.normal(size=30)
    with pm.Model() as model:
        scales = pm.HalfCauchy("overall", 1) * pm.HalfCauchy("each", 1, shape=3)
        if centred:
            beta = pm.Normal("beta", 0, scales)
        else:
            beta = pm.Deterministic("beta", scales * pm.Normal("unit", shape=3))
        pm.Normal("y", x @ beta, 1, observed=y)
    table = pc.intervals(model, **QUIET, draws=1000)
    assert list(table.index) == ["beta[0]", "beta[1]", "beta[2]"]
    np.testing.assert_allclose(table.estimate, least_squares(x, y)[0], atol=0.005)
    table = pc.intervals(model, var_names="~beta[1]", **QUIET, draws=1000)
    assert list(table.index) == ["beta[0]", "beta[2]"]


@pytest.mark.slow
def test_a_group_scale_estimated_as_zero_keeps_its_row():
    with pm.Model() as model:
        effects = pm.Normal("mu", 0, 1) + pm.HalfNormal("tau", 0.5) * pm.Normal("z", shape=6)
        pm.Normal("y", effects, 0.3, observed=[0.2, 0.3, 0.25, 0.1, 0.35, 0.2])
    row = pc.intervals(model, null=0, **QUIET, draws=1000).loc["tau"]
    assert (row.estimate, row.lower) == (0, 0)
    assert row.upper < 1
    assert row.p_value > 0.5


@pytest.mark.slow
def test_nothing_left_to_cover_is_refused():
    with pm.Model() as model:
        pm.Normal("y", pm.Normal("a") + pm.Normal("b"), 1, observed=[0.3, 1.0, 0.4])
    with pytest.raises(pc.CalibrationError, match=r"Nothing is left to cover.*'a', 'b'"):
        pc.intervals(model)


@pytest.mark.slow
def test_a_bound_whose_estimate_is_at_that_limit():
    with pm.Model() as model:
        pm.Binomial("events", 20, pm.Beta("risk", 1, 1), observed=0)
    lower, upper = (pc.intervals(model, side=side, **QUIET).iloc[0] for side in ("lower", "upper"))
    assert lower.tolist() == [0, 0, 1]
    assert upper.upper == pytest.approx(1 - 0.05 ** (1 / 20), rel=0.03)  # Clopper and Pearson's.


@cache
def extra_spread():
    y = stats.norm.ppf(np.linspace(0.05, 0.95, 10))
    with pm.Model(coords={"k": ["a", "b"]}) as model:
        mu, tau = pm.Normal("mu", 3, 0.3, dims="k"), pm.HalfNormal("tau", 2)
        outcome = np.c_[y, y + 2] * 1.3 / y.std()
        pm.Normal("y", mu, pm.math.sqrt(1 + tau**2), observed=outcome)
    return model


@pytest.mark.slow
def test_an_adjusted_p_value_at_a_scalars_bound_is_that_of_the_test():
    model = pc.compile_model(extra_spread())
    table = pc.intervals(
        model, simultaneous=True, null=0, var_names=pd.Index(["mu", "tau"]), **QUIET
    )
    others = {"mu[a]": (None, None), "mu[b]": (None, None)}
    exact = pc.possibility(model, None, {"tau": (0, 1e-3)} | others, "max_lr", **QUIET).value
    assert (
        exact - tolerance(exact, 1000) < table.p_value["tau"] < 1.2 * exact + tolerance(exact, 1000)
    )
    labelled = pd.Series({"b": table.estimate["mu[b]"], "a": 0.0})
    assert pc.hypothesis_test(model, None, {"mu": labelled}, **QUIET).value > 0.9


@pytest.mark.slow
def test_a_posterior_bound_beyond_the_estimate_is_stored_too():
    idata = pm.sample(model=extra_spread(), chains=2, cores=1, **QUIET)
    table = pc.intervals(extra_spread(), idata, var_names="mu[a]", side="lower", **QUIET)
    assert table.posterior_lower.item() > table.estimate.item()
    assert pc.summary(idata).posterior_lower.item() == pytest.approx(
        table.posterior_lower.item(), abs=0.02
    )


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The 95% interval of .* is open above")
def test_ratios_with_an_empty_cell_have_an_infinite_estimate_and_one_end():
    with pm.Model() as model:
        risks = pm.Beta("risks", 1, 1, shape=2)
        pm.Binomial("events", 15, risks, observed=[0, 6])
    odds = risks / (1 - risks)
    ratios = {"risk": risks[1] / risks[0], "odds": odds[1] / odds[0]}
    ratios |= {"log": pm.math.log(ratios["odds"]), "inverse": risks[0] / risks[1]}
    table = pc.intervals(model, quantities=ratios, **QUIET, draws=2000)
    assert table.estimate[:3].tolist() == table.upper[:3].tolist() == [np.inf] * 3
    # Barnard's test rejects equal risks, at 0.007. The profile likelihood's ends are 3.0 and 3.9.
    assert 1 < table.lower["risk"] < 3.0
    assert 1 < 1 / table.upper["inverse"] < 3.0
    assert 1 < table.lower["odds"] < 3.9
    assert 0 < table.lower["log"] < np.log(3.9)
