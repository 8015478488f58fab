"""The steps of the validity argument that are too small for a comparison of p-values to show."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import stats
from support import QUIET, fit_of, group, shrinkage, tolerance

import pymc_calibrate as pc
from pymc_calibrate.core.calibration.calibrator import Calibrator
from pymc_calibrate.core.calibration.contour import Contour
from pymc_calibrate.core.calibration.table import tabulate
from pymc_calibrate.core.geometry.paths import Path
from pymc_calibrate.core.geometry.space import Plan
from pymc_calibrate.core.jobs.base import stream
from pymc_calibrate.core.levels import Anchor, Tally
from pymc_calibrate.core.statistics import PDR
from pymc_calibrate.core.statistics.null import NullSampler
from pymc_calibrate.results.container import get_group

FLAT = {"y": [0.5, -1.0], "tau": 1e3}  # Every statistic is then a chi-square pivot.
BOUNDED = {"outside_prob": 0.04, "draws": 20_000, **QUIET}


def test_a_contour_and_a_test_add_outside_prob():
    exact = stats.chi2.sf(4.0, 1)
    result = pc.calibrate(shrinkage(2), FLAT, "marginal_pdr", grid={"theta[0]": [2.5]}, **BOUNDED)
    test = pc.possibility(shrinkage(2), FLAT, {"theta[0]": 2.5}, "marginal_pdr", **BOUNDED)
    found = [group(result, "marginal_pdr").calibrated.item(), test.value]
    np.testing.assert_allclose(found, exact + 0.04, atol=tolerance(exact, 20_000))


def test_a_coverage_study_adds_outside_prob():
    options = {"var_names": "theta[0]", "truth": {"theta": [0.0, 0.0]}, "replications": 5}
    study = pc.check_coverage(shrinkage(2), FLAT, "marginal_pdr", **options, **BOUNDED)
    calibrated, exact, _ = get_group(study, "coverage").possibility.values[:, 0].T
    assert (np.abs(calibrated - np.minimum(exact + 0.04, 1)) < tolerance(exact, 20_000)).all()


@pytest.mark.parametrize("draws", [500, 10_000])
def test_the_reported_draws_are_distinct_and_no_search_has_seen_them(draws):
    fit, calls = fit_of(shrinkage(10)), []

    def simulator(points, seeds, context):
        calls.append(seeds)
        return fit.problem.simulator(points, seeds, context)

    watched = replace(fit, problem=replace(fit.problem, simulator=simulator))
    Calibrator(NullSampler(PDR(watched)), Plan(draws, pc.SPRSA()), stream(0, "pdr")).at(20.0)
    searched, reported = np.split(np.concatenate(calls), [-draws])
    assert searched.size > 100
    assert np.setdiff1d(reported, searched).size == draws


def test_a_failed_refit_is_an_exceedance_between_anchors_too():
    class Failing(PDR):
        def refits(self, points, datasets, preconditioner):
            found = super().refits(points, datasets, preconditioner)
            found.values[datasets[:, 0] > datasets[:, 1]] = np.nan
            return found

    statistic = Failing(fit_of(shrinkage(2)))
    plan = Plan(500, pc.SPRSA(), "plugin")
    calibrator = Calibrator(NullSampler(statistic), plan, np.random.default_rng(0))
    contour = Contour({root: calibrator.at(root**2) for root in (8.0, 10.0)})
    tally = contour.tally(statistic, 9.0, 81.0)
    assert tally.exceedances == tally.failures == contour.anchors[8.0].tally.failures > 100


def test_a_contour_that_rises_again_is_covered_from_above():
    counts = {1.0: 49, 2.0: 9, 3.0: 19, 4.0: 0}
    contour = Contour({at: Anchor(at**2, Tally(count, 0, 99)) for at, count in counts.items()})
    table = tabulate(contour, PDR(fit_of(shrinkage(2))), Path(), Plan(99, pc.SPRSA()), None, True)
    np.testing.assert_allclose(table.columns["calibrated"], [0.5, 0.2, 0.2, 0.01])
