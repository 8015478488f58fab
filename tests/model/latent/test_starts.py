"""The diffuse start of a latent series is a parameter."""

import numpy as np
import pymc as pm
import pytest
from scipy import stats
from support import QUICK, QUIET, analysis_of

import pymc_calibrate as pc
from pymc_calibrate.core.problem import new_seeds

pytestmark = pytest.mark.filterwarnings("ignore:Support point not defined")

STEPS = 7
Y = np.random.default_rng(0).normal(3, 1, (2, STEPS))


def series(kind, start, shape=(STEPS,)):
    with pm.Model() as model:
        step = pm.HalfNormal("step", 1)
        options = {"init_dist": start(step), "shape": shape}
        if kind == "walk":
            level = pm.GaussianRandomWalk("level", sigma=step, **options)
        elif kind == "drift":
            level = pm.EulerMaruyama("level", 1.0, lambda x, s: (-0.4 * x, s), (step,), **options)
        else:
            level = pm.AR("level", [0.6, 0.2][: int(kind[-1])], sigma=step, **options)
        pm.Normal("y", level, 0.5, observed=Y[0] if len(shape) == 1 else Y)
    return model


def vague(_):
    return pm.Normal.dist(0, 100)


def law(kind, start, step):
    """Return the mean and the covariance of one series' outcomes, by running its recursion."""
    weights = {"walk": [1.0], "drift": [0.6], "AR1": [0.6], "AR2": [0.6, 0.2]}[kind]
    matrix = np.eye(STEPS)
    for row in range(len(weights), STEPS):
        matrix[row, row - len(weights) : row] = -np.flip(weights)
    first, later = np.split(np.linalg.inv(matrix), [len(weights)], axis=1)
    return first @ start, step**2 * later @ later.T + 0.25 * np.eye(STEPS)


@pytest.mark.parametrize(
    ("kind", "count"), [("walk", 1), ("walk", 2), ("AR1", 1), ("AR2", 2), ("drift", 1)]
)
def test_the_likelihood_and_the_draws_are_those_given_the_start(interpreted, kind, count):
    model = series(kind, vague, (STEPS,) if count == 1 else (count, STEPS))
    problem = analysis_of(pc.CompiledModel(model, latent="auto")).problem([])
    starts = np.linspace(2, 4, problem.size - 1)
    point, laws = (
        np.append(np.log(0.7), starts),
        [law(kind, at, 0.7) for at in np.split(starts, count)],
    )
    exact = sum(stats.multivariate_normal(*own).logpdf(y) for own, y in zip(laws, Y, strict=False))
    likelihood = problem.log_likelihood(point, problem.observed)[0, 0]
    assert likelihood == pytest.approx(exact)
    prior = stats.halfnorm.logpdf(0.7) + np.log(0.7) + stats.norm.logpdf(starts, 0, 100).sum()
    assert problem.log_density(point)[0, 0] - likelihood == pytest.approx(prior)

    drawn = problem.simulate(point, new_seeds(np.random.default_rng(0), 300))[:, -STEPS:]
    mean, covariance = laws[-1]
    white = np.linalg.solve(np.linalg.cholesky(covariance), (drawn - mean).T)
    assert stats.kstest(white.ravel(), "norm").pvalue > 1e-4


@pytest.mark.parametrize(
    "start", [lambda _: pm.Normal.dist(0, 2), lambda step: pm.Normal.dist(0, 50 * step)]
)
def test_a_start_that_is_meant_stays_latent(interpreted, start):
    assert analysis_of(
        pc.CompiledModel(series("walk", start), latent="auto")
    ).program.free_names == ["step"]


def test_a_truth_may_leave_the_start_out(interpreted):
    analysis = analysis_of(
        pc.CompiledModel(series("walk", lambda _: pm.Normal.dist(5, 100)), latent="auto")
    )
    assert analysis.read_point({"step": 1}, "truth").tolist() == [0, 5]
    assert analysis.read_point({"step": 1, "level_start": 2}, "truth").tolist() == [0, 2]


def test_a_tested_point_without_the_start_keeps_it_latent(interpreted):
    model, options = series("walk", lambda _: pm.Normal.dist(500, 1000)), {**QUIET, "draws": 20}
    assert pc.pvalue(model, None, {"step": 0.7}, latent="auto", **options).asymptotic > 0.05
    with pytest.raises(pc.CalibrationError, match="lacks 'level_start'"):
        pc.pvalue(pc.CompiledModel(model, latent="auto"), None, {"step": 0.7}, **options)


@pytest.mark.slow
def test_the_posterior_of_the_start_is_that_of_the_first_value():
    model = series("walk", vague)
    idata = pm.sample(model=model, chains=2, cores=1, target_accept=0.95, **QUIET)
    table = pc.intervals(model, idata, var_names=["level_start", "step"], **QUICK)
    ends = np.quantile(idata.posterior["level"].values[..., 0], [0.025, 0.975])
    np.testing.assert_allclose(table.iloc[0][["posterior_lower", "posterior_upper"]], ends)
    assert "level_start" in str(table).split("Calibrated")[1]
