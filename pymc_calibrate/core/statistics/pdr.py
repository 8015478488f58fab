"""The posterior density ratio: equation 13 of the paper."""

from pymc_calibrate.core.arrays import Array
from pymc_calibrate.core.fitting.profile import Profile
from pymc_calibrate.core.problem import Focus
from pymc_calibrate.core.statistics.base import JointStatistic


class PDR(JointStatistic):
    """Twice the fall in log posterior density from the MAP."""

    name, title, abbreviation = "pdr", "Posterior density ratio", "PDR"
    needs_bound = False  # Its level sets already keep to parameters that fit the data.
    tolerance, tied_tolerance = 5e-3, 1e-8

    def with_gradient(self, points: Array) -> tuple[Array, Array]:
        return self.fit.pdr(points)

    def profile(self, foci: tuple[Focus, ...]) -> Profile:
        return Profile(self.fit, foci)
