"""The lines along which contours are drawn, each measured by a position that is 0 at the MAP."""

from typing import Protocol

import numpy as np
from scipy.optimize import brentq

from pymc_calibrate.core.native import Array
from pymc_calibrate.core.profile import ProfileCurve
from pymc_calibrate.core.statistics import MarginalStatistic, MarginalWald, Statistic
from pymc_calibrate.core.supremum import Anchor, Calibrator

_INSIDE = 1.0 - 1e-3


class Path(Protocol):
    """Relates positions to the observed statistic, and calibrates at them."""

    def roots(self, positions: Array) -> Array:
        """Return the root of the observed statistic at each position."""

    def position(self, root: float) -> float:
        """Return where that root is first reached, or the last position if it never is."""

    def edge(self, calibrator: Calibrator) -> float:
        """Return the position at which the path leaves the search's bound, or infinity."""

    def end(self, calibrator: Calibrator) -> float:
        """Return the position at which the contour has settled on a plateau, or infinity."""

    def calibrate(self, calibrator: Calibrator, position: float, near: Anchor | None) -> Anchor:
        """Search at one position."""


class ThresholdPath:
    """A joint statistic's thresholds. The position is the threshold's root."""

    def roots(self, positions: Array) -> Array:
        return positions

    def position(self, root: float) -> float:
        return root

    def edge(self, calibrator: Calibrator) -> float:
        if not calibrator.far_points or calibrator.open_bound:
            return np.inf
        return _INSIDE * float(np.sqrt(calibrator.statistic.observed(calibrator.far_points[0])[0]))

    def end(self, calibrator: Calibrator) -> float:
        if not calibrator.bounding.plateaus or self.edge(calibrator) < np.inf:
            return np.inf
        shores = calibrator.bounding.shores(further=6.0)
        return float(np.sqrt(calibrator.statistic.observed(shores).min()))

    def calibrate(self, calibrator: Calibrator, position: float, near: Anchor | None) -> Anchor:
        return calibrator.at_threshold(position**2, near)


class ScalarPath:
    """One side of one scalar. The position is the distance from its estimate in standard errors."""

    def __init__(self, statistic: Statistic, sign: int) -> None:
        assert isinstance(statistic, MarginalStatistic)
        self.curve = ProfileCurve(statistic.profile, sign)
        self._wald_slope = None
        if isinstance(statistic, MarginalWald):
            self._wald_slope = statistic.profile.errors[0] / np.sqrt(statistic.covariance[0, 0])

    def roots(self, positions: Array) -> Array:
        if self._wald_slope is None:
            return self.curve.root(positions)
        return self._wald_slope * positions

    def position(self, root: float) -> float:
        if self._wald_slope is None:
            position = float(self.curve.distance(root)[0])
        else:
            position = root / self._wald_slope
        # Tabulating the profile this far shows whether the scalar can take such a value at all.
        if np.isfinite(position) and np.isfinite(self.curve.root(np.array([position]))[0]):
            return position
        return _INSIDE * self.curve.last

    def edge(self, calibrator: Calibrator) -> float:
        bound = calibrator.plan.bound
        if bound is None:
            return np.inf
        distance = self.curve.exact_distance(np.sqrt(bound.limit))
        if not calibrator.bounding.plateaus or distance == np.inf:
            return _INSIDE * distance

        # Toward a plateau the bound reaches further than the density ratio's region.
        def excess(position: float) -> float:
            solved = self.curve.profile(self.curve.value(position))
            heights = calibrator.bounding.unwalled(solved[1])[0] if solved else [np.nan]
            return float(heights[0] - bound.limit)

        inside, end = _INSIDE * distance, self.end(calibrator)
        while excess(inside) < 0 and inside < end:
            if excess(1.1 * inside) > 0:
                return _INSIDE * float(brentq(excess, inside, 1.1 * inside, rtol=1e-5))
            inside *= 1.1
        return inside if excess(inside) >= 0 else np.inf

    def end(self, calibrator: Calibrator) -> float:
        profile = self.curve.profile
        [focus] = profile.foci
        for plateau in [] if focus.kernel else calibrator.bounding.plateaus:
            if (plateau.index, plateau.sign) == (focus.index, self.curve.sign):
                return float((plateau.depth + 1.0) / profile.errors[0])
        return np.inf

    def calibrate(self, calibrator: Calibrator, position: float, near: Anchor | None) -> Anchor:
        return calibrator.at_values(np.atleast_1d(self.curve.value(position)), near)
