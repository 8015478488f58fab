"""One tail of a marginal statistic: its root, with the sign of the scalar's error."""

from copy import copy
from functools import cached_property

import numpy as np

from pymc_calibrate.core.arrays import Array
from pymc_calibrate.core.fitting.fit import Frame
from pymc_calibrate.core.fitting.profile import Profile
from pymc_calibrate.core.fitting.refit import Refits
from pymc_calibrate.core.geometry.base import Hypothesis
from pymc_calibrate.core.geometry.slices import HalfLines
from pymc_calibrate.core.statistics.base import MarginalStatistic


def to_statistic(scores: Array | float) -> Array:
    """Return a T with the positive root that a search needs, in the order of some signed scores.

    That root is exp(asinh(s / 2)), which is nearly s itself in the tail.
    """
    return np.exp(2.0 * np.arcsinh(np.divide(scores, 2.0)))


def to_score(roots: Array | float) -> Array:
    """Return the scores behind these roots of T."""
    return roots - np.reciprocal(roots, dtype=float)


class OneSided(MarginalStatistic):
    """Large where the estimate lies beyond the scalar's value, on the side of `sign`."""

    geometry_type = HalfLines

    def __init__(self, both: MarginalStatistic, sign: int) -> None:
        super().__init__(both.fit, both.foci)
        self._both, self.sign = both.with_equal_tails(), sign

    def fresh(self) -> "OneSided":
        return OneSided(self._both.fresh(), self.sign)

    def roughly(self) -> "OneSided":
        rough = copy(self)
        rough._both = self._both.roughly()
        return rough

    def for_search(self) -> "OneSided":
        if (both := self._both.for_search()) is self._both:
            return self
        loose = copy(self)
        loose._both = both
        return loose

    @cached_property
    def profile(self) -> Profile:
        return self._both.profile

    @property
    def vanishes(self) -> bool:
        return self._both.vanishes

    def is_level(self, values: Array) -> bool:
        return self._both.is_level(values)

    def accepts(self, hypothesis: Hypothesis) -> bool:
        return False

    def speaks_against(self, values: Array) -> bool:
        """Tell whether the estimate lies outside the half-line that ends at this value."""
        return bool(self.sign * (self.peak - values) > 0)

    def _signed(self, statistics: Array, estimates: Array, values: Array) -> Array:
        roots = np.where(self.sign * (estimates - values) > 0, 1.0, -1.0) * np.sqrt(statistics)
        return to_statistic(roots)

    def at(self, values: Array) -> float:
        return self._signed(np.array([self._both.at(values)]), self.peak, values).item()

    def observed(self, points: Array) -> Array:
        return self._signed(self._both.observed(points), self.peak, self.values(points)[:, 0])

    def asymptotic(self, values: Array, threshold: float) -> float:
        if self.is_level(values):
            return 1.0
        tail = self._both.asymptotic(values, self._both.at(values)) / 2.0
        return tail if self.speaks_against(values) else 1.0 - tail

    def nearest(self, hypothesis: Hypothesis) -> Array:
        return hypothesis.high if self.sign > 0 else hypothesis.low

    def posterior_level(self, hypothesis: Hypothesis, threshold: float, draws: Array) -> float:
        return float(np.mean(self.sign * (self.values(draws) - self.nearest(hypothesis)) <= 0))

    def preconditioner(self, point: Array) -> Frame:
        return self._both.preconditioner(point)

    def refits(self, points: Array, datasets: Array, preconditioner: Frame) -> Refits:
        found = self._both.refits(points, datasets, preconditioner)
        estimates, values = (self.values(rows)[:, 0] for rows in (found.modes, points))
        return found._replace(values=self._signed(found.values, estimates, values))
