"""Several statistics that share each refit, and whose worst cases lie anywhere in the bound."""

from copy import copy
from typing import Self

import numpy as np

from pymc_calibrate.core.arrays import Array, Seeds
from pymc_calibrate.core.fitting.fit import Frame
from pymc_calibrate.core.fitting.refit import Refits
from pymc_calibrate.core.statistics.base import Statistic


class Panel(Statistic):
    """Its `refits` give a row of values for each data set. The observed ones are `thresholds`."""

    thresholds: Array

    def fresh(self) -> Self:
        return copy(self)

    @property
    def can_run_away(self) -> bool:
        return True

    def observed(self, points: Array) -> Array:
        return np.tile(self.thresholds, (len(np.atleast_2d(points)), 1))


class Column(Statistic):
    """One statistic of a panel, for a search."""

    def __init__(self, panel: Panel, index: int) -> None:
        super().__init__(panel.fit)
        self._panel, self._index = panel, index

    def fresh(self) -> Self:
        return copy(self)

    def observed(self, points: Array) -> Array:
        return self._panel.observed(points)[:, self._index]

    def cutoff(self, threshold: Array | float) -> Array:
        return self._panel.cutoff(threshold)

    def simulate(self, points: Array, seeds: Seeds) -> Array:
        return self._panel.simulate(points, seeds)

    def refits(self, points: Array, datasets: Array, preconditioner: Frame) -> Refits:
        found = self._panel.refits(points, datasets, preconditioner)
        return found._replace(values=found.values[:, self._index])
