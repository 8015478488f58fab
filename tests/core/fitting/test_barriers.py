"""Refits that step straight to an edge end where the exact fit does."""

from dataclasses import replace
from functools import cache

import numpy as np
import pymc as pm
import pytest
from scipy import optimize
from support import analysis_of, fit_of

import pymc_calibrate as pc
from pymc_calibrate.core.native.kernels import python_kernel
from pymc_calibrate.core.problem import Focus, new_seeds
from pymc_calibrate.core.statistics import MarginalPDR

ERRORS = np.linspace(0.5, 1.5, 12)


@cache
def two_variances():
    """Two sets of studies share a mean, and each has a spread that may be zero."""
    with pm.Model() as model:
        mean, spreads = pm.Flat("mean"), pm.HalfFlat("spreads", shape=2)
        y = np.sin(np.arange(24.0)).reshape(2, 12) * 1.8 * ERRORS
        pm.Normal("y", mean, pm.math.sqrt(spreads[:, None] ** 2 + ERRORS**2), observed=y)
    return fit_of(pc.CompiledModel(model, jacobian=False))


def least(y, means):
    def loss(point):
        variances = point[1:, None] + ERRORS**2
        return np.sum((y.reshape(2, 12) - point[0]) ** 2 / variances + np.log(variances))

    bounds, start = [means, (0, None), (0, None)], [np.mean(means), 0.5, 0.5]
    return optimize.minimize(loss, start, bounds=bounds, tol=1e-12).fun


def test_a_scale_is_approached_as_its_square():
    index, sign, _, rate, weight = two_variances().barriers.T
    assert index.tolist() == [1, 2]
    assert sign.tolist() == [-1, -1]
    np.testing.assert_allclose(rate, 2, atol=0.1)
    np.testing.assert_allclose(weight, 0, atol=1e-10)


@pytest.mark.parametrize("spreads", [(1e-6, 1e-6), (0.01, 0.7), (1.0, 0.4)])
def test_the_ratio_matches_a_bounded_optimiser(spreads):
    statistic, point = MarginalPDR(two_variances(), (Focus(0),)), np.r_[0.0, np.log(spreads)]
    datasets = statistic.simulate(point, new_seeds(np.random.default_rng(0), 40))
    found = statistic.replicated(point, datasets, statistic.preconditioner(point))
    exact = [least(y, (0, 0)) - least(y, (-9, 9)) for y in datasets]
    np.testing.assert_allclose(found, exact, atol=1e-3)


def traced_refits(point, datasets, barriers):
    """Return the statistics, and each point at which the density was evaluated."""
    fit, calls = two_variances(), []

    def traced(*arguments):
        calls.append(arguments[0].copy())
        return fit.problem.density(*arguments)[0]

    other = replace(fit, problem=replace(fit.problem, density=python_kernel(traced, (3, 24, 1), 4)))
    vars(other).update(walls=fit.walls, barriers=barriers)
    basis = MarginalPDR(fit, (Focus(0),)).preconditioner(point)
    return MarginalPDR(other, (Focus(0),)).replicated(point, datasets, basis), np.array(calls)


def test_an_edge_takes_fewer_than_half_the_evaluations():
    fit, point = two_variances(), np.array([0.0, -9.0, -9.0])
    datasets = fit.problem.simulate(point, new_seeds(np.random.default_rng(0), 40))
    counts = [len(traced_refits(point, datasets, x)[1]) for x in (fit.barriers, fit.barriers[:0])]
    assert counts[0] < counts[1] / 2


def test_a_refit_leaves_an_edge_in_short_steps():
    fit, point = two_variances(), np.array([0.0, -9.0, -9.0])
    _, _, knees, rates, _ = fit.barriers.T
    for y in fit.problem.simulate(np.array([0.0, 1, 1]), new_seeds(np.random.default_rng(0), 20)):
        [found], calls = traced_refits(point, y, fit.barriers)
        highest = np.maximum(np.maximum.accumulate(calls[:, 1:]), knees)
        assert (np.diff(highest, axis=0) <= 3.001 / rates).all()
        assert found == pytest.approx(least(y, (0, 0)) - least(y, (-9, 9)), abs=1e-3)


def test_an_edge_that_the_outcomes_make_has_no_barrier(interpreted):
    with pm.Model() as model:
        pm.Binomial("y", 8, pm.Beta("chance", 1, 1), observed=0)
    fit = analysis_of(pc.CompiledModel(model, jacobian=False)).fit([MarginalPDR])
    assert fit.walls.has_edges
    assert not fit.barriers.size
