"""Posterior draws in every form are used, and those of another model are refused."""

from functools import cache

import arviz as az
import numpy as np
import pymc as pm
import pytest
from pymc.exceptions import ImputationWarning
from support import QUIET, analysis_of, as_result, group

import pymc_calibrate as pc
from pymc_calibrate.core.statistics import PDR
from pymc_calibrate.results.container import get_group

pytestmark = pytest.mark.usefixtures("interpreted")

y = np.random.default_rng(1).normal(2, 1, 12)
FEW = {**QUIET, "draws": 20, "search": "plugin", "grid": [2.0]}
SHORT = {"draws": 150, "tune": 150, "chains": 2, "cores": 1, **QUIET}


def build(scale=10.0, predictions=0, dim="row", outcome=y):
    with pm.Model(coords={dim: range(12)}) as model:
        mu, s = pm.Normal("mu", 0, scale), pm.HalfNormal("s", 3)
        mean = pm.Deterministic("mean", mu * np.ones(12), dims=dim)
        pm.Normal("y", mean, s, observed=outcome, dims=dim)
        if predictions:
            pm.Deterministic("top", pm.LogNormal("y_new", mu, s, shape=predictions).max())
    return model


@cache
def sampled(**options):
    model = build(**options)
    return model, pm.sample(model=model, **SHORT)


def checked(model, draws, **options):
    analysis = analysis_of(pc.CompiledModel(model, **options), draws)
    analysis.fit([PDR])
    return analysis.draws


def test_every_form_of_the_same_draws_gives_the_same_result(tmp_path):
    model, idata = sampled()
    compiled, posterior = pc.CompiledModel(model), get_group(idata, "posterior")
    expected = group(pc.calibrate(compiled, idata.copy(), **FEW), "pdr")
    extracted = az.extract(idata, keep_dataset=True)
    for index, form in enumerate([idata.copy().posterior, posterior, extracted]):
        result = pc.calibrate(compiled, form, **FEW)
        assert group(result, "pdr").equals(expected)
        result.to_netcdf(tmp_path / f"{index}.nc")
    result = pc.calibrate(compiled, {"y": y}, idata=extracted, **FEW)
    assert group(result, "pdr").equals(expected)


def test_thinned_draws_and_single_chains_are_used():
    model, idata = sampled()
    posterior = get_group(idata, "posterior")
    thinned = az.thin(idata, factor=3) if hasattr(az, "thin") else posterior.thin(draw=3)
    np.testing.assert_allclose(
        checked(model, thinned).points[:, 0], posterior.mu[:, ::3].values.ravel()
    )
    np.testing.assert_allclose(checked(model, posterior.sel(chain=1)).points[:, 0], posterior.mu[1])


def test_a_posterior_node_is_extended_where_summary_looks():
    model, idata = sampled()
    idata = idata.copy()
    if not hasattr(idata, "children"):
        pytest.skip("ArviZ 0 hands out a Dataset, which has no link to its result.")
    assert pc.calibrate(model, idata.posterior, **FEW) is idata
    assert not idata.posterior.children
    with pytest.raises(pc.CalibrationError, match="'sample_stats' does not hold"):
        pc.calibrate(model, idata.sample_stats)


def test_a_multitrace_of_a_compound_step_is_used():
    with build() as model:
        step = [pm.NUTS([model["mu"]]), pm.Slice([model["s"]])]
        trace = pm.sample(step=step, return_inferencedata=False, **SHORT)
    np.testing.assert_allclose(checked(model, trace).points[:, 0], trace["mu"])


def test_hamiltonian_monte_carlo_draws_with_many_rejections_are_used():
    with build() as model:
        idata = pm.sample(step=pm.HamiltonianMC(target_accept=0.4), **SHORT)
    assert idata["sample_stats"]["accepted"].mean() < 0.8
    assert checked(model, idata).points.shape == (300, 2)
    with pytest.raises(pc.CalibrationError, match="the sampler recorded"):
        checked(build(2.0), idata)


def test_a_dimension_may_be_called_sample():
    model, idata = sampled(dim="sample")
    assert checked(model, idata).points.shape == (300, 2)


@pytest.mark.slow
def test_an_approximation_is_refused_with_a_remedy_that_works():
    model = build()
    approximation = pm.fit(20_000, model=model, **QUIET)
    with pytest.raises(pc.CalibrationError, match=r"approximation\.sample"):
        pc.calibrate(model, approximation)
    assert checked(model, approximation.sample(500, random_seed=1)).points.shape == (500, 2)


@pytest.mark.parametrize("jacobian", [True, False])
@pytest.mark.parametrize("predictions", [0, 3])
def test_draws_under_another_prior_are_refused(jacobian, predictions):
    model, idata = sampled(predictions=predictions) if predictions else sampled()
    assert checked(model, idata, jacobian=jacobian).log_density is not None
    with pytest.raises(pc.CalibrationError, match="the sampler recorded"):
        checked(build(2.0, predictions), idata, jacobian=jacobian)


@pytest.mark.slow
def test_draws_with_imputed_values_are_checked_too():
    holed = np.ma.masked_array(y, np.arange(12) == 3)
    with pytest.warns(ImputationWarning):
        model, other = build(outcome=holed), build(2.0, outcome=holed)
    idata = pm.sample(model=model, **SHORT)
    checked(model, idata)
    with pytest.raises(pc.CalibrationError, match="the sampler recorded"):
        checked(other, idata)


@pytest.mark.parametrize("jacobian", [True, False])
def test_draws_without_a_recorded_density_are_compared_with_the_posterior(jacobian):
    with pm.Model() as model:
        pm.Poisson("y", pm.Gamma("rate", 1.5, 1), observed=[0, 0])
    rng, observed = np.random.default_rng(0), {"y": np.zeros(2)}
    checked(model, as_result({"rate": rng.gamma(1.5, 1 / 3, 400)}, observed), jacobian=jacobian)
    for stale in (rng.gamma(30, 1 / 3, 400), rng.gamma(30, 1e-4, 400)):
        with pytest.raises(pc.CalibrationError, match="'rate' come from another model"):
            checked(model, as_result({"rate": stale}, observed), jacobian=jacobian)


def test_draws_from_the_prior_are_refused():
    with pm.Model() as model:
        pm.Normal("y", pm.Normal("mu", 2, 10), 1, observed=y)
    prior = as_result({"mu": np.random.default_rng(0).normal(2, 10, 400)}, {"y": y})
    with pytest.raises(pc.CalibrationError, match="lie away"):
        checked(model, prior)


def test_predictions_change_nothing_whenever_they_were_added():
    plain, idata = sampled()
    expected = group(pc.calibrate(plain, idata.copy(), **FEW), "pdr")
    later = build(predictions=4)
    with later:
        pm.Poisson("visits", later["y_new"])
    for latent in (None, ["y_new"]):
        found = pc.calibrate(later, idata.copy(), latent=latent, **FEW)
        assert group(found, "pdr").equals(expected)

    analysis = analysis_of(pc.CompiledModel(later), None)
    assert [scalar.label for scalar in analysis.catalogue.select(["~y_new", "~top"])] == ["mu", "s"]
    np.testing.assert_allclose(analysis.read_point({"mu": 2, "s": 1, "y_new": 5}, "truth"), [2, 0])
    for name, message in (("y_new[0]", "'y_new' feeds no"), ("top", "'top' depends on 'y_new'")):
        with pytest.raises(pc.CalibrationError, match=message):
            analysis.catalogue.select(name)
