"""Every supported form of model against its independent account in `forms.py`."""

import warnings

import numpy as np
import pymc as pm
import pytest
from forms import FORMS
from scipy import optimize, stats
from support import analysis_of, is_compiled, slow

import pymc_calibrate as pc
from pymc_calibrate.core.problem import new_seeds
from pymc_calibrate.core.statistics import PDR

DRAWS = 500
REDRAWN = {"truncated_by_rejection", "von_mises"}  # Their samplers use a varying count of uniforms.
LARGE = {"garch", "gaussian_process", "truncated_normal", "cholesky_covariance", "wishart"}


def independent_map(reference):
    sizes = np.cumsum([np.size(value) for value in reference.truth.values()])
    start = np.hstack(list(reference.truth.values())).astype(float)
    scale = np.where(start == 0, 1, np.abs(start))

    def loss(scaled):
        parts = np.split(scaled * scale, sizes[:-1])
        value = -reference.log_density([part[0] if part.size == 1 else part for part in parts])
        return value if np.isfinite(value) else 1e10

    options = {"xatol": 1e-6, "fatol": 1e-10, "maxfev": 5000}
    with np.errstate(all="ignore"):
        return (
            scale * optimize.minimize(loss, start / scale, method="Nelder-Mead", options=options).x
        )


def check(name):
    with pm.Model() as model, warnings.catch_warnings():
        warnings.simplefilter("ignore")
        reference = FORMS[name]()
    analysis = analysis_of(pc.CompiledModel(model, jacobian=False), None)
    with warnings.catch_warnings():
        if name == "von_mises":  # Its intercept is known up to whole turns.
            warnings.filterwarnings("ignore", "The posterior has several modes")
        fit = analysis.fit([PDR])
    program, problem = analysis.program, fit.problem

    own = [
        program.reported(key).values(fit.point[None], problem.context)[0] for key in reference.truth
    ]
    np.testing.assert_allclose(np.hstack(own), independent_map(reference), rtol=2e-4, atol=1e-5)

    point, rng = analysis.read_point(reference.truth, "truth"), np.random.default_rng(0)
    seeds = new_seeds(rng, DRAWS)
    ours = problem.simulate(point, seeds)
    law = reference.law(*(np.asarray(value) for value in reference.truth.values()))
    theirs = np.array([np.ravel(law.rvs(random_state=rng)) for _ in range(DRAWS)])
    assert ours.shape == theirs.shape
    # Single entries, and sums that show scale and dependence. Fixed seeds make this one verdict,
    # which a correct simulator would fail once in 20,000 times.
    for summarise in (
        lambda y: y[:, 0],
        lambda y: y[:, -1],
        lambda y: y.sum(axis=1),
        lambda y: np.sum(np.diff(y) ** 2, axis=1),
        lambda y: np.sum(y * np.roll(y, y.shape[1] // 2, axis=1), axis=1),
    ):
        assert stats.ks_2samp(summarise(ours), summarise(theirs), method="asymp").pvalue > 1e-5

    if name not in REDRAWN:
        nearby = problem.simulate(point + 0.02 * fit.frame.basis.sum(axis=0), seeds[:100])
        assert np.mean((nearby - ours[:100]) ** 2) < 0.1 * ours.var(axis=0).mean()
    return fit


@pytest.mark.parametrize("name", [slow(name) if name in LARGE else name for name in FORMS])
def test_the_map_and_the_simulated_data_are_right(name, interpreted):
    assert not check(name).problem.density.compiled


@pytest.mark.slow
@pytest.mark.parametrize("name", FORMS)
def test_the_same_in_compiled_code(name):
    problem = check(name).problem
    assert problem.density.compiled == (name != "python_op")
    assert is_compiled(problem.simulator) == (name not in ("python_op", "custom_random"))
