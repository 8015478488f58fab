"""The lines along which contours are drawn, each measured by a position that is 0 at the MAP."""

from functools import cache
from typing import Protocol

import numpy as np
from scipy.optimize import brentq

from pymc_calibrate.core.arrays import Array
from pymc_calibrate.core.calibration.calibrator import Anchor, Calibrator
from pymc_calibrate.core.calibration.faces import Faces
from pymc_calibrate.core.fitting.region import follow
from pymc_calibrate.core.fitting.walls import highest_limit, typical_limit
from pymc_calibrate.core.statistics.base import MarginalStatistic, Statistic
from pymc_calibrate.core.statistics.max_wald import MaxWald

_INSIDE = 1.0 - 1e-3


class Path(Protocol):
    """Relates positions to the observed statistic, and calibrates at them."""

    def roots(self, positions: Array) -> Array:
        """Return the root of the observed statistic at each position."""

    def position(self, root: float) -> float:
        """Return where that root is first reached, or the last position if it never is."""

    def limits(self, calibrator: Calibrator, reach: float) -> tuple[float, float]:
        """Return where the path leaves the search's bound, and where the likelihood has settled.

        Either may be infinite. The contour is constant beyond the second, which is put past the
        root `reach` if the path gets there.
        """

    def calibrate(self, calibrator: Calibrator, position: float, near: Anchor | None) -> Anchor:
        """Search at one position."""


class ThresholdPath:
    """A joint statistic's thresholds. The position is the threshold's root."""

    def roots(self, positions: Array) -> Array:
        return positions

    def position(self, root: float) -> float:
        return root

    def limits(self, calibrator: Calibrator, reach: float) -> tuple[float, float]:
        statistic, bound = calibrator.statistic, calibrator.plan.bound
        if statistic.region:
            return np.inf, np.inf
        if isinstance(statistic, MaxWald):
            limit = bound.limit if bound else highest_limit(statistic.fit.problem.size)
            root, settles = Faces(statistic, calibrator.region).last_root(limit)
            if settles:
                return np.inf, max(root, 1.001 * reach)
            return _INSIDE * root if bound else np.inf, np.inf
        if bound is not None and bound.far and not bound.is_open:
            return _INSIDE * float(np.sqrt(statistic.observed(bound.far[0])[0])), np.inf
        ends = calibrator.region.open_ends(typical_limit(statistic.degrees_of_freedom))
        roots = np.sqrt(statistic.observed(ends))
        # Well past the first wall, a point behind it fits as well as any.
        return np.inf, 2.0 * max(float(roots.min(initial=np.inf)), reach)

    def calibrate(self, calibrator: Calibrator, position: float, near: Anchor | None) -> Anchor:
        return calibrator.at_threshold(position**2, near)


class ScalarPath:
    """One side of one scalar. The position is the distance from the peak in standard errors.

    Where the likelihood levels off, the path still goes as far as the position `span`.
    """

    def __init__(self, statistic: Statistic, sign: int, span: float | None = None) -> None:
        assert isinstance(statistic, MarginalStatistic)
        self.curve = statistic.curve(sign)
        self._span = span
        self._slope = statistic.root_slope

    def roots(self, positions: Array) -> Array:
        if self._slope is None:
            return self.curve.root(positions)
        return self._slope * positions

    def position(self, root: float) -> float:
        if self._slope is None:
            position = float(self.curve.distance(root)[0])
        else:
            position = root / self._slope
        # Tabulating the profile this far shows whether the scalar can take such a value at all.
        if np.isfinite(position) and np.isfinite(self.curve.root(np.array([position]))[0]):
            return position
        return _INSIDE * self.curve.last

    def limits(self, calibrator: Calibrator, reach: float) -> tuple[float, float]:
        region, bound, curve = calibrator.region, calibrator.plan.bound, self.curve
        fit, [focus], [error] = region.fit, curve.profile.foci, curve.profile.errors
        limit = bound.limit if bound else highest_limit(fit.problem.size)
        wall = (
            np.inf if focus.kernel else fit.walls.depths[int(curve.sign > 0), focus.index] / error
        )
        unit = np.linalg.norm(region.frame.basis @ focus(fit.point, fit.problem.context)[0, 1:])

        doubts: list[float] = []

        @cache
        def height(position: float) -> float:
            if not np.isfinite(self.curve.root(np.array([position]))[0]):
                position = _INSIDE * curve.last  # The scalar goes no further.
            values = np.atleast_1d(curve.value(position))
            solved = curve.profile(values)
            if solved is None:
                return np.inf
            least = region.lowest((focus,), values, solved[1])
            if least.height > limit and not least.sure:
                doubts.append(position)
            return least.height

        inside, outside = follow(height, np.sqrt(limit) * unit / error, limit, wall)
        if outside == np.inf and self._span is not None:
            return np.inf, max(inside, self._span)
        if outside == np.inf:
            needed = self.position(reach) if self._slope else curve.distance(reach)[0]
            return np.inf, max(inside, 1.001 * needed if needed < np.inf else 0.0)
        if bound is None or outside in doubts:
            return np.inf, np.inf
        edge = brentq(lambda at: min(height(at) - limit, limit), inside, outside, rtol=1e-4)
        # A miss at the edge may be all that put it there.
        doubtful = any(abs(at / edge - 1.0) < 0.01 for at in doubts)
        return np.inf if doubtful else _INSIDE * float(edge), np.inf

    def calibrate(self, calibrator: Calibrator, position: float, near: Anchor | None) -> Anchor:
        return calibrator.at_values(np.atleast_1d(self.curve.value(position)), near)
