"""A `pymc.dims` model is read as its plain twin."""

import warnings

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
import xarray as xr
from support import QUICK, QUIET, analysis_of, group

import pymc_calibrate as pc
from pymc_calibrate.core.problem import new_seeds

with warnings.catch_warnings():
    warnings.simplefilter("ignore")
    pmd = pytest.importorskip("pymc.dims")

COORDS = {"site": list("abcd"), "term": ["age", "dose"], "row": range(12), "wave": range(3)}
_rng = np.random.default_rng(0)
X, Y, TABLE = _rng.normal(size=(12, 2)), _rng.normal(size=12), _rng.normal(size=(3, 4))
SITE = np.arange(12) % 4
FORMS = {}


def form(**options):
    def register(function):
        FORMS[function.__name__] = function, options
        return function

    return register


def named(values, *dims):
    return pmd.as_xtensor(values, dims=dims)


@form()
def regression(dims):
    if not dims:
        beta = pm.Normal("beta", 0, 2, dims="term")
        pm.Deterministic("gap", beta[1] - beta[0])
        mean = pm.Data("x", X, dims=("row", "term")) @ beta
        return pm.Normal("y", mean, pm.HalfNormal("sigma", 1), observed=Y, dims="row")
    beta = pmd.Normal("beta", 0, 2, dims="term")
    pmd.Deterministic("gap", beta.isel(term=1) - beta.isel(term=0))
    mean = pmd.Data("x", X, dims=("row", "term")).dot(beta)
    outcome = pmd.Data("outcome", Y, dims="row")
    return pmd.Normal("y", mean, pmd.HalfNormal("sigma", 1), observed=outcome, dims="row")


@form(latent="auto")
def hierarchy(dims):
    if not dims:
        sites = pm.ZeroSumNormal("sites", pm.Exponential("tau", 1), dims="site")
        waves = pm.Normal("waves", dims="wave") * pm.HalfCauchy("spread", 1)
        return pm.Normal("y", sites[SITE] + waves[np.arange(12) % 3], 1, observed=Y)
    sites = pmd.ZeroSumNormal("sites", pmd.Exponential("tau", 1), core_dims="site")
    waves = pmd.Normal("waves", dims="wave") * pmd.HalfCauchy("spread", 1)
    mean = (
        sites.isel(site=pmd.Data("at", SITE, dims="row")) + waves[named(np.arange(12) % 3, "row")]
    )
    return pmd.Normal("y", mean, 1, observed=named(Y, "row"))


@form()
def transposed(dims):
    if not dims:
        share = pm.Beta("share", 2, 2, dims="site")
        scale = pm.Weibull("scale", [[1, 2, 3]], 1, dims=("site", "wave"))
        return pm.Normal("y", share, scale.T, observed=TABLE, dims=("wave", "site"))
    share = pmd.Beta("share", 2, 2, dims="site")
    scale = pmd.Weibull("scale", named([1, 2, 3], "wave"), 1, dims=("wave", "site"))
    outcome = named(TABLE.T, "site", "wave")
    return pmd.Normal("y", share, scale, observed=outcome, dims=("wave", "site"))


@form(censoring="independent")
def censored(dims):
    upper = np.where(np.arange(12) % 3, np.inf, Y)
    if not dims:
        return pm.Censored("y", pm.Normal.dist(pm.Uniform("mu", -2, 3), 1), None, upper, observed=Y)
    wish = pmd.Normal.dist(pmd.Uniform("mu", -2, 3), 1)
    return pmd.Censored("y", wish, upper=named(upper, "row"), observed=named(Y, "row"))


@form()
def partly_bounded(dims):
    lower = np.array([0.0, -np.inf])
    if dims:
        beta = pmd.TruncatedNormal("beta", 0, 5, lower=named(lower, "term")).values
    else:
        bounds = pt.constant(lower), pt.constant([np.inf, np.inf])
        both = pm.distributions.transforms.Interval(bounds_fn=lambda *_: bounds)
        beta = pm.TruncatedNormal("beta", 0, 5, lower=lower, default_transform=both, dims="term")
    return pm.Normal("y", X @ beta, 1, observed=Y)


@form()
def mixed(dims):
    if dims:
        shares = pmd.Dirichlet("shares", named(np.ones(4), "site"), core_dims="site").values
    else:
        shares = pm.Dirichlet("shares", np.ones(4), dims="site")
    return pm.Normal("y", shares[SITE], pm.HalfNormal("sigma"), observed=Y)


def built(function, dims=True):
    with pm.Model(coords=COORDS) as model:
        function(dims)
    return model


@pytest.mark.usefixtures("interpreted")
@pytest.mark.parametrize("name", [name for name in FORMS if name != "transposed"])
def test_the_twins_have_one_density_one_simulator_and_the_same_labels(name):
    function, options = FORMS[name]
    ours, theirs = (
        analysis_of(pc.compile_model(built(function, dims), **options), None)
        for dims in (True, False)
    )
    assert ours.catalogue.select(ours.program.names) == theirs.catalogue.select(
        theirs.program.names
    )
    first, second = ours.problem([]), theirs.problem([])
    point, seeds = _rng.normal(0, 0.5, first.size), new_seeds(np.random.default_rng(0), 3)
    np.testing.assert_allclose(first.log_density(point), second.log_density(point), atol=1e-6)
    np.testing.assert_allclose(first.simulate(point, seeds), second.simulate(point, seeds))


def core_dimension_first(_dims):
    sums = pmd.ZeroSumNormal("sums", 1, core_dims="wave", dims=("wave", "site"))
    pmd.Normal("y", sums, 1, observed=named(TABLE, "wave", "site"))


@pytest.mark.usefixtures("interpreted")
@pytest.mark.parametrize("function", [transposed, core_dimension_first])
def test_transposed_variables_keep_the_models_axes(function):
    model = built(function)
    analysis, rng = analysis_of(pc.compile_model(model), None), np.random.default_rng(1)
    start = {key: rng.normal(0, 0.5, value.shape) for key, value in model.initial_point().items()}
    values = model.compile_fn(model.replace_rvs_by_values(model.free_RVs), mode="FAST_COMPILE")
    own = dict(zip((rv.name for rv in model.free_RVs), values(start), strict=True))
    point = analysis.read_point(own, "point")
    wanted = model.compile_logp(mode="FAST_COMPILE")(start)
    assert analysis.problem([]).log_density(point)[0, 0] == pytest.approx(wanted)
    assert analysis.catalogue.select(list(own)[-1])[1].label.endswith("[0, b]")


def test_draws_labelled_data_and_set_data_reach_the_same_intervals():
    model, options = built(regression), {"statistic": "marginal_pdr", "grid": {"gap": [-2, 0, 1]}}
    options |= {"search": "plugin", **QUICK}
    compiled = pc.compile_model(model)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        pm.set_data({"outcome": 2 * Y}, model=model)
        idata = pm.sample(200, tune=200, chains=1, model=model, **QUIET)
    ours = group(pc.calibrate(compiled, idata, **options), "marginal_pdr")
    theirs = pc.calibrate(built(regression, False), {"y": 2 * Y}, **options)
    data = {
        "x": xr.DataArray(X.T, dims=("term", "row")),
        "outcome": xr.DataArray(2 * Y, dims="row"),
    }
    for other in (theirs, pc.calibrate(compiled, data, **options)):
        for key in ("map", "asymptotic", "calibrated"):
            np.testing.assert_allclose(ours[key], group(other, "marginal_pdr")[key], atol=1e-5)
    assert "posterior" in ours


def test_a_transform_of_the_users_own_is_refused():
    class Shifted(type(pmd.transforms.log_transform)):
        pass

    with pm.Model(coords=COORDS) as model:
        sigma = pmd.HalfNormal("sigma", 1, default_transform=Shifted())
        pmd.Normal("y", 0, sigma, observed=named(Y, "row"))
    with pytest.raises(pc.CalibrationError, match="'sigma' has the transform Shifted"):
        pc.compile_model(model)
