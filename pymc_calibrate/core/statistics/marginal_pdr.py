"""The posterior density ratio of some scalars."""

from functools import cached_property

import numpy as np

from pymc_calibrate.core.arrays import Array
from pymc_calibrate.core.fitting.fit import Frame
from pymc_calibrate.core.fitting.refit import Steps
from pymc_calibrate.core.statistics.base import MarginalStatistic


class MarginalPDR(MarginalStatistic):
    """The density ratio with the other parameters maximised out."""

    name, title, abbreviation = "marginal_pdr", "Marginal posterior density ratio", "PDR"
    steps = Steps(on_slice=True)
    tolerance, tied_tolerance = 5e-4, 1e-8

    def at(self, values: Array) -> float:
        return self.profile.height(values)

    @cached_property
    def _at_map(self) -> Frame:
        return self.preconditioner(self.fit.point)

    def observed(self, points: Array) -> Array:
        found = self.replicated(points, self.fit.problem.observed, self._at_map)
        for row in np.flatnonzero(np.isnan(found)):
            found[row] = self.at(self.values(np.atleast_2d(points)[row])[0])
        return found
