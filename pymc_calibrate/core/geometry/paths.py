"""The lines along which contours are drawn, each measured by a position that is 0 at the MAP."""

from collections.abc import Iterable, Iterator
from functools import cache
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy.optimize import brentq

from pymc_calibrate.core.arrays import Array
from pymc_calibrate.core.fitting.likelihood import follow
from pymc_calibrate.core.fitting.limits import standard_error
from pymc_calibrate.core.geometry.space import SearchSpace
from pymc_calibrate.core.geometry.survey import Dip, Survey, survey_side, traced

if TYPE_CHECKING:
    from pymc_calibrate.core.statistics.base import MarginalStatistic

Place = Any
"""Names one of a geometry's domains: a threshold, or the values of some scalars."""

INSIDE = 1.0 - 1e-3
_NODES, _PIECE_NODES = 9, 41
_FLANKS = 1.2, 2.0  # Roots at which a dip's sides are searched. Its floor says little about them.


class Path:
    """Relates positions to places. Here a position is a threshold's root."""

    reported_points = 100

    def place(self, position: float) -> Place:
        """Return the place at a position."""
        return position**2

    def roots(self, positions: Array) -> Array:
        """Return the root of the observed statistic at each position."""
        return positions

    def observed(self, position: float) -> float:
        """Return the observed statistic at one position."""
        return float(self.roots(np.array([position]))[0] ** 2)

    def position(self, root: float) -> float:
        """Return where that root is first reached, or the last position if it never is."""
        return root

    def distances(self, positions: Array) -> Array:
        """Return how far from the peak these positions lie, in standard errors."""
        return positions

    def positions(self, distances: Array) -> Array:
        """Invert `distances`."""
        return distances

    def limits(self, space: SearchSpace, reach: float) -> tuple[float, float]:
        """Return where the path leaves the search's bound, and where the likelihood has settled.

        Either may be infinite. The contour is constant beyond the second, which is put past the
        root `reach` if the path gets there.
        """
        return np.inf, np.inf

    def outposts(self, space: SearchSpace) -> list[float]:
        """Return the positions at which a part of the bound may lie apart from the rest."""
        return []

    def survey(self, space: SearchSpace) -> Survey:
        """Return the likelihood's ridges on the way, and its dips within the search's bound."""
        return Survey()

    def adopt(self, found: Survey) -> None:
        """Take note of its survey."""

    def pieces(self, dips: Iterable[Dip]) -> Iterator["PiecePath"]:
        """Yield a path through each of these dips."""
        return iter(())


class ScalarPath(Path):
    """One side of one scalar. The position is the distance from the peak in standard errors.

    Where the likelihood levels off, the path still goes as far as the position `span`. It
    ends at the likelihood's first ridge, once it has adopted a survey that found one.
    """

    reported_points = 40

    def __init__(self, statistic: "MarginalStatistic", sign: int, span: float | None) -> None:
        self.statistic, self.curve = statistic, statistic.curve(sign)
        self._span, self._slope, self._ridge = span, statistic.root_slope, np.inf
        self._traced: tuple[Array, Array] | None = None

    def place(self, position: float) -> Array:
        return np.atleast_1d(self.curve.value(position))

    def survey(self, space: SearchSpace) -> Survey:
        curve, profile = self.curve, self.curve.profile
        origin, step = float(curve.value(0.0)), curve.sign * profile.errors[0]
        return survey_side(space.likelihood, profile.foci[0], origin, step, space.limit)

    def pieces(self, dips: Iterable[Dip]) -> Iterator["PiecePath"]:
        return (PiecePath(self, dip) for dip in dips)

    def adopt(self, found: Survey) -> None:
        self._ridge = min(found.ridges, default=np.inf)
        if found.ridges and self._slope is None:  # A step could pass the ridge.
            self._traced = self.trace(np.linspace(0.0, self._ridge, _NODES))

    def trace(self, distances: Array) -> tuple[Array, Array]:
        """Return these distances and more between, with the statistic's root at each.

        Where no fit is found the root is filled in, for the search there to settle.
        """
        nodes, roots = traced(lambda at: self.statistic.at(self.place(at)), distances)
        known = np.isfinite(roots)
        return nodes, np.interp(nodes, nodes[known], roots[known]) if known.any() else 0 * nodes + 1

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
        return INSIDE * self.curve.last

    def limits(self, space: SearchSpace, reach: float) -> tuple[float, float]:
        likelihood, limit, curve = space.likelihood, space.limit, self.curve
        fit, [focus], [error] = space.fit, curve.profile.foci, curve.profile.errors
        side = int(curve.sign > 0)
        wall = np.inf if focus.kernel else fit.walls.depths[side, focus.index] / error
        unit = standard_error(fit, focus, likelihood.frame)
        doubts: list[float] = []

        @cache
        def height(position: float) -> float:
            if not (self._traced or np.isfinite(curve.root(np.array([position]))[0])):
                position = INSIDE * curve.last  # The profile goes no further.
            solved = curve.profile(values := self.place(position))
            least = likelihood.lowest((focus,), values, fit.point if solved is None else solved[1])
            if least.height > limit and not least.sure:
                doubts.append(position)
            return least.height

        first = np.sqrt(limit) * unit / error
        inside, outside = follow(height, first, limit, min(wall, self._ridge))
        if outside == np.inf and self._ridge < np.inf:
            return np.inf, self._ridge
        if outside == np.inf and inside > curve.last and curve.range_end < np.inf:
            return INSIDE * curve.last, np.inf
        if outside == np.inf and self._span is not None:
            return np.inf, max(inside, self._span)
        if outside == np.inf:
            needed = self.position(reach) if self._slope else curve.distance(reach)[0]
            return np.inf, max(inside, 1.001 * needed if needed < np.inf else 0.0)
        if space.bound is None or outside in doubts:
            return np.inf, np.inf
        edge = brentq(lambda at: min(height(at) - limit, limit), inside, outside, rtol=1e-4)
        # A miss at the edge may be all that put it there.
        doubtful = any(abs(at / edge - 1.0) < 0.01 for at in doubts)
        return np.inf if doubtful else INSIDE * float(edge), np.inf


class PiecePath(Path):
    """One dip of a scalar's profile. Positions run from 0 to 1, faster where it is steep."""

    reported_points = ScalarPath.reported_points

    def __init__(self, side: ScalarPath, dip: Dip) -> None:
        self._side, self.dip = side, dip
        distances = np.union1d(np.geomspace(dip.start, dip.stop, _PIECE_NODES), dip.marks)
        self._distances, self._roots = side.trace(distances)
        self._nodes = np.linspace(0.0, 1.0, self._roots.size)

    def place(self, position: float) -> Array:
        return self._side.place(self.distances(np.array([position]))[0])

    def distances(self, positions: Array) -> Array:
        return np.interp(positions, self._nodes, self._distances)

    def positions(self, distances: Array) -> Array:
        return np.interp(distances, self._distances, self._nodes)

    def roots(self, positions: Array) -> Array:
        return np.interp(positions, self._nodes, self._roots)

    def flanks(self) -> list[float]:
        """Return the positions at which the root passes each of `_FLANKS`, first and last."""
        found = [np.flatnonzero(self._roots < root) for root in _FLANKS]
        return [float(self._nodes[rows[end]]) for rows in found if rows.size for end in (0, -1)]
