"""Models that several test files share, each compiled once, and Monte Carlo tolerances."""

from functools import cache
from pathlib import Path

import ginzberg
import numpy as np
import pymc as pm
import pytest
import xarray as xr
from pytensor.compile import Function
from scipy import stats

import pymc_calibrate as pc
from pymc_calibrate.core.statistics import PDR
from pymc_calibrate.model.compiled import prepared_in
from pymc_calibrate.results.container import get_group, new_result
from pymc_calibrate.run.analysis import Analysis

QUIET = {"progressbar": False, "random_seed": 1}
QUICK = {**QUIET, "draws": 500}
OPTIONS = {"statistic": "marginal_pdr", "draws": 2000, **QUIET}
TESTS = Path(__file__).parent


def slow(*values):
    """Mark one case of a parametrised test as slow."""
    return pytest.param(*values, marks=pytest.mark.slow)


def tolerance(p, draws, errors=4.0):
    """Return how far a Monte Carlo p-value may lie from the exact one, with its added draw."""
    return errors * np.sqrt(np.clip(p * (1 - p), 1 / draws, None) / draws) + 1 / draws


def assert_gradient(density, point):
    """Compare the gradient in a density's rows with central differences of its value."""
    ahead, behind = (density(point + step * np.eye(point.size))[:, 0] for step in (1e-4, -1e-4))
    np.testing.assert_allclose(density(point)[0, 1:], (ahead - behind) / 2e-4, 1e-5, 1e-4)


def group(result, statistic):
    return get_group(result, f"calibrated_{statistic}")


def analysis_of(compiled, data=None, *given):
    return Analysis.of(prepared_in(compiled), data, *given)


def model_of(compiled):
    return prepared_in(compiled).front_end.model


def is_compiled(simulator):
    """Tell whether a simulator that has been called draws outside Python."""
    if hasattr(simulator, "kernel"):
        return simulator.kernel.compiled
    return isinstance(simulator._function, Function)


def fit_of(compiled):
    return analysis_of(compiled, None).fit([PDR])


def interval(model, name, data=None, **options):
    result = pc.calibrate(model, data, var_names=name, **OPTIONS | options)
    assert group(result, "marginal_pdr").attrs["outside_prob"] == 0.005
    return pc.summary(result, ci_prob=0.95).iloc[0]


def relative_width(row):
    return (row.upper - row.lower) / (row.asymptotic_upper - row.asymptotic_lower)


def as_result(posterior, observed):
    """Wrap independent draws as `pm.sample` would."""

    def dataset(arrays, lead):
        return xr.Dataset(
            {
                name: ([*lead, *(f"{name}_dim_{i}" for i in range(value.ndim - len(lead)))], value)
                for name, value in arrays.items()
            }
        )

    draws = {name: np.asarray(value)[None] for name, value in posterior.items()}
    return new_result(
        {"posterior": dataset(draws, ["chain", "draw"]), "observed_data": dataset(observed, [])}
    )


@cache
def shrinkage(size):
    with pm.Model() as model:
        theta = pm.Normal("theta", 0, pm.Data("tau", 1.0), shape=size)
        pm.Normal("y", theta, 1, observed=np.linspace(0.5, 1, size))
    return pc.compile_model(model)


def shrinkage_contour(thresholds, y, tau):
    weight = tau**2 / (1 + tau**2)
    distance = weight * np.linalg.norm(y) + np.sqrt(weight * thresholds)
    return stats.ncx2.sf(thresholds / weight, y.size, ((1 - weight) / weight * distance) ** 2)


_rng = np.random.default_rng(10)
X = np.column_stack([np.ones(10), _rng.normal(size=(10, 2)) @ [[1, 0.5], [0, 1]]])
Y = X @ [1.0, 0.8, -0.3] + 0.7 * _rng.normal(size=10)
TERMS = ["const", "age", "dose"]


def regression_model():
    with pm.Model(coords={"term": TERMS}) as model:
        design = pm.Data("X", X)
        beta = pm.Flat("beta", dims="term")
        sigma = pm.HalfFlat("sigma")
        pm.Deterministic("copy", beta[1])
        pm.Deterministic("scale", sigma)
        pm.Deterministic("precision", sigma**-2)
        pm.Deterministic("contrast", beta[1] - beta[2])
        pm.Deterministic("ratio", beta[1] / beta[0])
        pm.Normal("y", design @ beta, sigma, observed=Y, shape=design.shape[0])
    return model


@cache
def regression():
    return pc.compile_model(regression_model())


def least_squares(design=X, y=Y):
    """Return the estimates, their covariance, the residual variance and its degrees of freedom."""
    scale = np.linalg.norm(design, axis=0)
    inverse = np.linalg.inv((design / scale).T @ (design / scale)) / np.outer(scale, scale)
    beta, freedom = inverse @ design.T @ y, len(y) - design.shape[1]
    variance = np.sum((y - design @ beta) ** 2) / freedom
    return beta, variance * inverse, variance, freedom


def regression_result(count=4000):
    """Return exact posterior draws of the flat-prior regression."""
    rng = np.random.default_rng(11)
    beta, covariance, variance, freedom = least_squares()
    squares = variance * freedom / rng.chisquare(freedom - 1, count)
    offsets = rng.multivariate_normal(np.zeros(3), covariance / variance, count)
    draws = {"beta": beta + np.sqrt(squares)[:, None] * offsets, "sigma": np.sqrt(squares)}
    return as_result(draws, {"y": Y})


@cache
def ginzberg_model():
    return pc.compile_model(ginzberg.build_model(*ginzberg.load()))
