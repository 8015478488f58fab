"""Noise and variates against SciPy's distributions."""

import numpy as np
import pytest
from scipy import stats

from pymc_calibrate.core.problem import new_seeds
from pymc_calibrate.core.simulation import variates
from pymc_calibrate.core.simulation.noise import draw_noise

NOISE = draw_noise(new_seeds(np.random.default_rng(0), 20_000), 3, 2)
UNIFORMS = NOISE[:, 3]


def test_noise_is_independent_normal_then_uniform():
    for column, family in enumerate(["norm"] * 3 + ["uniform"] * 2):
        assert stats.kstest(NOISE[:, column], family).pvalue > 1e-4
    assert np.abs(np.corrcoef(NOISE.T) - np.eye(5)).max() < 4.5 / np.sqrt(len(NOISE))


@pytest.mark.parametrize("low", [0, 1, 3])
@pytest.mark.parametrize(
    ("function", "parameters", "family"),
    [
        *[(variates.poisson, (mean,), stats.poisson) for mean in (0.05, 1.0, 17.3, 4e4)],
        *[(variates.binomial, pair, stats.binom) for pair in ((4, 0.5), (30, 0.97), (1e5, 0.2))],
        *[
            (variates.negative_binomial, pair, stats.nbinom)
            for pair in ((0.2, 0.05), (1, 0.5), (60, 0.1))
        ],
    ],
)
def test_counts_are_exact_quantiles(function, parameters, family, low):
    uniforms, exact = UNIFORMS[:300], family(*parameters)
    drawn = [function(uniform, *map(float, parameters), float(low)) for uniform in uniforms]
    np.testing.assert_array_equal(drawn, exact.isf((1 - uniforms) * exact.sf(low - 1)))


@pytest.mark.parametrize("mean", [1e6, 3.7e6])
def test_a_large_mean_gives_the_quantiles_of_its_summed_masses(mean):
    counts = np.arange(round(mean - 9 * mean**0.5), round(mean + 9 * mean**0.5))
    masses = np.exp(np.cumsum(np.log(mean / counts)))
    uniforms = [1e-12, 1e-6, 0.5, 1 - 1e-6, *UNIFORMS]
    exact = counts[np.searchsorted(np.cumsum(masses) / masses.sum(), uniforms)]
    np.testing.assert_array_equal([variates.poisson(u, mean, 0.0) for u in uniforms], exact)


@pytest.mark.parametrize("shape", [0.05, 0.9, 1.0, 2.5, 300.0])
def test_gamma_draws_are_right_and_move_smoothly(shape):
    drawn, nearby = (
        np.array([variates.gamma(uniform, at) for uniform in UNIFORMS])
        for at in (shape, 1.001 * shape)
    )
    assert stats.kstest(drawn, stats.gamma(shape).cdf).pvalue > 1e-4
    assert np.mean(np.abs(nearby - drawn) < 0.05 * np.sqrt(shape)) > 0.995


def test_invalid_parameters_give_nan():
    assert np.isnan(variates.gamma(0.5, -1.0))
    assert np.isnan(variates.poisson(0.5, np.nan, 0.0))
    assert np.isnan(variates.binomial(0.5, 3.0, 1.5, 0.0))
    assert np.isnan(variates.negative_binomial(0.5, 3.0, 0.0, 0.0))
