"""Kinks in the likelihood are rounded for the fits alone."""

from functools import cache

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import optimize, stats
from support import QUICK, QUIET, analysis_of, group, tolerance

import pymc_calibrate as pc
from pymc_calibrate.core.problem import new_seeds

X = np.linspace(0, 10, 40)
NOISE = np.random.default_rng(4).normal(size=40)
STICK = 1 + 0.2 * X + np.maximum(X - 6, 0)


@cache
def median():
    with pm.Model() as model:
        pm.Laplace("y", pm.Normal("centre", 0, 100), 1, observed=NOISE[:15])
    return pc.compile_model(model)


def test_a_medians_test_is_that_of_the_exact_likelihood_ratio():
    def ratio(y):
        return np.sum(np.abs(y) - np.abs(y - np.median(y, axis=-1, keepdims=True)), axis=-1)

    null = np.median(NOISE[:15]) + 0.35
    simulated = ratio(np.random.default_rng(0).laplace(size=(200_000, 15)))
    exact = np.mean(simulated >= ratio(NOISE[:15] - null))
    found = pc.pvalue(median(), None, {"centre": null}, "pdr", **QUIET)
    assert 0.01 < exact < 0.3
    # The rounding makes it a slightly different statistic, so it gets a tenth more room.
    assert found.value == pytest.approx(exact, abs=tolerance(exact, 10_000) + exact / 10)


def test_the_data_are_drawn_without_the_rounding():
    problem = analysis_of(median(), None).problem([])
    drawn = problem.simulate(np.zeros(1), new_seeds(np.random.default_rng(0), 5000))
    assert stats.kstest(drawn.ravel(), stats.laplace.cdf).pvalue > 1e-4


@pytest.mark.slow
@pytest.mark.parametrize("q", [0.5, 0.9])
def test_a_quantile_regression_has_the_linear_programmes_fit_and_takes_its_own_draws(q):
    y, design = X + NOISE, np.column_stack([np.ones(40), X - 5])
    with pm.Model() as model:
        line = design @ pm.Normal("b", 0, 20, shape=2)
        pm.AsymmetricLaplace("y", mu=line, b=pm.HalfNormal("rate", 5), q=q, observed=y)
        idata = pm.sample(300, tune=300, chains=1, **QUIET)
    table = pc.intervals(model, idata, var_names="b", **QUIET)
    costs = np.repeat([0, q, 1 - q], [2, 40, 40])
    rows, bounds = (
        np.hstack([design, np.eye(40), -np.eye(40)]),
        [(None, None)] * 2 + [(0, None)] * 80,
    )
    exact = optimize.linprog(costs, A_eq=rows, b_eq=y, bounds=bounds).x[:2]
    assert (np.abs(table.estimate - exact) < (table.upper - table.lower) / 8).all()
    assert group(idata, "marginal_fab")["failed"].max() == 0
    with pm.Model() as other:
        line = design @ pm.Normal("b", 0, 0.5, shape=2)
        pm.AsymmetricLaplace("y", mu=line, b=pm.HalfNormal("rate", 5), q=q, observed=y)
    with pytest.raises(pc.CalibrationError, match="come from another model"):
        pc.intervals(other, idata, **QUIET)


HINGES = {
    "maximum": lambda knot: pt.maximum(X - knot, 0),
    "reversed": lambda knot: pt.maximum(0, -knot + pm.Data("x", X)),
    "of the knot": lambda knot: pt.maximum(X, knot) - knot,
    "minimum": lambda knot: X - pt.minimum(X, knot),
    "absolute": lambda knot: (abs(X - knot) + X - knot) / 2,
}


def broken_stick(hinge, y):
    with pm.Model() as model:
        b, knot = pm.Normal("b", 0, 5, shape=3), pm.Uniform("knot", 1, 9)
        pm.Normal("y", b[0] + b[1] * X + b[2] * hinge(knot), pm.HalfNormal("s", 2), observed=y)
    return pc.CompiledModel(model)


@pytest.mark.usefixtures("interpreted")
@pytest.mark.parametrize("name", HINGES)
def test_each_way_to_write_a_hinge_is_rounded_alike(name):
    analysis = analysis_of(broken_stick(HINGES[name], STICK + NOISE), None)
    point = analysis.read_point({"b": [1, 0.2, 1], "knot": X[20], "s": 1}, "point")
    mean = 1 + 0.2 * X + np.maximum(X - X[20], 0)
    mean[20] += 3 / 16 * X[1] / 20  # Only the row at the knot lies within the bend.
    problem = analysis.problem([])
    found = problem.log_likelihood(point, problem.observed)[0, 0]
    assert found == pytest.approx(stats.norm.logpdf(STICK + NOISE, mean).sum())


@pytest.mark.usefixtures("interpreted")
@pytest.mark.parametrize(
    "other",
    [
        lambda knot: pt.maximum(X * knot, 1e-6),
        lambda knot: pt.maximum(X - 6, 0) * knot,
        lambda knot: abs(knot) * X**2,
    ],
)
def test_a_guard_or_a_known_knot_is_left_alone(other):
    assert not analysis_of(broken_stick(other, STICK + NOISE), None).program.is_rounded


@pytest.mark.slow
def test_a_knot_on_a_design_point_gets_the_profile_interval():
    y, knots = STICK + NOISE / 2, np.linspace(1, 9, 801)
    designs = (np.column_stack([np.ones(40), X, np.maximum(X - knot, 0)]) for knot in knots)
    squares = np.array([np.linalg.lstsq(design, y)[1][0] for design in designs])
    exact = knots[36 * (squares / squares.min() - 1) < stats.f.ppf(0.955, 1, 36)][[0, -1]]
    compiled = broken_stick(HINGES["maximum"], y)
    row = pc.intervals(compiled, var_names="knot", **QUIET).iloc[0]
    # The F law is itself approximate in a nonlinear model.
    np.testing.assert_allclose([row.lower, row.upper], exact, atol=np.ptp(exact) / 10)


@pytest.mark.slow
def test_precise_data_do_not_make_the_rounding_pass_for_a_wrong_simulator():
    y = 1 + 0.2 * X + np.maximum(X - X[20], 0) + NOISE / 2000
    compiled = broken_stick(HINGES["maximum"], y)
    row = pc.intervals(compiled, var_names="knot", **QUICK).iloc[0]
    assert row.lower < X[20] < row.upper
    truth = {"b": [1, 0.2, 1], "knot": X[20], "s": 0.0005}
    options = {"truth": truth, "var_names": "knot", "replications": 2, **QUICK}
    study = pc.check_coverage(compiled, statistic="marginal_fab", **options)
    assert np.isfinite(study["coverage"]["possibility"].sel({"method": "calibrated"})).all()


@pytest.mark.usefixtures("interpreted")
def test_rows_away_from_the_knot_are_exact_whatever_the_doses():
    doses, counts = np.array([0, 0, 0.1, 1, 2, 3, 1000]), np.array([0, 0, 1, 2, 3, 5, 4])
    with pm.Model() as model:
        pm.Poisson("y", 2 * pt.minimum(doses, pm.Flat("cap")), observed=counts)
    problem = analysis_of(pc.CompiledModel(model), None).problem([])
    exact = stats.poisson.logpmf(counts, 2 * np.minimum(doses, 4.0)).sum()
    assert problem.log_density(np.array([4.0]))[0, 0] == pytest.approx(exact)
