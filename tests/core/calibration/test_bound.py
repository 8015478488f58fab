"""The likelihood's bound, where it is closed and where it is open."""

import warnings

import bambi as bmb
import numpy as np
import pandas as pd
import pymc as pm
import pytest
import untidy
from scipy import stats
from support import (
    OPTIONS,
    QUIET,
    fit_of,
    group,
    interval,
    regression,
    relative_width,
    shrinkage,
    slow,
    tolerance,
)

import pymc_calibrate as pc
from pymc_calibrate.core.calibration.precision import BoundBudget
from pymc_calibrate.core.fitting.likelihood import Least, Likelihood
from pymc_calibrate.core.geometry.paths import ScalarPath
from pymc_calibrate.core.problem import new_seeds
from pymc_calibrate.core.statistics.likelihood_ratio import LikelihoodRatio
from pymc_calibrate.core.statistics.null import NullSampler


@pytest.mark.parametrize(
    "name", ["student_t", "negative_binomial", slow("beta_binomial"), slow("zero_inflated")]
)
def test_an_effect_that_the_data_lack_costs_the_mean_little(name):
    assert 0.9 < relative_width(interval(getattr(untidy, name)(), "mean")) < 1.25


def test_a_contrast_of_redundant_factors_gets_the_t_interval():
    row = interval(untidy.redundant(), "contrast", draws=10_000)
    design = np.c_[np.eye(3)[untidy.LEVEL], np.arange(30) % 2]
    beta, [squares], *_ = np.linalg.lstsq(design, untidy.NORMAL + untidy.LEVEL)
    half = stats.t.isf(0.045 / 2, 26) * np.sqrt(squares / 26 * 2 / 10)
    # The priors' bias lengthens it by a few percent, and Monte Carlo error is under one.
    ends = (np.array([row.lower, row.upper]) - beta[1] + beta[0]) / half
    np.testing.assert_allclose(ends, [-1.03, 1.03], atol=0.07)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("formula", "family", "name"),
    [
        ("normal ~ x", "t", "x"),
        ("poisson ~ x", "negativebinomial", "x"),
        ("poisson ~ x", "zero_inflated_poisson", "x"),
        ("p(binomial, 12) ~ x", "beta_binomial", "x"),
        ("normal ~ x + is_a + is_b + is_c", "gaussian", "x"),
    ],
)
def test_the_same_through_bambi(formula, family, name):
    columns = {key: getattr(untidy, key.upper()) for key in ("normal", "poisson", "binomial")}
    levels = {f"is_{key}": 1.0 * (level == untidy.LEVEL) for level, key in enumerate("abc")}
    frame = pd.DataFrame(columns | levels | {"x": np.random.default_rng(0).normal(size=30)})
    model = bmb.Model(formula, frame, family=family)
    model.build()
    assert 0.9 < relative_width(interval(model, name)) < 1.25


def test_a_scalar_that_only_the_prior_identifies_stays_open():
    with (
        pytest.warns(pc.CalibrationWarning, match="does not close, because the likelihood levels"),
        pytest.warns(pc.CalibrationWarning, match="'intercept' is its whole.*do not identify it"),
    ):
        row = interval(untidy.redundant(), "intercept")
    assert (row.lower, row.upper) == (-np.inf, np.inf)


@pytest.mark.parametrize(
    ("name", "scalar", "least"),
    [
        ("negative_binomial", "alpha", 1.0),
        ("student_t", "nu", 1.0),
        slow("separated", "slope", 0.5),
    ],
)
def test_a_side_that_the_data_leave_open_stays_open(name, scalar, least):
    with (
        pytest.warns(pc.CalibrationWarning, match="does not close, because the likelihood levels"),
        pytest.warns(pc.CalibrationWarning, match=f"'{scalar}' is open above.*one-sided limit"),
    ):
        row = interval(getattr(untidy, name)(), scalar)
    assert least < row.lower < row["map"] < row.asymptotic_upper < row.upper == np.inf


def test_a_wall_rules_nothing_out():
    """Far behind it the data are Normal, as these are."""
    found = [
        pc.possibility(untidy.student_t(), None, {"nu": nu}, **OPTIONS).value for nu in (1e3, 1e6)
    ]
    assert found[0] > 0.3
    assert found[1] == pytest.approx(found[0], abs=tolerance(0.5, 1000))


@pytest.mark.parametrize("scale", [1.0, 2.5, 10.0])
def test_separated_outcomes_rule_out_a_zero_slope(scale):
    found = pc.possibility(untidy.separated(), {"scale": scale}, {"slope": 0}, **OPTIONS)
    assert found.value < 0.012


def test_a_box_is_searched_where_the_likelihood_favours_it():
    """The corner nearest to the posterior's mode misses the bound, and the box does not."""
    with pm.Model() as model:
        total = pm.Normal("a", 0, 0.1) + pm.Normal("b", 0, 0.1)
        pm.Normal("y", pm.math.stack([total, pm.Flat("c")]), observed=[0.0, 0.0])
    compiled = pc.compile_model(model)
    box, point = (
        pc.possibility(compiled, None, hypothesis, **OPTIONS).value
        for hypothesis in ({"a": (5, None), "b": (None, 0)}, {"a": 5, "b": -5})
    )
    assert box > point - tolerance(0.5, 1000) > 0.5


def test_a_missed_climb_rules_no_slice_out(monkeypatch):
    exact = interval(regression(), "beta[age]")
    monkeypatch.setattr(Likelihood, "lowest", lambda _, *given: Least(1e3, given[-1], sure=False))
    found = interval(regression(), "beta[age]")
    assert relative_width(found) == pytest.approx(relative_width(exact), rel=0.1)


def test_the_bounding_statistic_is_constant_along_a_ridge():
    fit = fit_of(untidy.redundant())
    region, rng = Likelihood(fit), np.random.default_rng(0)
    point = fit.frame.to_point(rng.normal(size=7))
    # The order is first, second, intercept, sigma.
    ridges = np.array([[1, 1, 1, 0, 0, -1, 0], [0, 0, 0, 1, 1, -1, 0]])
    ratios = region.ratio(point + rng.normal(0, 100, (10, 2)) @ ridges)[0]
    np.testing.assert_allclose(ratios, region.ratio(point)[0][0], atol=1e-8)
    assert np.isfinite(region.walls.depths).all(axis=0).tolist() == [True] * 6 + [False]


@pytest.mark.parametrize("tau", [0.7, 100.0])
def test_the_limit_matches_its_closed_form(tau):
    """With shrinkage s, B = |z|² − s²|z + θ|², a scaled noncentral chi-square less a constant."""
    y, s, draws = np.array([1.5, -0.5]), 1 / (1 + tau**2), 20_000
    options = {"grid": {"theta[0]": [0]}, "outside_prob": 0.02, "draws": draws, **QUIET}
    result = pc.calibrate(shrinkage(2), {"y": y, "tau": tau}, "marginal_pdr", **options)
    limit = group(result, "marginal_pdr").attrs["bound_threshold"]
    radius, length = np.sqrt(limit + s**2 * y @ y), np.linalg.norm(y)
    # The chance falls as |θ| grows, so the boundary's worst point is its nearest to zero.
    shift = s**2 * (radius - length) ** 2 / (1 - s**2)
    exact = stats.ncx2.sf((limit + shift) / (1 - s**2), 2, shift * s**2 / (1 - s**2))
    # A larger limit is as valid, so the bound takes few draws and errs toward one.
    spent = BoundBudget(draws, 0.02).at(0.02).draws
    assert exact < 0.02 + tolerance(0.02, spent, errors=3)
    assert exact > 0.01 - tolerance(0.01, spent, errors=2) > 0


def test_the_limit_holds_far_along_an_open_boundary():
    compiled = untidy.student_t()
    result = pc.calibrate(compiled, grid={"mean": [0.0]}, **OPTIONS | {"outside_prob": 0.02})
    limit, fit = group(result, "marginal_pdr").attrs["bound_threshold"], fit_of(compiled)
    sampler, seeds = NullSampler(LikelihoodRatio(fit)), new_seeds(np.random.default_rng(0), 10_000)
    for nu in (10.0, 1e3, 1e6):  # Mean and scale hardly matter, as their priors are wide.
        exceeding = np.mean(~(sampler(np.array([1.0, 0.0, np.log(nu)]), seeds) <= limit))
        assert exceeding < 0.02 + tolerance(0.02, 1_600)


def test_a_very_tight_prior_still_gives_the_one_sided_ends():
    """The MAP hardly moves, so T orders the data by y alone, on each side."""
    with pytest.warns(pc.CalibrationWarning, match="The prior of 'theta' pulls"):
        row = interval(shrinkage(1), "theta", {"y": [0.3], "tau": 0.05}, draws=10_000)
    np.testing.assert_allclose(
        [row.lower, row.upper], 0.3 + stats.norm.ppf([0.05, 0.95]), atol=0.09
    )


def test_a_step_that_passes_the_bound_unforeseen_loses_nothing(monkeypatch):
    """Under so strong a prior, the contour is still high where the bound ends it."""
    options = {"data": {"tau": 0.05}, "var_names": "theta[0]", "statistic": "marginal_wald"}

    def ends():
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", pc.CalibrationWarning)
            result = pc.calibrate(shrinkage(2), **OPTIONS | options)
            return pc.summary(result, ci_prob=0.95).iloc[0][["lower", "upper"]]

    foreseen = ends()
    monkeypatch.setattr(ScalarPath, "limits", lambda *_: (np.inf, np.inf))
    np.testing.assert_allclose(ends(), foreseen, atol=0.2)
