"""Modes on the edge of the parameter space, and data sets with no mode."""

import arviz as az
import numpy as np
import pymc as pm
import pytest
from hierarchies import ERRORS, SCHOOLS
from scipy import optimize, special, stats
from support import (
    QUICK,
    QUIET,
    analysis_of,
    fit_of,
    group,
    interval,
    relative_width,
    slow,
    tolerance,
)
from untidy import DESIGN, signal, tobit

import pymc_calibrate as pc
from pymc_calibrate.core.fitting.fit import Frame
from pymc_calibrate.core.fitting.rescue import MISSED, NO_MODE
from pymc_calibrate.core.problem import new_seeds
from pymc_calibrate.core.statistics import PDR
from pymc_calibrate.core.statistics.null import NullSampler

COUNTS = np.arange(100)


def enumerated_interval(count):
    """Feldman and Cousins's construction, for a background of 2."""
    signals = np.arange(0, 30, 0.002)
    means, best = signals[:, None] + 2, np.maximum(COUNTS, 2)
    ratios = 2 * (special.xlogy(COUNTS, best / means) + means - best)
    beyond = ratios >= ratios[:, [count]] - 1e-9
    return signals[(stats.poisson.pmf(COUNTS, means) * beyond).sum(axis=1) > 0.05][[0, -1]]


@pytest.mark.parametrize(
    "count",
    [n if n in (0, 1, 5) else slow(n) for n in range(16)],
)
def test_a_signal_over_a_background_matches_enumeration(count):
    result = pc.calibrate(signal(), {"count": count}, "marginal_pdr", **QUIET)
    row, exact = pc.summary(result, ci_prob=0.95).iloc[0], enumerated_interval(count)
    np.testing.assert_allclose([row.lower, row.upper], exact, atol=0.03 * np.ptp(exact))
    assert row["map"] == pytest.approx(max(count - 2, 0), abs=1e-5)
    found = group(result, "marginal_pdr").isel(parameter=0)
    assert found.failed.max() == 0
    # A count of 2 has its mode at zero too, but the density is level there and either name fits.
    at = found.isel(point=found.searched.values & (found.calibrated_raw.values < 0.9))
    assert (at.at_edge > stats.poisson.cdf(1, at.value + 2) - tolerance(0.5, 10_000)).all()
    assert (at.at_edge < stats.poisson.cdf(2, at.value + 2) + tolerance(0.5, 10_000)).all()


@pytest.mark.parametrize("count", [0, 10])
def test_a_long_step_onto_the_plateau_is_not_taken_for_the_mode(count):
    statistic = PDR(analysis_of(signal(), {"count": count}).fit([PDR]))
    counts, point = np.arange(3.0, 9.0), np.log([3.0])
    for length in np.geomspace(0.3, 30, 20):
        found = statistic.replicated(point, counts[:, None], Frame(point, np.array([[length]])))
        np.testing.assert_allclose(found, 2 * special.kl_div(counts, 5), atol=1e-6)


def test_a_mode_on_the_edge_is_stored_and_drawn(tmp_path):
    result = pc.calibrate(signal(), {"count": 0}, ["pdr", "marginal_pdr"], **QUICK)
    result.to_netcdf(tmp_path / "edge.nc")
    loaded = az.from_netcdf(tmp_path / "edge.nc")
    assert pc.summary(loaded, "marginal_pdr", ci_prob=0.9).iloc[0][["map", "lower"]].eq(0).all()
    assert pc.plot_contour(loaded, "marginal_pdr").viz["figure"].item().axes


@pytest.mark.parametrize("statistic", ["wald", "marginal_wald"])
def test_wald_is_refused_where_its_standard_error_is_infinite(statistic):
    remedy = statistic.replace("wald", "pdr")
    with pytest.raises(pc.CalibrationError, match=f"'signal' is on the edge.*statistic='{remedy}'"):
        pc.calibrate(signal(), {"count": 1}, statistic, **QUICK)


def test_a_group_scale_whose_estimate_is_zero():
    with pm.Model() as model:
        spread = pm.math.sqrt(pm.HalfFlat("tau") ** 2 + ERRORS**2)
        pm.Normal("y", pm.Flat("mu"), spread, observed=SCHOOLS)
    result = pc.calibrate(model, None, "marginal_pdr", jacobian=False, **QUIET | {"draws": 1000})
    table = pc.summary(result, ci_prob=0.95)

    def deviance(tau):
        weights = 1 / (tau**2 + ERRORS**2)
        return (
            weights @ (SCHOOLS - np.average(SCHOOLS, weights=weights)) ** 2 - np.log(weights).sum()
        )

    end = optimize.brentq(lambda tau: deviance(tau) - deviance(0) - stats.chi2.isf(0.05, 1), 0, 50)
    assert table.loc["tau", "asymptotic_upper"] == pytest.approx(end, rel=0.005)
    assert table.loc["tau", ["map", "lower"]].eq(0).all()
    assert table.loc["mu", "map"] == pytest.approx(np.average(SCHOOLS, weights=ERRORS**-2.0), 1e-3)
    assert group(result, "marginal_pdr").failed.max() < 0.002


def fits_exactly(y):
    """Tell whether a plane meets every uncensored row and stays below the censored ones."""
    seen = y > 0
    limits = DESIGN[~seen], y[~seen], DESIGN[seen], y[seen]
    return seen.any() and optimize.linprog(np.zeros(3), *limits, bounds=(None, None)).success


def test_no_mode_is_declared_only_where_a_linear_program_finds_none():
    fit, point = fit_of(tobit(False)), np.array([-1.5, 0.3, 0.0, 0.0])
    sampler, seeds = NullSampler(PDR(fit)), new_seeds(np.random.default_rng(0), 400)
    datasets = fit.problem.simulate(point, seeds)
    endings, exact = sampler.refit(point, datasets)[1], np.array(list(map(fits_exactly, datasets)))
    assert exact.sum() > 20
    assert exact[endings == NO_MODE].all()
    assert np.mean(endings == MISSED) < 0.01

    statistics, shares = sampler.draw(point, seeds)
    assert shares.no_mode == pytest.approx(np.mean(endings == NO_MODE), abs=0.01)
    assert shares.no_mode > exact.mean() - tolerance(exact.mean(), 400)
    assert np.isnan(statistics).mean() < 0.01


@pytest.mark.slow
@pytest.mark.parametrize("jacobian", [False, True])
def test_heavy_censoring_costs_little_width(jacobian):
    assert 1.0 < relative_width(interval(tobit(jacobian), "b[1]")) < 2.0
