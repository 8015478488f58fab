"""Conditional autoregressions are drawn with the covariance that their density implies."""

import numpy as np
import pymc as pm
import pytest
from scipy import sparse, stats
from support import analysis_of, slow

import pymc_calibrate as pc
from pymc_calibrate.core.problem import new_seeds

CELLS = np.argwhere(np.ones((3, 4)))
W = (np.abs(CELLS[:, None] - CELLS).sum(axis=-1) == 1).astype(int)
D, Y = np.diag(W.sum(axis=0)), np.sin(np.arange(12))


def car(matrix):
    def build():
        alpha, tau = pm.Uniform("alpha", 0, 1), pm.HalfFlat("tau")
        covariance = np.linalg.inv(2 * (D - 0.9 * W))
        field = pm.CAR("field", np.zeros(12), matrix, alpha, tau)
        return field, {"alpha": 0.9, "tau": 2}, covariance

    return build


def bym():
    share, scale = pm.Beta("share", 1, 1), pm.HalfFlat("scale")
    spatial, plain = pm.ICAR("field", W=W, zero_sum_stdev=0.1), pm.Normal("plain", shape=12)
    covariance = 4 * (0.7 * np.linalg.inv(D - W + 1 / 1.2**2) + 0.3 * np.eye(12))
    field = scale * (share**0.5 * spatial + (1 - share) ** 0.5 * plain)
    return field, {"share": 0.7, "scale": 2}, covariance


@pytest.mark.parametrize("build", [car(W), slow(car(sparse.csr_matrix(W))), slow(bym)])
def test_the_draws_and_the_integral_have_the_fields_covariance(build):
    with pm.Model() as model:
        field, truth, covariance = build()
        pm.Normal("y", pm.Flat("mean") + field, 0.3, observed=Y)
    compiled = pc.compile_model(model, latent="auto", jacobian=False)
    assert set(compiled.latent) == {"field", "plain"}.intersection(model.named_vars)
    analysis = analysis_of(compiled, None)
    problem, point = analysis.problem([]), analysis.read_point(truth | {"mean": 0}, "point")
    total = covariance + 0.09 * np.eye(12)
    drawn = problem.simulate(point, new_seeds(np.random.default_rng(0), 4000))
    white = np.linalg.solve(np.linalg.cholesky(total), drawn.T)
    np.testing.assert_allclose(white @ white.T / 4000, np.eye(12), atol=4.5 * np.sqrt(2 / 4000))
    # PyMC leaves constants out of both densities.
    gaps = problem.log_density(point, drawn[:5])[:, 0] - stats.multivariate_normal(
        cov=total
    ).logpdf(drawn[:5])
    np.testing.assert_allclose(gaps, gaps[0], atol=1e-6)


def test_a_large_icar_in_any_order_is_integrated_exactly_along_a_band():
    rng, side = np.random.default_rng(0), 20
    cells = rng.permutation(np.argwhere(np.ones((side, side))))
    touching = (np.abs(cells[:, None] - cells).sum(axis=-1) == 1).astype(int)
    y = rng.normal(size=side**2)
    with pm.Model() as model:
        field = pm.ICAR("field", W=touching, sigma=1.5, zero_sum_stdev=0.01)
        pm.Normal("y", pm.Flat("mean") + pm.HalfFlat("scale") * field, 0.3, observed=y)
    analysis = analysis_of(pc.compile_model(model, latent="auto", jacobian=False), None)
    problem, sum_scale = analysis.problem([]), 0.01 * side**2
    assert np.diff(problem.density.layout.ends).max() < 3 * side

    precision = (np.diag(touching.sum(axis=0)) - touching) / 1.5**2 + sum_scale**-2
    left_out = (np.linalg.slogdet(precision)[1] - (side**2 - 1) * np.log(2 * np.pi)) / 2
    for scale in (0.01, 1.0, 30.0):
        covariance = scale**2 * np.linalg.inv(precision) + 0.09 * np.eye(side**2)
        exact = stats.multivariate_normal(cov=covariance).logpdf(y - 0.2)
        point = analysis.read_point({"mean": 0.2, "scale": scale}, "point")
        found = problem.log_density(point, y)[0, 0]
        assert found + left_out + np.log(sum_scale) == pytest.approx(exact, abs=1e-5)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda s: pm.ICAR("field", W=W, sigma=s), "scale of 'field' depends on 's'.*multiply"),
        (lambda s: s * pm.ICAR("field", W=np.kron(np.eye(2), W[:6, :6])), "'field' has 2 parts"),
    ],
)
def test_an_icar_that_is_no_distribution_is_refused(build, message):
    with pm.Model() as model:
        pm.Normal("y", build(pm.HalfNormal("s")), observed=Y)
    with pytest.raises(pc.CalibrationError, match=message):
        pc.compile_model(model, latent="auto")
