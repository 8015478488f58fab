"""A statistic that the package does not know runs through the search, the group and `summary`."""

import numpy as np
from scipy import optimize, stats
from support import QUIET, group, shrinkage, tolerance

import pymc_calibrate as pc
from pymc_calibrate.core.fitting.profile import Profile
from pymc_calibrate.core.statistics import STATISTICS
from pymc_calibrate.core.statistics.base import JointStatistic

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
