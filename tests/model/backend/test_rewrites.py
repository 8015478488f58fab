"""The quicker forms of `scan` and of a covariance's gradient change no value."""

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from pytensor.graph.traversal import toposort
from scipy import stats
from support import analysis_of, assert_gradient, slow

import pymc_calibrate as pc
from pymc_calibrate.model.backend.covariances import with_direct_gradients
from pymc_calibrate.model.backend.graphs import name_of
from pymc_calibrate.model.backend.recursions import with_recursions

Y = np.random.default_rng(0).normal(size=24)
COUNTS, X = np.arange(24) ** 2 % 7, np.linspace(0, 5, 24)


def garch(a, b):
    pm.GARCH11("y", 0.5, a, b, initial_vol=1.0, observed=Y)


def garch_logp(a, b):
    variances = [1.0]
    for last in Y[:-1]:
        variances.append(0.5 + a * last**2 + b * variances[-1])
    return stats.norm.logpdf(Y, 0, np.sqrt(variances)).sum()


def carry_over(a, b):
    def step(count, x, last, weight):
        return pt.tanh(weight * last) + x / (1 + count)

    given = [pt.constant(COUNTS), pt.constant(X)], [b], [a]
    pm.Normal("y", pytensor.scan(step, *given, return_updates=False), observed=Y)


def carry_over_logp(a, b):
    means = [b]
    for count, x in zip(COUNTS, X, strict=True):
        means.append(np.tanh(a * means[-1]) + x / (1 + count))
    return stats.norm.logpdf(Y, means[1:]).sum()


def covariance(a, b, exp=np.exp):
    return exp(-(np.subtract.outer(X, X) ** 2) / (2 * a**2)) + b**2 * np.eye(24)


def process(a, b):
    mean, kernel = pm.gp.mean.Constant(b), pm.gp.cov.ExpQuad(1, a)
    pm.gp.Marginal(mean_func=mean, cov_func=kernel).marginal_likelihood(
        "y", X[:, None], Y, b, jitter=0
    )


def process_logp(a, b):
    return stats.multivariate_normal.logpdf(Y - b, cov=covariance(a, b))


def lower_half(a, b):
    matrix = covariance(a, b, pt.exp) * np.tri(24)
    pm.MvNormal("y", b * X, matrix, observed=[Y, Y**2])


def lower_half_logp(a, b):
    return stats.multivariate_normal.logpdf([Y, Y**2], b * X, covariance(a, b)).sum()


@pytest.mark.parametrize(
    ("build", "exact", "rewrite", "made"),
    [
        (garch, garch_logp, with_recursions, "Recursion"),
        slow(carry_over, carry_over_logp, with_recursions, "Recursion"),
        (process, process_logp, with_direct_gradients, "CholeskySolve"),
        slow(lower_half, lower_half_logp, with_direct_gradients, "CholeskySolve"),
    ],
)
def test_the_density_and_its_gradient_are_exact(build, exact, rewrite, made):
    with pm.Model() as model:
        build(pm.Beta("a", 2, 2), pm.Beta("b", 2, 2))
    analysis = analysis_of(pc.CompiledModel(model))
    [graph] = analysis.program.flat.lower([pt.add(*analysis.program.terms.values())])
    assert made in {name_of(node.op) for node in toposort([rewrite(graph)])}
    problem, point = analysis.problem([]), analysis.read_point({"a": 0.3, "b": 0.6}, "point")
    assert problem.density.compiled
    assert problem.log_likelihood(point, problem.observed)[0, 0] == pytest.approx(exact(0.3, 0.6))
    assert_gradient(problem.log_density, point)


def test_a_recursion_runs_without_numba(interpreted):
    with pm.Model() as model:
        garch(pm.Beta("a", 2, 2), pm.Beta("b", 2, 2))
    problem = analysis_of(pc.CompiledModel(model)).problem([])
    value = problem.log_likelihood(np.zeros(2), problem.observed)[0, 0]
    assert value == pytest.approx(garch_logp(0.5, 0.5))
    assert_gradient(problem.log_density, np.zeros(2))


def test_other_scans_are_left_alone():
    start = pt.vector(shape=(2,))
    graph = pytensor.scan(lambda x, last: last[::-1] + x, [X], [start], return_updates=False)
    assert with_recursions(graph) is graph
    graph = pytensor.scan(pt.iv, [X], [pt.dscalar()], return_updates=False)  # No slope in X.
    assert with_recursions(graph) is graph
