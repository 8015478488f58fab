"""New studies, new groups and fitted groups."""

from concurrent.futures import ProcessPoolExecutor

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from scipy import stats
from support import QUICK, QUIET, analysis_of, tolerance

import pymc_calibrate as pc
from pymc_calibrate.core.prediction.predictor import Support
from pymc_calibrate.run.prediction.targets import choose

pytestmark = pytest.mark.filterwarnings("error::pymc_calibrate.CalibrationWarning")

PRESSURE = [0, 0.10, -0.40, -0.80, -0.63, 0.22, -0.34, -0.51, 0.03, -0.81]
PRESSURE_ERRORS = [0.423, 0.219, 0.026, 0.199, 0.301, 0.301, 0.071, 0.102, 0.122, 0.301]
SCHOOLS, SCHOOL_ERRORS = [28, 8, -3, 7, -1, 1, 18, 12], np.array([15, 10, 16, 11, 9, 11, 10, 18])
GROUP, X = np.repeat(np.arange(6), 4), np.tile(np.arange(4.0), 6)
Y = np.random.default_rng(0).normal(np.sin(3 * GROUP), 0.5)


def studies(y, errors):
    with pm.Model() as model:
        mu, tau = pm.Flat("mu"), pm.HalfFlat("tau")
        pm.Normal("y", pm.Normal("effect", mu, tau, shape=len(y)), errors, observed=y)
        pm.Normal("new", mu, tau)
    return model


def test_a_new_study_is_little_wider_than_the_flat_priors_prediction():
    """That posterior predictive interval is −1.09 to 0.45."""
    [row] = pc.prediction_intervals(studies(PRESSURE, PRESSURE_ERRORS), **QUIET).itertuples()
    assert row.Index == "new"
    assert 0.85 * 1.54 < row.upper - row.lower < 1.25 * 1.54


def test_each_school_gains_from_the_others():
    table = pc.prediction_intervals(studies(SCHOOLS, SCHOOL_ERRORS), var_names="effect", **QUIET)
    assert (table["upper"] - table["lower"] < 2 * 1.96 * SCHOOL_ERRORS).all()
    assert "picked for being extreme" in " ".join(str(table).split())


@pytest.mark.parametrize("centred", [True, False])
def test_known_scales_give_the_exact_intervals(centred):
    with pm.Model() as model:
        mu, group = pm.Flat("mu"), pm.Data("group", GROUP)
        z = pm.Normal("z", mu, 0.8, shape=6) if centred else pm.Normal("z", shape=6)
        means = pm.Deterministic("means", z if centred else mu + 0.8 * z)
        pm.Normal("y", means[group] + pm.Data("x", X), 0.5, observed=Y + X)
    options = {"latent": ["z"], "quantities": {"gap": means[1] - means[0]}, **QUIET}
    table = pc.prediction_intervals(
        model, None, {"x": [2.0]}, var_names=["y", "means[2]"], **options
    )
    own, kept = Y.reshape(6, 4).mean(axis=1), 0.64 / (0.64 + 0.0625)
    of_mu, given = (0.64 + 0.0625) / 6, kept * 0.0625
    centres = [Y.mean() + 2, Y.mean() + kept * (own[2] - Y.mean()), kept * (own[1] - own[0])]
    halves = stats.norm.isf(0.045 / 2) * np.sqrt(
        [of_mu + 0.89, given + (1 - kept) ** 2 * of_mu, 2 * given]
    )
    assert list(table.index) == ["y[0]", "means[2]", "gap"]
    np.testing.assert_allclose(table["estimate"], centres, atol=1e-4)
    np.testing.assert_allclose((table["upper"] - table["lower"]) / 2, halves, rtol=0.05)


def slopes(new_data, by_site=False):
    with pm.Model() as model:
        group, x, arm = pm.Data("group", GROUP), pm.Data("x", X), pm.Data("arm", GROUP % 2)
        scales = pm.HalfNormal("scales", shape=2)
        level = pm.Normal("level") * (np.arange(6) if by_site else 1)
        z = pm.Normal("z", shape=(2, 6)) * scales[:, None]
        effects = pm.Normal("start", level, pm.HalfNormal("tau"), shape=6)[group] + z[0, group] * x
        pm.Normal("y", effects + z[1, group] * arm, 0.5, observed=Y)
    analysis = analysis_of(pc.CompiledModel(model, latent=["z", "start"]))
    asked = dict.fromkeys(["var_names", "filter_vars", "coords", "quantities"])
    return analysis, choose(analysis, asked | {"new_data": new_data}).predictor


def test_a_new_group_draws_all_of_its_effects(interpreted):
    analysis, predictor = slopes({"x": [0.0, 3.0], "arm": [0, 1]})
    point = analysis.read_point({"scales": [0.4, 2], "level": 5, "tau": 1}, "point")
    drawn = predictor(
        point, None, None, np.eye(1 + predictor.normals, predictor.normals, -1), analysis.context
    )
    np.testing.assert_allclose(drawn[0], 5)
    np.testing.assert_allclose(np.sum((drawn - 5) ** 2, axis=0), [1.25, 1.25 + 1.2**2 + 4])


@pytest.mark.parametrize(
    ("new_data", "by_site", "lacking"),
    [({"x": [1.0]}, False, "'arm'"), ({"x": [1.0], "arm": [0]}, True, "'group'")],
)
def test_nothing_is_taken_from_the_first_row(interpreted, new_data, by_site, lacking):
    with pytest.raises(pc.CalibrationError, match=f"lacks .*{lacking}"):
        slopes(new_data, by_site)


def test_a_new_group_is_no_part_of_a_sum_to_zero(interpreted):
    with pm.Model() as model:
        effects = pm.ZeroSumNormal("effects", pm.HalfNormal("tau"), shape=6)
        pm.Normal("y", pm.Normal("mu") + effects[GROUP], 0.5, observed=Y)
    analysis = analysis_of(pc.CompiledModel(model, latent="auto"))
    asked = dict.fromkeys(["var_names", "filter_vars", "coords", "quantities", "new_data"])
    predictor = choose(analysis, asked).predictor
    drawn = predictor(np.zeros(2), None, None, np.eye(predictor.normals), analysis.context)
    np.testing.assert_allclose(np.sum(drawn**2, axis=0), [0.25 + 7 / 6])


def test_no_bound_is_invented(interpreted):
    with studies(SCHOOLS, SCHOOL_ERRORS) as model:
        pm.Deterministic("spread", model["effect"].std())
        pm.Deterministic("total", model["y"].sum() + pm.LogNormal("more", model["mu"]))
    analysis = analysis_of(pc.CompiledModel(model, latent="auto"))
    asked = dict.fromkeys(["filter_vars", "coords", "quantities", "new_data"])
    predictor = choose(analysis, asked | {"var_names": ["spread", "total"]}).predictor
    with np.errstate(all="ignore"):
        support = Support.of(predictor, np.zeros(2), np.eye(2), np.array(SCHOOLS), analysis.context)
    assert support.low[0] <= 0
    assert not support.inside[1]


def test_other_calls_point_here(interpreted):
    model = studies(SCHOOLS, SCHOOL_ERRORS)
    for options in (
        {"var_names": "new"},
        {"var_names": "effect"},
        {"quantities": {"twice": 2 * model["new"]}},
    ):
        with pytest.raises(pc.CalibrationError, match="prediction_intervals"):
            pc.intervals(model, **options)


@pytest.mark.slow
def test_the_posteriors_columns_are_those_of_its_draws():
    with pm.Model() as model:
        odds = pm.Normal("mu") + pm.HalfNormal("tau") * pm.Normal("z", shape=6)
        chance = pm.Deterministic("chance", pm.math.sigmoid(odds))
        pm.Binomial("y", 10, chance, observed=[0, 3, 5, 2, 9, 4])
        idata = pm.sample(chains=2, cores=1, target_accept=0.95, **QUIET)
    table = pc.prediction_intervals(model, idata, var_names="chance", **QUICK)
    ends = idata.posterior["chance"].quantile([0.025, 0.975], ["chain", "draw"]).values.T
    np.testing.assert_allclose(table[["posterior_lower", "posterior_upper"]], ends, rtol=1e-6)
    assert (table["lower"] > 0).all()
    assert (table["upper"] < 1).all()
    with ProcessPoolExecutor(2) as executor:
        remote = pc.prediction_intervals(
            model, idata, var_names="chance", executor=executor, **QUICK
        )
    assert remote.equals(table)


@pytest.mark.slow
def test_a_new_group_in_bambi():
    bmb = pytest.importorskip("bambi")
    model = bmb.Model("y ~ x + (x | g)", pd.DataFrame({"x": X, "y": Y, "g": GROUP}))
    analysis = analysis_of(pc.CompiledModel(model, latent="auto"))
    asked = dict.fromkeys(["var_names", "filter_vars", "coords", "quantities"])
    predictor = choose(analysis, asked | {"new_data": {"x": [0.0, 2.0], "g": [99, 0]}}).predictor
    truth = {"Intercept": 1, "x": 2, "sigma": 0.5, "1|g_sigma": 1, "x|g_sigma": 0.3}
    noise = np.random.default_rng(0).standard_normal((4000, predictor.normals))
    drawn = predictor(analysis.read_point(truth, "truth"), None, None, noise, analysis.context)
    below = np.mean(drawn < np.array([1, 5]) + np.sqrt([1.25, 1.61]), axis=0)
    assert np.abs(below - stats.norm.cdf(1)).max() < tolerance(0.16, 4000)
