"""The zeros of a zero-inflated outcome are integrated over their own effects by quadrature."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from gallery import ROWS
from scipy import integrate, optimize, special, stats
from support import QUICK, analysis_of

import pymc_calibrate as pc

X, ORDER = np.linspace(-1, 1, 6), np.array([3, 0, 5, 1, 2, 4])
EFFECTS = {
    "non-centred": lambda base, sigma: base + sigma * pm.Normal("z", shape=6),
    "centred": lambda base, sigma: pm.Normal("z", base, sigma, shape=6),
    "indexed": lambda base, sigma: pm.Normal("z", base, sigma, shape=6)[ORDER],
    "shared": lambda base, sigma: pm.Normal("z", base, sigma, shape=6)[ORDER // 2],
    "summed": lambda base, sigma: pm.Normal("z", base, sigma, shape=6).cumsum(),
}


def inflated(form, counts):
    with pm.Model() as model:
        share, base, sigma = pm.Beta("share", 1, 1), pm.Normal("base"), pm.HalfNormal("sigma")
        pm.ZeroInflatedPoisson("y", share, pt.exp(EFFECTS[form](base, sigma) + X), observed=counts)
    return model


def exact(counts, share, base, sigma):
    def row(count, x):
        def joint(u):
            return stats.poisson.pmf(count, np.exp(u + x)) * stats.norm.pdf(u, base, sigma)

        peak = np.log(count + 0.5) - x
        return (1 - share) * (count == 0) + share * integrate.quad(
            joint, -30, 30, points=[peak, base]
        )[0]

    return np.log([row(*pair) for pair in zip(counts, X, strict=True)]).sum()


@pytest.mark.parametrize("form", ["non-centred", "centred", "indexed"])
def test_the_integral_is_exact_at_zeros_and_close_at_large_counts(interpreted, form):
    counts = np.array([0, 40, 0, 0, 300, 0])
    analysis = analysis_of(pc.CompiledModel(inflated(form, counts), latent="auto"))
    problem = analysis.problem([])
    for share, base, sigma in [(0.9, 1.0, 2.5), (0.5, 3.0, 1.0)]:
        point = analysis.read_point({"share": share, "base": base, "sigma": sigma}, "point")
        zeros, mixed = problem.log_likelihood(point, np.array([0 * counts, counts], float))[:, 0]
        assert zeros == pytest.approx(exact(0 * counts, share, base, sigma), abs=1e-3)
        # Laplace errs by about 1 / (12 y) at a count of y.
        assert mixed == pytest.approx(exact(counts, share, base, sigma), abs=0.01)


@pytest.mark.parametrize("form", ["shared", "summed"])
def test_effects_that_reach_several_rows_are_left_to_laplace(interpreted, form):
    assert not analysis_of(
        pc.CompiledModel(inflated(form, np.arange(6)), latent=["z"])
    ).program.is_altered


def test_a_spike_elsewhere_is_left_to_laplace(interpreted):
    with pm.Model() as model:
        counts = pm.Poisson.dist(pt.exp(pm.Normal("z", pm.Normal("base"), shape=6)))
        pm.Mixture("y", [0.3, 0.7], [pm.DiracDelta.dist(1), counts], observed=np.arange(6))
    assert not analysis_of(pc.CompiledModel(model, latent=["z"])).program.is_altered


@pytest.mark.slow
def test_a_share_of_animals_is_near_that_of_the_exact_likelihood():
    model = ROWS["recapture"].model()
    seen = np.bincount(model.rvs_to_values[model["captures"]].eval(), minlength=6)
    nodes, weights = special.roots_hermitenorm(80)

    def loss(point):
        chances = special.expit(point[1] + np.exp(point[2]) * nodes)
        cells = stats.binom.pmf(np.arange(6)[:, None], 5, chances) @ weights / weights.sum()
        return -seen @ np.log(point[0] * cells + (1 - point[0]) * np.eye(6)[0])

    best = optimize.minimize(loss, [0.3, 0, 0], method="Nelder-Mead").x[0]
    row = pc.intervals(model, var_names="present", **QUICK).iloc[0]
    assert row.lower < best < row.upper
    assert abs(row.estimate - best) < 0.05 * (row.upper - row.lower) < 0.01
