"""The statistic whose calibrated region bounds the other searches."""

import numpy as np

from pymc_calibrate.core.arrays import Array
from pymc_calibrate.core.fitting.fit import Fit, Frame
from pymc_calibrate.core.fitting.likelihood import Likelihood
from pymc_calibrate.core.fitting.refit import Refits
from pymc_calibrate.core.geometry.level_sets import LikelihoodSets
from pymc_calibrate.core.problem import Focus
from pymc_calibrate.core.statistics.pdr import PDR


class LikelihoodRatio(PDR):
    """The statistic B of `fitting/likelihood.py`, no less than zero.

    Its observed value also rises beyond the walls, so that its level sets close. Where one runs
    along a wall, the data drawn there stand for those drawn anywhere behind it.
    """

    geometry_type = LikelihoodSets
    tolerance = 1e-4  # The likelihood is not level at the MAP, so B feels any error in that.

    def __init__(self, fit: Fit, foci: tuple[Focus, ...] = ()) -> None:
        super().__init__(fit)
        self.likelihood = Likelihood(fit)

    def with_gradient(self, points: Array) -> tuple[Array, Array]:
        return self.likelihood.walled(self.likelihood.walls)(points)

    def refits(self, points: Array, datasets: Array, preconditioner: Frame) -> Refits:
        found = super().refits(points, datasets, preconditioner)
        problem = self.fit.problem
        padded = problem.density.with_scratch(datasets, self._tolerance())
        at_point, at_mode = (
            problem.log_likelihood(where, padded)[:, 0] for where in (points, found.modes)
        )
        ratios = np.maximum(2.0 * (at_mode - at_point), 0.0)
        return found._replace(values=np.where(np.isnan(found.values), np.nan, ratios))
