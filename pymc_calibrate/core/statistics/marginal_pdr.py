"""The posterior density ratio of some scalars."""

from copy import copy
from functools import cached_property
from typing import Self

import numpy as np

from pymc_calibrate.core.arrays import Array
from pymc_calibrate.core.fitting.barriers import NO_BARRIERS
from pymc_calibrate.core.fitting.fit import Frame
from pymc_calibrate.core.fitting.refit import EDGE_TOLERANCE, Steps
from pymc_calibrate.core.statistics.base import MarginalStatistic

_STEERING = 0.02  # This tolerance moves a root by about 0.01, and a search smooths it over 0.07.


class MarginalPDR(MarginalStatistic):
    """The density ratio with the other parameters maximised out."""

    name, title, abbreviation = "marginal_pdr", "Marginal posterior density ratio", "PDR"
    steps = Steps(on_slice=True)
    tolerance, tied_tolerance = 5e-4, 1e-8
    _steers = False

    def for_search(self) -> Self:
        """Where random effects make each step dear, stop the climbs a step or two sooner."""
        if not self.fit.problem.approximate:
            return self
        loose = copy(self)
        loose._steers = True
        return loose

    def _tolerance(self, barriers: Array = NO_BARRIERS) -> float:
        usual = super()._tolerance(barriers)
        return _STEERING if self._steers and usual > EDGE_TOLERANCE else usual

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
