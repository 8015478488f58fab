"""The paper's example against reference values from an independent prototype.

Each reference is the best supremum that the prototype found, from 50,000 draws.
"""

import subprocess
import sys

import ginzberg
import numpy as np
import pytest
from scipy import stats
from support import QUIET, analysis_of, ginzberg_model, group, slow, tolerance

import pymc_calibrate as pc
from pymc_calibrate.core.fitting.fit import climb
from pymc_calibrate.core.problem import Focus, new_seeds
from pymc_calibrate.core.statistics import MarginalWald, Wald

SEEDS = [0, *map(slow, range(1, 5))]
THRESHOLDS = [9.342, 15.987, 18.307, 23.209]
AT_ZERO = {label: [0.0] for label in ginzberg.TRENDS}
# Points on three slices that lie higher than the prototype's suprema, with their values.
PEAKS = {
    "beta[3]": (0.709, [0.958, 0.278, -0.042, 0, 0.122, -0.713, 0.413, 0.226, 0.252, -0.305]),
    "beta[4]": (0.176, [0.949, 0.259, -0.053, -0.121, 0, -0.758, 0.311, 0.098, 0.464, -0.264]),
    "gamma[2]": (0.285, [0.963, 0.336, 0.02, 0.058, 0.189, -0.744, 0.31, 0, 0.307, -0.456]),
}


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
    highest = list(reference)
    for label, (value, _) in PEAKS.items() if search == "bounded" else []:
        highest[ginzberg.TRENDS.index(label)] = value
    assert (found.calibrated[:, 0] > np.subtract(reference, 0.015)).all()
    assert (found.calibrated[:, 0] < np.add(highest, 0.015)).all()
    chi_square = [0.000, 0.960, 0.585, 0.057, 0.017, 0.031, 0.046, 0.365]
    np.testing.assert_allclose(found.asymptotic[:, 0], chi_square, atol=1e-3)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The 95% interval of .* as wide as the chi-square")
@pytest.mark.filterwarnings(r"ignore:Up to 0\.\d+% of the refits")
@pytest.mark.parametrize("label", PEAKS)
@pytest.mark.parametrize("whole_contour", [False, True])
def test_the_hard_slices_peaks_are_reached_on_average(label, whole_contour):
    options = {"var_names": label} if whole_contour else {"grid": {label: [0.0]}}
    seeds = range(20 if label == "beta[4]" else 10)  # Its searches vary the most.
    found = [calibrated("marginal_wald", seed, **options) for seed in seeds]
    levels = [np.interp(0.0, one["value"][0], one.calibrated[0]) for one in found]
    print(f"{label}: mean {np.mean(levels):.3f}, least {min(levels):.3f}")
    assert np.mean(levels) == pytest.approx(PEAKS[label][0], abs=0.015)


def fit_by_hand(design, outcomes, start, steps=60):
    """Return each row's MAP and Hessian, by Fisher scoring with formulas for this model."""
    points, squares = np.tile(start, (len(outcomes), 1)), np.einsum("ni,nj->nij", design, design)
    for step in range(steps + 1):
        precision = np.exp(-2 * points[:, 5:] @ design.T)
        residuals = outcomes - points[:, :5] @ design.T
        pulls = precision * residuals
        score = np.hstack([pulls @ design, (pulls * residuals - 1) @ design])
        score -= 6 * points / (3125 + points**2)
        if step < steps:
            means = np.linalg.solve(np.tensordot(precision, squares, 1), score[:, :5, None])
            scales = score[:, 5:] @ np.linalg.inv(2 * design.T @ design)
            points += 0.7 * np.hstack([means[..., 0], np.clip(scales, -0.2, 0.2)])
    blocks = [np.tensordot(w, squares, 1) for w in (precision, 2 * pulls, 2 * pulls * residuals)]
    return points, np.block([blocks[:2], blocks[1:]]) + 6 / 3125 * np.eye(10)


def test_marginal_wald_at_modes_where_one_variance_nearly_vanishes():
    """Near the worst case for gamma[1], a few Hessians have a condition number of 1e7 to 1e12."""
    fit = analysis_of(ginzberg_model(), None).fit([MarginalWald])
    point = np.array([0.99, 0.28, 0, 0.05, 0.07, -0.79, 0, 0.01, -0.37, 0.35])
    outcomes = fit.problem.simulate(point, new_seeds(np.random.default_rng(0), 10_000))
    joint, marginal = Wald(fit), MarginalWald(fit, (Focus(6),))
    distances = joint.replicated(point, outcomes, joint.preconditioner(point))
    outcomes = outcomes[(distances > 1e6) & (distances < 1e10)]
    frame = marginal.preconditioner(point)
    marginal.tolerance = 1e-12  # Both sides must stop at the same point of a long, flat valley.
    assert len(outcomes) > 5
    for outcome, found in zip(outcomes, marginal.replicated(point, outcomes, frame), strict=True):
        [start] = climb(fit.problem.density, outcome, fit.problem.context, frame).modes
        [mode], [hessian] = fit_by_hand(ginzberg.load()[0], outcome[None], start, steps=0)
        assert found == pytest.approx(mode[6] ** 2 / np.linalg.inv(hessian)[6, 6], rel=0.02)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("label", "reference", "draws"),
    [("beta[3]", 0.690, 40_000), ("beta[4]", 0.160, 40_000), ("gamma[2]", 0.274, 100_000)],
)
def test_the_p_value_at_each_peak_is_that_of_a_fit_by_hand(label, reference, draws):
    (design, y), (value, point) = ginzberg.load(), PEAKS[label]
    point, index = np.array(point), point.index(0)

    def wald(outcomes):
        modes, hessians = fit_by_hand(design, outcomes, point)
        return modes[:, index] ** 2 / np.linalg.inv(hessians)[:, index, index]

    def log_density(at):
        likelihood = stats.norm.logpdf(y, design @ at[:5], np.exp(design @ at[5:]))
        return likelihood.sum() + stats.t.logpdf(at, 5, scale=25).sum()

    [mode], _ = fit_by_hand(design, y[None], point)
    assert 2 * (log_density(mode) - log_density(point)) < 38.5  # The reference's own bound.
    noise = np.random.default_rng(0).normal(size=(draws, y.size))
    simulated = wald(design @ point[:5] + np.exp(design @ point[5:]) * noise)
    found = np.mean(simulated >= wald(y[None])) + 0.005
    assert found == pytest.approx(value, abs=tolerance(value, draws))
    assert found > reference + tolerance(value, draws)
    at = {"beta": point[:5], "gamma": point[5:]}
    options = {"var_names": label, "draws": draws, **QUIET}
    ours = pc.pvalue(ginzberg_model(), None, at, "marginal_wald", **options).value + 0.005
    assert ours == pytest.approx(found, abs=tolerance(value, draws / 2))


def test_bounded_wald_gives_a_finite_region():
    with pytest.warns(pc.CalibrationWarning, match="too few data.*statistic='pdr' suffers less"):
        table = pc.summary(pc.calibrate(ginzberg_model(), None, "wald", **QUIET), ci_prob=0.95)
    assert np.isfinite(table[["lower", "upper"]]).all(axis=None)
    assert (table["upper"] > table["asymptotic_upper"]).all()


@pytest.mark.parametrize("statistic", ["pdr", "wald"])
def test_hardly_any_refit_fails_at_the_map(statistic):
    found = calibrated(statistic, 0, grid=[18.307], search="plugin", draws=40_000)
    assert found.failed.item() < 0.001


@pytest.mark.slow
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
