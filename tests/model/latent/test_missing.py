"""Missing predictors are integrated out."""

import warnings
from functools import cache

import numpy as np
import pymc as pm
import pytest
from scipy import stats
from support import QUICK, QUIET, analysis_of, group, tolerance

import pymc_calibrate as pc
from pymc_calibrate.core.problem import new_seeds

pytestmark = pytest.mark.filterwarnings("ignore::pymc.exceptions.ImputationWarning")

X, NOISE, Z = np.random.default_rng(0).normal(size=(3, 20))
Y, GONE = 0.8 * X + NOISE, np.arange(20) % 4 == 0


@cache
def regression():
    with pm.Model() as model:
        x = pm.Normal("x", pm.Flat("centre"), 1, observed=np.where(GONE, np.nan, X))
        pm.Normal("y", pm.Flat("slope") * x, 1, observed=Y)
    return model, pc.compile_model(model)


def log_likelihood(centre, slope, x, y):
    whole = stats.norm.logpdf(x, centre) + stats.norm.logpdf(y[~GONE], slope * x)
    return whole.sum() + stats.norm.logpdf(y[GONE], slope * centre, np.hypot(1, slope)).sum()


def test_the_likelihood_is_the_closed_form_and_the_pattern_stays_fixed():
    problem, point = analysis_of(regression()[1], None).problem([]), np.array([0.4, 1.5])
    drawn = problem.simulate(point, new_seeds(np.random.default_rng(0), 2000))
    for dataset in [problem.observed, *drawn[:3]]:
        exact = log_likelihood(*point, dataset[:15], dataset[15:])
        assert problem.log_density(point, dataset)[0, 0] == pytest.approx(exact)
    below = np.mean(drawn[:, 15:][:, GONE] < 0.6 + np.hypot(1, 1.5))
    assert below == pytest.approx(stats.norm.cdf(1), abs=tolerance(0.84, 10_000))


def test_posterior_draws_new_data_and_names_work():
    model, compiled = regression()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        idata = pm.sample(200, tune=200, chains=1, model=model, **QUIET)
    found = group(pc.calibrate(compiled, idata, "marginal_pdr", **QUICK), "marginal_pdr")
    assert list(found["parameter"].values) == ["centre", "slope"]
    assert found.attrs["latent"] == '["x_unobserved"]'
    assert "posterior" in found
    data = {"x": np.where(GONE, np.nan, -X), "y": Y}
    mirrored = group(pc.calibrate(compiled, data, **QUICK), "pdr")["map"]
    np.testing.assert_allclose(mirrored, -found["map"], atol=1e-5)
    for name in ("x", "x_unobserved[0]"):
        with pytest.raises(pc.CalibrationError, match="latent variable"):
            pc.calibrate(compiled, idata, "marginal_pdr", var_names=name)
    with pytest.raises(pc.CalibrationError, match="'x_unobserved' is integrated out"):
        pc.compile_model(model, information="expected")


@pytest.mark.slow
def test_correlated_predictors_with_gaps_beside_random_effects():
    table, site = np.column_stack([X, Z]), np.arange(20) % 5
    mask = np.column_stack([GONE, np.arange(20) % 7 == 0])
    covariance, slopes = np.array([[1.0, 0.5], [0.5, 1.0]]), np.array([0.7, -0.4])
    with pm.Model() as model:
        x = pm.MvNormal("x", np.zeros(2), covariance, observed=np.where(mask, np.nan, table))
        sites = pm.Normal("sites", 0, pm.HalfFlat("tau"), shape=5)
        pm.Normal("y", x @ pm.Flat("slopes", shape=2) + sites[site], 1, observed=Y)
    compiled = pc.compile_model(model, latent=["sites", "x"], jacobian=False)
    analysis = analysis_of(compiled, None)
    point = analysis.read_point({"tau": 0.6, "slopes": slopes}, "point")
    of_x, design = np.kron(np.eye(20), covariance), np.kron(np.eye(20), slopes)
    of_y = design @ of_x @ design.T + 0.36 * (site[:, None] == site) + np.eye(20)
    joint = np.block([[of_x, of_x @ design.T], [design @ of_x, of_y]])
    seen = np.append(~mask.ravel(), np.ones(20, bool))
    law, problem = stats.multivariate_normal(cov=joint[np.ix_(seen, seen)]), analysis.problem([])
    drawn = problem.simulate(point, new_seeds(np.random.default_rng(0), 2000))
    for dataset in (problem.observed, drawn[0]):
        assert problem.log_density(point, dataset)[0, 0] == pytest.approx(law.logpdf(dataset))
    error = np.sqrt(seen.sum() / 2 / 2000)
    assert law.logpdf(drawn).mean() == pytest.approx(-law.entropy(), abs=4 * error)
