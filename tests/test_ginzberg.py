"""The paper's example against reference values from an independent prototype.

Each reference is the best supremum that the prototype found, from 50,000 draws.
"""

import subprocess
import sys

import ginzberg
import numpy as np
import pytest
from support import QUIET, ginzberg_model, group

import pymc_calibrate as pc

SEEDS = [0, *(pytest.param(seed, marks=pytest.mark.slow) for seed in range(1, 5))]
THRESHOLDS = [9.342, 15.987, 18.307, 23.209]
AT_ZERO = {label: [0.0] for label in ginzberg.TRENDS}


def calibrated(statistic, seed, **options):
    result = pc.calibrate(
        ginzberg_model(), None, statistic, **{**QUIET, "random_seed": seed}, **options
    )
    return group(result, statistic)


@pytest.mark.parametrize("seed", SEEDS)
def test_pdr(seed):
    found = calibrated("pdr", seed)
    beta, gamma = (
        [1.0003, 0.2876, 0.0024, 0.0266, 0.0752],
        [-0.9973, 0.1869, -0.1707, 0.1574, 0.0731],
    )
    np.testing.assert_allclose(found["map"], beta + gamma, atol=1e-4)
    levels = np.interp(THRESHOLDS, found.threshold, found.calibrated)
    np.testing.assert_allclose(levels, [0.667, 0.243, 0.157, 0.056], atol=0.015)


@pytest.mark.parametrize("seed", SEEDS)
def test_unbounded_wald(seed):
    found = calibrated("wald", seed, grid=THRESHOLDS, search="unbounded")
    np.testing.assert_allclose(found.calibrated, [0.807, 0.564, 0.502, 0.406], atol=0.015)


@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.parametrize(
    ("search", "reference"),
    [
        ("plugin", [0.002, 0.967, 0.675, 0.137, 0.081, 0.209, 0.152, 0.496]),
        ("bounded", [0.017, 0.973, 0.690, 0.160, 0.100, 0.274, 0.172, 0.511]),
    ],
)
def test_trends(search, reference, seed):
    found = calibrated("marginal_wald", seed, grid=AT_ZERO, search=search)
    np.testing.assert_allclose(found.calibrated[:, 0], reference, atol=0.015)
    chi_square = [0.000, 0.960, 0.585, 0.057, 0.017, 0.031, 0.046, 0.365]
    np.testing.assert_allclose(found.asymptotic[:, 0], chi_square, atol=1e-3)


def test_bounded_wald_gives_a_finite_region():
    table = pc.summary(pc.calibrate(ginzberg_model(), None, "wald", **QUIET), ci_prob=0.95)
    assert np.isfinite(table[["lower", "upper"]]).all(axis=None)
    assert (table["upper"] > table["asymptotic_upper"]).all()


@pytest.mark.parametrize("statistic", ["pdr", "wald"])
def test_hardly_any_refit_fails_at_the_map(statistic):
    found = calibrated(statistic, 0, grid=[18.307], search="plugin", draws=40_000)
    assert found.failed.item() < 0.001


def test_the_unbounded_marginal_search_runs_away():
    with pytest.warns(pc.CalibrationWarning) as caught:
        calibrated("marginal_wald", 0, grid={"gamma[1]": [0.0]}, search="unbounded")
    assert "'gamma[1]' ran away" in str(caught[0].message)


@pytest.mark.slow
def test_the_example_script():
    printed = subprocess.run(
        [sys.executable, ginzberg.__file__], capture_output=True, text=True, check=True
    ).stdout
    vouched = int(printed.split("can vouch for ")[1].split("%")[0])
    assert 87 <= vouched <= 92
    assert all(word in printed for word in ["chi-square", "calibrated", *ginzberg.TRENDS])
