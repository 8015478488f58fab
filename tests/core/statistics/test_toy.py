"""Statistics and a geometry that the package does not know run through all of its pipeline."""

import arviz as az
import numpy as np
import pytest
from scipy import optimize, stats
from support import QUIET, group, shrinkage, tolerance

import pymc_calibrate as pc
from pymc_calibrate.core.fitting.estimators import MLE
from pymc_calibrate.core.fitting.profile import Profile
from pymc_calibrate.core.geometry.base import Domain, Regions
from pymc_calibrate.core.statistics import STATISTICS, MaxWald
from pymc_calibrate.core.statistics.base import JointStatistic, ThresholdStatistic
from pymc_calibrate.results.container import get_group

Y, DRAWS = np.array([0.5, 1.0]), 4_000


class Distance(JointStatistic):
    """Twice the squared distance from the MAP."""

    name, title, abbreviation = "distance", "Distance", "Distance"
    needs_bound = False

    def with_gradient(self, points):
        offsets = np.atleast_2d(points) - self.fit.point
        return 2 * np.sum(offsets**2, axis=1), 4 * offsets

    def refits(self, points, datasets, preconditioner):
        found = super().refits(points, datasets, preconditioner)
        values = 2 * np.sum((found.modes - points) ** 2, axis=1)
        return found._replace(values=np.where(np.isnan(found.values), np.nan, values))

    def profile(self, foci):
        return Profile(self.fit, foci)  # In this model the density ratio has the same level sets.


def exact(threshold):
    """The MAP is half the data, and the worst case lies furthest from the prior's centre."""
    furthest = np.linalg.norm(Y) / 2 + np.sqrt(threshold / 2)
    return stats.ncx2.sf(2 * threshold, 2, furthest**2)


def test_a_new_statistic_needs_no_edit_to_the_package(monkeypatch):
    monkeypatch.setitem(STATISTICS, Distance.name, Distance)
    result = pc.calibrate(shrinkage(2), None, "distance", draws=DRAWS, **QUIET)
    stored = group(result, "distance")
    levels = exact(stored["threshold"].values)
    assert (np.abs(stored["calibrated"] - levels) < tolerance(levels, DRAWS)).all()

    table, slack = pc.summary(result, ci_prob=0.8), tolerance(0.2, DRAWS)
    least, most = (
        optimize.brentq(lambda at, to=to: exact(at) - to, 1, 50)
        for to in (0.2 + slack, 0.2 - slack)
    )
    np.testing.assert_allclose(table["map"], Y / 2)
    assert (2 * (table["upper"] - table["map"]) ** 2).between(least, most).all()
    assert stored.attrs["statistic"] == "distance"


class Poles(Regions):
    """Stands for a sphere by the points at which it meets the chosen scalars' axes."""

    def boundary(self, threshold, space):
        steps = np.sqrt(threshold) * self.statistic.axes
        first, *others = self.fit.point + np.vstack([steps, -steps])
        return Domain(threshold, first, others)

    def nearest(self, hypothesis):
        estimate = self.statistic.axes @ self.fit.point
        return np.sum((np.clip(estimate, hypothesis.low, hypothesis.high) - estimate) ** 2)

    def extents(self, focus, roots):
        return list(self.fit.point[focus.index] + np.outer(roots, [-1, 1]))


class SumOfSquares(ThresholdStatistic):
    """The chosen coordinates' squared distance from the likelihood's estimate."""

    name, title, abbreviation = "squares", "Sum of squares", "SS"
    scope, estimator, geometry_type = "simultaneous", MLE, Poles

    @property
    def axes(self):
        return np.eye(self.fit.point.size)[[focus.index for focus in self.foci]]

    def with_gradient(self, points):
        offsets = (np.atleast_2d(points) - self.fit.point) @ self.axes.T
        return np.sum(offsets**2, axis=1), 2 * offsets @ self.axes

    def observed(self, points):
        return self.with_gradient(points)[0]

    def refits(self, points, datasets, preconditioner):
        found = super().refits(points, datasets, preconditioner)
        values = np.sum(((found.modes - points) @ self.axes.T) ** 2, axis=1)
        return found._replace(values=np.where(np.isnan(found.values), np.nan, values))


class LargestOfLikelihood(MaxWald):
    """A statistic of the package, with the other estimator."""

    name, estimator = "largest", MLE


# Both are pivots. Under the model's prior, a fit of the posterior would halve each estimate.
EXACT = {
    "squares": lambda root: stats.chi2.sf(root**2, 2),
    "largest": lambda root: 1 - stats.chi2.cdf(root**2, 1) ** 2,
}
CHOSEN = {"var_names": ["theta[0]", "theta[2]"], **QUIET}


@pytest.fixture(params=[SumOfSquares, LargestOfLikelihood])
def name(request, monkeypatch):
    monkeypatch.setitem(STATISTICS, request.param.name, request.param)
    return request.param.name


def test_simultaneous_intervals_on_the_likelihood_need_only_their_group(
    name, tmp_path, monkeypatch
):
    pc.calibrate(shrinkage(3), None, name, draws=DRAWS, **CHOSEN).to_netcdf(tmp_path / "toy.nc")
    monkeypatch.undo()
    result = az.from_netcdf(tmp_path / "toy.nc")
    table = pc.summary(result, ci_prob=0.9)
    np.testing.assert_allclose(table["map"], Y, atol=0.002)
    for roots in (table["upper"] - table["map"], table["map"] - table["lower"]):
        assert np.abs(EXACT[name](roots) + 0.005 - 0.1).max() < tolerance(0.1, DRAWS)
    axes = pc.plot_intervals(result, backend="matplotlib").viz["figure"].item().axes
    assert "simultaneous interval" in axes[0].get_xlabel()


def test_its_possibility(name):
    hypothesis = {"theta[0]": (None, 1.0), "theta[2]": (2.5, None)}
    found = pc.possibility(shrinkage(3), None, hypothesis, name, draws=DRAWS, **QUIET)
    exact = EXACT[name](1.5) + 0.005
    assert found.value == pytest.approx(exact, abs=tolerance(exact, DRAWS))


def test_its_coverage(name):
    options = {"truth": {"theta": [2.0, 0.0, -1.0]}, "replications": 12, "draws": 500, **CHOSEN}
    study = get_group(pc.check_coverage(shrinkage(3), None, name, **options), "coverage")
    found, exact = (study["possibility"].sel({"method": m}) for m in ("calibrated", "asymptotic"))
    assert (np.abs(found - 0.005 - exact) < tolerance(exact, 500) + 0.005).all()
    assert np.ptp(exact.values) > 0.3
