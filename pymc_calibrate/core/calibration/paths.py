"""The lines along which contours are drawn, each measured by a position that is 0 at the MAP."""

from functools import cache
from typing import Protocol

import numpy as np
from scipy.optimize import brentq

from pymc_calibrate.core.arrays import Array
from pymc_calibrate.core.calibration.calibrator import Anchor, Calibrator
from pymc_calibrate.core.calibration.faces import Faces
from pymc_calibrate.core.calibration.survey import (
    Survey,
    likelihood_heights,
    places_to_look,
    survey,
    traced,
)
from pymc_calibrate.core.fitting.region import follow
from pymc_calibrate.core.fitting.walls import highest_limit, typical_limit
from pymc_calibrate.core.statistics.base import MarginalStatistic, Statistic
from pymc_calibrate.core.statistics.max_wald import MaxWald

_INSIDE = 1.0 - 1e-3
_NODES = 9
_OUTPOSTS = 0.9, 0.97, 0.99, 0.997, 1.0  # Quantiles among the scattered points.


class Stretch(Protocol):
    """Relates positions to the observed statistic, and calibrates at them."""

    def roots(self, positions: Array) -> Array:
        """Return the root of the observed statistic at each position."""

    def calibrate(self, calibrator: Calibrator, position: float, near: Anchor | None) -> Anchor:
        """Search at one position."""


class Path(Stretch, Protocol):
    """A stretch that starts at the peak, and can be walked outward."""

    def position(self, root: float) -> float:
        """Return where that root is first reached, or the last position if it never is."""

    def limits(self, calibrator: Calibrator, reach: float) -> tuple[float, float]:
        """Return where the path leaves the search's bound, and where the likelihood has settled.

        Either may be infinite. The contour is constant beyond the second, which is put past the
        root `reach` if the path gets there.
        """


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
            root, settles = _faces(statistic, calibrator).last_root(limit)
            if settles:
                return np.inf, max(root, 1.001 * reach)
            return _INSIDE * root if bound else np.inf, np.inf
        if bound is not None and bound.far and not bound.is_open:
            return _INSIDE * float(np.sqrt(statistic.observed(bound.far[0])[0])), np.inf
        ends = calibrator.region.open_ends(typical_limit(statistic.degrees_of_freedom))
        roots = np.sqrt(statistic.observed(ends))
        # Well past the first wall, a point behind it fits as well as any.
        return np.inf, 2.0 * max(float(roots.min(initial=np.inf)), reach)

    def outposts(self, calibrator: Calibrator) -> list[float]:
        """Return the roots at which a part of the bound may lie apart from the rest, ascending."""
        statistic, region = calibrator.statistic, calibrator.region
        modes = [mode.frame.origin for mode in statistic.fit.others]
        roots = [np.sqrt(statistic.observed(mode)[0]) for mode in modes]
        if isinstance(statistic, MaxWald) and _faces(statistic, calibrator).branching():
            strewn = np.sqrt(statistic.observed(region.scatter.points))
            roots += np.quantile(strewn[np.isfinite(strewn)], _OUTPOSTS).tolist()
        return sorted(float(root) for root in roots if 0 < root < np.inf)

    def calibrate(self, calibrator: Calibrator, position: float, near: Anchor | None) -> Anchor:
        return calibrator.at_threshold(position**2, near)


def _faces(statistic: MaxWald, calibrator: Calibrator) -> Faces:
    return Faces(statistic, calibrator.region, calibrator.sampler.workers)


class ScalarPath:
    """One side of one scalar. The position is the distance from the peak in standard errors.

    Where the likelihood levels off, the path still goes as far as the position `span`. It
    ends at the likelihood's first ridge, once a `survey` has found one.
    """

    def __init__(self, statistic: Statistic, sign: int, span: float | None = None) -> None:
        assert isinstance(statistic, MarginalStatistic)
        self.statistic, self.curve = statistic, statistic.curve(sign)
        self._span = span
        self._slope = statistic.root_slope
        self._survey: Survey | None = None
        self._traced: tuple[Array, Array] | None = None

    def survey(self, calibrator: Calibrator) -> Survey:
        """Return the likelihood's ridges on this side, and its dips within the search's bound."""
        if self._survey is None:
            region, bound, profile = calibrator.region, calibrator.plan.bound, self.curve.profile
            limit = bound.limit if bound else highest_limit(region.fit.problem.size)
            origin, step = float(self.curve.value(0.0)), self.curve.sign * profile.errors[0]
            side = region, profile.foci[0], origin, step
            self.adopt(survey(likelihood_heights(*side), places_to_look(*side, limit), limit))
        assert self._survey is not None
        return self._survey

    def adopt(self, found: Survey) -> None:
        """Take a survey of this side. The way to a ridge is traced, since a step could pass it."""
        self._survey = found
        if found.ridges and self._slope is None:
            self._traced = self.trace(np.linspace(0.0, self._ridge, _NODES))

    def trace(self, distances: Array) -> tuple[Array, Array]:
        """Return these distances and more between, with the statistic's root at each.

        Where no fit is found the root is filled in, for the search there to settle.
        """
        nodes, roots = traced(lambda at: self.statistic.at(self.values(np.array([at]))), distances)
        known = np.isfinite(roots)
        return nodes, np.interp(nodes, nodes[known], roots[known]) if known.any() else 0 * nodes + 1

    @property
    def _ridge(self) -> float:
        return self._survey.ridges[0] if self._survey and self._survey.ridges else np.inf

    def distances(self, positions: Array) -> Array:
        """Return how far from the peak these positions lie, in standard errors."""
        return positions

    def positions(self, distances: Array) -> Array:
        """Invert `distances`."""
        return distances

    def values(self, positions: Array) -> Array:
        """Return the scalar at these positions."""
        return self.curve.value(positions)

    def roots(self, positions: Array) -> Array:
        if self._traced is not None:
            return np.interp(positions, *self._traced)
        if self._slope is None:
            return self.curve.root(positions)
        return self._slope * positions

    def position(self, root: float) -> float:
        if self._traced is not None:
            return float(np.interp(root, np.maximum.accumulate(self._traced[1]), self._traced[0]))
        if self._slope is None:
            position = float(self.curve.distance(root)[0])
        else:
            position = root / self._slope
        position = min(position, self._ridge)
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
        self.survey(calibrator)

        @cache
        def height(position: float) -> float:
            if not (self._traced or np.isfinite(curve.root(np.array([position]))[0])):
                position = _INSIDE * curve.last  # The profile goes no further.
            values = np.atleast_1d(curve.value(position))
            solved = curve.profile(values)
            least = region.lowest((focus,), values, fit.point if solved is None else solved[1])
            if least.height > limit and not least.sure:
                doubts.append(position)
            return least.height

        first = np.sqrt(limit) * unit / error
        inside, outside = follow(height, first, limit, min(wall, self._ridge))
        if outside == np.inf and self._ridge < np.inf:
            return np.inf, self._ridge
        if outside == np.inf and inside > curve.last and curve.range_end < np.inf:
            return _INSIDE * curve.last, np.inf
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
