"""Values beyond a pole, a turning point or a valley between modes, against exact answers."""

import warnings
from functools import cache

import arviz as az
import numpy as np
import pymc as pm
import pytest
from scipy import stats
from scipy.optimize import brentq
from support import QUICK, QUIET, fit_of, group, model_of, slow, tolerance
from untidy import compiled

import pymc_calibrate as pc
from pymc_calibrate.core.fitting.profile import Profile
from pymc_calibrate.core.geometry.survey import survey
from pymc_calibrate.results.intervals import pieces

DRAWS = 1000
OPTIONS = {**QUIET, "draws": DRAWS}
TIMES = np.sort(np.random.default_rng(1).uniform(0, 20, 14))
WAVE = np.sin(0.7 * TIMES) + np.random.default_rng(1).normal(size=14)


@compiled
def means():
    """Two means with standard errors of 1, and functions of them that `c` shapes."""
    theta, c = pm.Flat("theta", shape=2), pm.Data("c", np.array([1.0, 0, 1, 0, 0, 0, 1]))
    pm.Deterministic("ratio", theta[0] / theta[1])
    u = c[0] * theta[0] + c[1] * theta[1]
    pm.Deterministic("wild", c[2] * u + c[3] / (u - c[4]) + c[5] * pm.math.sin(c[6] * u))
    pm.Normal("y", theta, 1, observed=[4.0, 1.0])


@compiled
def frequency():
    pm.Normal("y", pm.math.sin(pm.Uniform("w", 0.2, 4) * TIMES), 1, observed=WAVE)


def fieller(ratio, y=(4.0, 1.0)):
    """Return the exact p-value of a ratio."""
    return stats.chi2.sf((y[0] - ratio * y[1]) ** 2 / (1 + np.square(ratio)), 1)


def as_quantity():
    theta = model_of(means())["theta"]
    return {"r": theta[0] / theta[1]}


@cache
def ratio_result(statistic):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        result = pc.calibrate(means(), None, statistic, quantities=as_quantity(), **OPTIONS)
    return result, " ".join(str(item.message) for item in caught)


def test_a_survey_finds_the_dips_of_a_known_profile():
    def height(distance):
        return min(distance**2, 1 + (distance - 10) ** 2, 2 + 1e4 / max(distance, 1) ** 2)

    closed, open_ = survey(height, np.geomspace(0.1, 1e3, 120), 5.0).dips
    assert (closed.start, closed.stop) == pytest.approx((8, 12), abs=0.01)
    assert open_.start == pytest.approx(np.sqrt(1e4 / 3), abs=0.1)
    assert (closed.is_open, open_.is_open) == (False, True)


@pytest.mark.parametrize("statistic", ["marginal_fab", slow("marginal_pdr")])
def test_a_ratios_set_is_fiellers_two_rays(statistic):
    result, said = ratio_result(statistic)
    [(start, first), (second, stop)] = pieces(group(result, statistic), 0.05)["r"]
    assert (start, stop) == (-np.inf, np.inf)
    for end in (first, second):
        assert fieller(end) == pytest.approx(0.045, abs=tolerance(0.045, DRAWS))
    with pytest.warns(pc.CalibrationWarning, match=f"-inf to {first:.4g} and {second:.4g} to inf"):
        row = pc.summary(result, ci_prob=0.95).iloc[0]
    assert (row.lower, row.upper) == (-np.inf, np.inf)
    assert "several pieces" in said
    assert "one-sided" not in said
    # At this level the far ray is ruled out, and one interval is left.
    row = pc.summary(result, ci_prob=0.5).iloc[0]
    assert fieller(np.array([row.lower, row.upper])) == pytest.approx(
        0.495, abs=tolerance(0.5, DRAWS)
    )


@pytest.mark.filterwarnings("ignore:The 95% set has several pieces|Up to .* of the refits")
@pytest.mark.parametrize("denominator", [0.05, slow(0.3), slow(-0.001)])
def test_the_pieces_of_a_ratio_whose_estimate_lies_beside_the_pole(denominator):
    y = 4.0, denominator
    result = pc.calibrate(means(), {"y": y}, "marginal_fab", var_names="ratio", **OPTIONS)
    [(_, first), (second, _)] = pieces(group(result, "marginal_fab"), 0.05)["ratio"]
    for end in (first, second):
        assert fieller(end, y) == pytest.approx(0.045, abs=tolerance(0.045, DRAWS))


@pytest.mark.parametrize("statistic", ["marginal_fab", "max_wald"])
def test_an_estimate_on_the_pole_is_refused_with_a_remedy(statistic):
    with pytest.raises(pc.CalibrationError, match="reciprocal of a ratio"):
        pc.calibrate(means(), {"y": [4, 1e-9]}, statistic, var_names="ratio")


def test_the_pieces_are_stored_and_drawn(tmp_path):
    ratio_result("marginal_fab")[0].to_netcdf(tmp_path / "result.nc")
    loaded = az.from_netcdf(tmp_path / "result.nc")
    stored = group(loaded, "marginal_fab").isel(parameter=0)
    exact = np.minimum(fieller(stored.value.values) + 0.005, 1)
    assert (np.abs(stored.calibrated.values - exact) < tolerance(exact, DRAWS)).all()
    axes = pc.plot_contour(loaded, ci_prob=0.95).viz["figure"].item().axes[0]
    drawn = np.vstack([line.get_xydata() for line in axes.lines])
    assert drawn[drawn[:, 0] < -10, 1].max() > 0.2
    assert -200 < axes.get_xlim()[0] < -10


@pytest.mark.slow
@pytest.mark.parametrize("statistic", ["pdr", "wald", "max_wald", "marginal_wald"])
def test_other_statistics_leave_no_ray_out(statistic):
    with pytest.warns(pc.CalibrationWarning):
        row = pc.summary(ratio_result(statistic)[0], ci_prob=0.95).loc["r"]
    assert (row.lower, row.upper) == (-np.inf, np.inf)


@pytest.mark.slow
def test_a_joint_regions_gap_is_that_of_its_disc():
    result = pc.calibrate(means(), quantities=as_quantity(), grid=[4.0], **QUICK)
    found = group(result, "pdr").sel(parameter="r")
    ends = np.sort(np.roots([1 - 4, -8, 16 - 4]))  # (4 - r)² = 4 (1 + r²)
    assert [found.gap_lower.item(), found.gap_upper.item()] == pytest.approx(ends, abs=0.02)


@pytest.mark.parametrize("statistic", ["marginal_fab", slow("marginal_pdr"), slow("max_wald")])
def test_a_range_is_as_possible_as_any_value_in_it(statistic):
    def value(hypothesis, **options):
        return pc.possibility(means(), None, {"ratio": hypothesis}, statistic, **OPTIONS, **options)

    inside = value(-20.0).value
    assert inside > fieller(-20.0) - tolerance(0.25, DRAWS)
    for span in ((None, 0.0), (-25.0, 0.5)):
        assert value(span).value > inside - 2 * tolerance(inside, DRAWS)
    if statistic != "max_wald":
        assert value((None, 0.0), one_sided=True).value > inside - 2 * tolerance(inside, DRAWS)


@pytest.mark.slow
def test_a_number_needed_to_treat_is_as_possible_as_its_risk_difference():
    with pm.Model() as model:
        p = pm.Beta("p", 1, 1, shape=2)
        pm.Binomial("y", 40, p, observed=[10, 16])
    compiled_model, difference = pc.compile_model(model), p[1] - p[0]
    first, second = (
        pc.possibility(
            compiled_model, None, {"q": at}, "marginal_fab", quantities={"q": q}, **OPTIONS
        )
        for q, at in ((1 / difference, -30), (difference, -1 / 30))
    )
    assert first.value == pytest.approx(second.value, abs=4 * np.hypot(first.mcse, second.mcse))


@pytest.mark.slow
@pytest.mark.parametrize("direct", [True, False])
def test_an_ld50_has_two_rays_as_a_parameter_and_as_a_ratio(direct):
    with pm.Model() as model:
        first, slope = pm.Normal("first", 0, 10), pm.Normal("slope", 0, 10)
        dose = first if direct else -first / slope
        logit = slope * np.arange(-2, 3) + (-slope * first if direct else first)
        pm.Binomial("y", 20, logit_p=logit, observed=[5, 6, 7, 8, 9])
    with pytest.warns(pc.CalibrationWarning, match="several pieces"):
        result = pc.calibrate(model, None, "marginal_fab", quantities={"q": 1 * dose}, **OPTIONS)
    [(start, low), (high, stop)] = pieces(group(result, "marginal_fab"), 0.05)["q"]
    assert (start, stop) == (-np.inf, np.inf)
    assert -12 < low < 0 < high < 1  # The likelihood ratio is 3.6 at -10, and 2.2 at infinity.


def random_function(rng):
    """Return the shape of `wild`, data, a value that it takes, and that value's p-value."""
    angle, y = rng.uniform(0, 2 * np.pi), rng.normal(size=2)
    c = np.array([np.cos(angle), np.sin(angle), *rng.normal(size=4), rng.uniform(0.5, 2)])
    c[[2, 3, 5]] *= rng.permutation([1, rng.integers(2), 1])
    estimate = c[:2] @ y

    def function(u):
        return c[2] * u + c[3] / (u - c[4]) + c[5] * np.sin(c[6] * u)

    value = function(estimate + rng.uniform(-2.5, 2.5))
    grid = estimate + np.linspace(-3, 3, 60_001)
    turns = np.flatnonzero(np.diff(function(grid) > value))
    roots = np.array([brentq(lambda u: function(u) - value, *grid[[at, at + 1]]) for at in turns])
    roots = roots[np.abs(function(roots) - value) < 1e-6]  # The others are poles.
    return {"c": c, "y": y}, value, stats.chi2.sf(np.min((roots - estimate) ** 2), 1)


@pytest.mark.filterwarnings("ignore::pymc_calibrate.CalibrationWarning")
@pytest.mark.parametrize("seed", [*range(8), *map(slow, range(8, 200))])
def test_no_value_is_less_possible_than_its_likelihood_ratio_says(seed):
    data, value, exact = random_function(np.random.default_rng(seed))
    statistic = ("marginal_fab", "marginal_pdr")[seed % 2]
    found = pc.possibility(means(), data, {"wild": value}, statistic, **OPTIONS)
    assert found.value > exact - tolerance(exact, DRAWS)


def test_a_value_that_the_scalar_never_takes_is_ruled_out():
    data = {"c": [1, 0, 0, 0, 0, 3, 1], "y": [0.3, 0]}  # Three times a sine
    found = pc.possibility(means(), data, {"wild": (3.5, None)}, "marginal_pdr", **QUICK)
    assert found.value == 0.005


def test_values_at_which_no_fit_is_found_stay_in_the_set(monkeypatch):
    follow = Profile._lowest

    def fails_above(profile, values):
        return None if values[0] > 5.0 else follow(profile, values)

    monkeypatch.setattr(Profile, "_lowest", fails_above)
    with warnings.catch_warnings(action="ignore"):
        result = pc.calibrate(means(), None, "marginal_pdr", var_names="theta[0]", **QUICK)
        assert pc.summary(result, ci_prob=0.95).upper.item() > 4 + 1.96 - 0.2


@pytest.mark.parametrize("statistic", ["marginal_fab", slow("marginal_pdr"), slow("pdr")])
def test_every_likely_frequency_is_in_the_set(statistic):
    grid = np.linspace(0.2, 4, 4001)[1:-1]
    ratios = np.sum((WAVE - np.sin(grid[:, None] * TIMES)) ** 2, axis=1)
    with pytest.warns(pc.CalibrationWarning) as caught:
        found = group(pc.calibrate(frequency(), None, statistic, **QUICK), statistic)
    assert "several modes" in str(caught[0].message)
    assert found["map"].item() == pytest.approx(grid[ratios.argmin()], abs=0.02)
    parts = np.array(pieces(found, 0.01)["w"])
    likely = grid[ratios - ratios.min() < 5.0, None]
    assert np.ptp(likely) > 1.5
    assert ((parts[:, 0] < likely) & (likely < parts[:, 1])).any(axis=1).all()
    assert np.diff(parts).sum() < 2.5


def test_an_angles_mode_is_counted_once(interpreted):
    with pm.Model() as model:
        pm.VonMises("y", pm.VonMises("mu", 0, 0.5), 4, observed=[0.6, 1.1, 1.4])
    assert fit_of(pc.CompiledModel(model)).others == ()
