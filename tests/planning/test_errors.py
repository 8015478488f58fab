"""`calibrate_rule`, against enumeration and dense grids."""

from itertools import product

import numpy as np
import pymc as pm
import pytest
from designs import (
    BETTER,
    EVEN,
    HISTORICAL,
    chances,
    exact_rate,
    normal_trial,
    trial,
)
from scipy import stats
from support import QUIET

import pymc_calibrate as pc
from pymc_calibrate.core.planning.probability import PosteriorScore
from pymc_calibrate.core.search.ranges import Ranges

pytestmark = pytest.mark.filterwarnings("error::pymc_calibrate.CalibrationWarning")

FEW = {**QUIET, "replications": 4000, "draws": 1000}


@pytest.mark.parametrize(
    ("design", "ends", "reference"),
    [(HISTORICAL, (0.1, 0.4), 0.1335), (EVEN, (0.05, 0.95), 0.0283)],
)
def test_the_worst_case_and_the_threshold_are_the_enumerated_ones(design, ends, reference):
    found = pc.calibrate_rule(trial(*design), BETTER, {"control": ends}, **QUIET)

    def worst(prob):
        return max(exact_rate(design, rate, rate, prob) for rate in np.linspace(*ends, 91))

    assert worst(0.975) == pytest.approx(reference, abs=5e-5)
    assert abs(found.worst_error - reference) < 3 * found.mcse
    assert exact_rate(design, **found.worst_case) > reference - 3 * found.mcse
    error, prob = 3 * found.calibrated_mcse, found.rule.prob
    assert abs(found.calibrated_error - worst(prob)) < error
    # It holds the error, and a threshold that lets one more outcome through would not.
    lower = chances(*design)[chances(*design) < prob].max() - 1e-9
    assert worst(prob) - error < 0.025 < worst(lower) + error
    assert found.ranges["control"] == ends
    np.testing.assert_allclose(found.ranges["treated"], [0.005, 0.995], atol=0.003)
    assert "(from its prior)" in " ".join(str(found).split())


def normal_error(placebo, prob):
    """Return the chance of success with no effect."""
    posterior, spread = 88 * np.sqrt(1 / 30 + 1 / 20), 88 * np.sqrt(10 / 30**2 + 1 / 20)
    return stats.norm.sf(stats.norm.ppf(prob) * posterior, (-49 - placebo) * 2 / 3, spread)


@pytest.mark.parametrize("placebo", [(-90, 0), -90])
def test_a_normal_design(placebo):
    rule, within = pc.PosteriorRule({"delta": (0, None)}), {"treated": (-200, 200)}
    found = pc.calibrate_rule(normal_trial(), rule, within | {"placebo": placebo}, **QUIET)
    assert abs(found.worst_error - normal_error(-90, 0.975)) < 3 * found.mcse
    assert abs(normal_error(-90, found.rule.prob) - 0.025) < 3.5 * found.calibrated_mcse


def test_ranges_short_of_the_edge_are_searched_and_warned_of():
    within = {"control": (0.3, 0.6), "gain": (-0.5, -0.1)}
    with pytest.warns(pc.CalibrationWarning, match="reach the edge"):
        found = pc.calibrate_rule(trial(*HISTORICAL), BETTER, within, **FEW)
    assert abs(found.worst_error - exact_rate(HISTORICAL, 0.6, 0.5)) < 3 * found.mcse


def test_failures_are_sought_and_count_as_false_successes():
    with pm.Model() as model:
        pm.Binomial("y", 10, logit_p=pm.Flat("odds"), observed=5)
    with pytest.warns(pc.CalibrationWarning, match="count as false successes"):
        found = pc.calibrate_rule(
            model, pc.PosteriorRule({"odds": (0, None)}), {"odds": (-2, 1)}, **FEW
        )
    assert abs(found.worst_error - (1 + np.exp(-2)) ** -10) < 3 * found.mcse
    assert found.rule is None
    assert "No threshold" in str(found)


def test_a_checkpoint_resumes(tmp_path, monkeypatch):
    arguments = trial(*HISTORICAL), BETTER, {"control": (0.1, 0.4), "treated": (0, 1)}
    first = pc.calibrate_rule(*arguments, checkpoint=tmp_path / "a", **FEW)
    monkeypatch.setattr(PosteriorScore, "scores", None)
    assert pc.calibrate_rule(*arguments, checkpoint=tmp_path / "a", **FEW) == first


@pytest.mark.parametrize(
    ("within", "options", "message"),
    [
        ({"control": (-0.1, 0.4)}, {}, "'control' lies strictly between 0 and 1"),
        ({"control": (2, 3)}, {}, "'control' outside its support"),
        ({"control": (0.1, 0.2), "treated": (0.3, 0.5)}, {}, "no success is false"),
        ({"control": (0.4, 0.1)}, {}, "in that order"),
        ({"contrl": 0.2}, {}, "not the label"),
        ([0.1, 0.4], {}, "within must be"),
        ({}, {"alpha": 1e-4}, "at least 200,000 replications"),
        ({}, {"alpha": 5}, "alpha must lie"),
    ],
)
def test_bad_input(within, options, message):
    with pytest.raises(pc.CalibrationError, match=message):
        pc.calibrate_rule(trial(*HISTORICAL), BETTER, within, **options, **FEW)


def test_an_improper_prior_needs_a_range_and_a_test_no_calibration():
    with pytest.raises(pc.CalibrationError, match="'treated' is improper"):
        pc.calibrate_rule(normal_trial(), pc.PosteriorRule({"delta": (0, None)}), {})
    with pytest.raises(pc.CalibrationError, match="one PosteriorRule"):
        pc.calibrate_rule(normal_trial(), pc.SignificanceRule({"delta": 0}), {})


@pytest.mark.parametrize("seed", range(20))
def test_a_point_is_placed_at_the_nearest_one_within_linear_ranges(seed):
    rng = np.random.default_rng(seed)
    matrix, inside = rng.normal(size=(5, 3)), rng.normal(size=3)
    low, high = matrix @ inside + [[-1], [1]] * rng.exponential(size=(2, 5)) * [0, 1, 1, 1, np.inf]
    ranges = Ranges(lambda point: (matrix @ point, matrix), low, high, 30.0, 3)
    placed = ranges.place(start := rng.normal(0, 3, 3))
    assert ranges.dimension == 2
    assert (np.abs(np.clip(matrix @ placed, low, high) - matrix @ placed) < 1e-6).all()
    # The set is convex, so none of it lies toward the start.
    assert (start - placed) @ (inside - placed) < 1e-6


@pytest.mark.slow
def test_a_calibrated_rule_holds_on_a_grid_of_three_nuisance_parameters():
    """The prior ties the effect to nothing, but its bias depends on all three."""
    treated = np.repeat([0.0, 1.0], 8)
    x = np.tile(np.linspace(-1, 1, 8), 2) + 0.5 * treated
    with pm.Model() as model:
        mean = (
            pm.Normal("base", 0, 0.5) + pm.Normal("slope", 0, 0.5) * x + pm.Normal("gap") * treated
        )
        pm.Normal("y", mean, pm.HalfNormal("sigma", 1), observed=np.zeros(16))
    compiled, within = (
        pc.compile_model(model),
        {"base": (-1, 1), "slope": (-1, 1), "sigma": (0.5, 3)},
    )
    found = pc.calibrate_rule(compiled, pc.PosteriorRule({"gap": (0, None)}), within, **QUIET)
    grid = {"gap": 0} | {name: np.linspace(*ends, 5) for name, ends in within.items()}
    table = pc.power(compiled, found.rule, grid, progressbar=False, random_seed=2)
    assert len(table) == len(list(product(range(5), repeat=3)))
    excess = (table["power"] + table["failed"] - 0.025) / np.hypot(
        table["mcse"], found.calibrated_mcse
    )
    assert -3 < excess.max() < 3
    assert found.worst_error > 0.05
