"""A table of many scalars' profile likelihoods, from which a box of their intervals is read."""

from typing import NamedTuple

import numpy as np

from pymc_calibrate.core.arrays import Array
from pymc_calibrate.core.fitting.fit import Fit
from pymc_calibrate.core.fitting.likelihood import Likelihood
from pymc_calibrate.core.fitting.profile import Profile, ProfileCurve
from pymc_calibrate.core.fitting.walls import highest_limit
from pymc_calibrate.core.geometry.survey import places_to_look, survey, traced
from pymc_calibrate.core.problem import Focus

TABLE_ERROR = 0.01
"""The most by which interpolation is taken to move a root."""

PRIOR_SHARE = 0.1
"""The most that the tempered prior may add to a root. On a plateau it is all that still falls."""

_BETWEEN, _DIP_NODES = 17, 21  # The nodes from one solved slice to the next, and in a dip.
_FARTHEST = 45.0  # A place is the arcsinh of a distance in standard errors, and no more than this.


class _Column(NamedTuple):
    """One scalar's signed roots by place, and its solved slices' values and minima."""

    places: Array
    roots: Array
    solved: Array
    points: Array


class Roots:
    """The signed root of each scalar's likelihood ratio, as a function of its value.

    A root stays where it is beyond the last slice that was fitted, so doubt leaves a side open.
    """

    def __init__(self, fit: Fit, foci: tuple[Focus, ...]) -> None:
        likelihood, columns, scales = Likelihood(fit), [], []
        for focus in foci:
            profile = Profile(fit, (focus,))
            profile.likelihood = likelihood
            columns.append(_column(profile))
            scales.append(np.append(profile.estimate, profile.errors))
        self._columns, (self._estimate, self._errors) = columns, np.transpose(scales)
        # Side by side, one interpolation serves them all.
        self._offsets = 3.0 * _FARTHEST * np.arange(len(foci))
        self._places = np.concatenate(
            [column.places + offset for column, offset in zip(columns, self._offsets, strict=True)]
        )
        self._roots = np.concatenate([column.roots for column in columns])
        self._rises = np.append(np.diff(self._roots) / np.diff(self._places), 0.0)
        self.highest = float(np.abs(self._roots).max())

    def _place(self, values: Array, at: int | slice = slice(None)) -> Array:
        distances = (values - self._estimate[at]) / self._errors[at]
        return np.clip(np.arcsinh(distances), -_FARTHEST, _FARTHEST)

    def __call__(self, values: Array) -> Array:
        """Return the roots for rows of the scalars' values."""
        return np.interp(self._place(values) + self._offsets, self._places, self._roots)

    def slopes(self, values: Array) -> Array:
        """Return their derivatives."""
        places = self._place(values)
        rows = np.searchsorted(self._places, places + self._offsets, "right") - 1
        return self._rises[rows] / np.cosh(places) / self._errors

    def least(self, low: Array, high: Array) -> Array:
        """Return each scalar's least unsigned root between two values."""
        ends = np.transpose([self._place(low), self._place(high)])
        inner = [
            np.abs(roots[(places > first) & (places < last)]).min(initial=np.inf)
            for (places, roots, *_), (first, last) in zip(self._columns, ends, strict=True)
        ]
        return np.minimum(np.minimum(np.abs(self(low)), np.abs(self(high))), inner)

    def ends(self, at: int, roots: Array) -> list[Array]:
        """Return the ends of one scalar's pieces at each root, ascending. They may be infinite."""
        places = np.concatenate([[-np.inf], self._columns[at].places, [np.inf]])
        heights = np.concatenate([[np.inf], np.abs(self._columns[at].roots), [np.inf]])
        inside = heights <= roots[:, None]
        inside[:, [0, -1]] = False
        rows, nodes = np.nonzero(np.diff(inside))
        found = np.where(nodes > 0, np.inf, -np.inf)
        closed = (nodes > 0) & (nodes < places.size - 2)
        left, right = nodes[closed], nodes[closed] + 1
        shares = (roots[rows[closed]] - heights[left]) / (heights[right] - heights[left])
        found[closed] = places[left] + shares * (places[right] - places[left])
        values = self._estimate[at] + self._errors[at] * np.sinh(found)
        return np.split(values, np.searchsorted(rows, np.arange(1, roots.size)))

    def start(self, at: int, value: float) -> Array:
        """Return the likeliest point on the solved slice that is nearest to a scalar's value."""
        _, _, solved, points = self._columns[at]
        return points[np.argmin(np.abs(self._place(solved, at) - self._place(np.array(value), at)))]


def _column(profile: Profile) -> _Column:
    fit, limit = profile.fit, highest_limit(profile.fit.problem.size)
    (below, falling), (above, rising) = (_side(ProfileCurve(profile, s), limit) for s in (-1, 1))
    distances, rows = np.unique(np.append(-below, above), return_index=True)
    roots, (solved, points) = np.append(falling, rising)[rows], profile.solved
    known, rows = np.unique((solved[:, 0] - profile.estimate) / profile.errors, return_index=True)
    own = np.sqrt(np.maximum(profile.likelihood.ratio(points[rows])[0], 0.0))
    excess = np.maximum(np.sqrt(fit.pdr(points[rows])[0]) - own - PRIOR_SHARE, 0.0)
    roots = np.maximum(roots - np.interp(distances, known, excess), 0.0)
    low, high = (own[sign * known >= 0].max() + PRIOR_SHARE for sign in (-1, 1))
    roots = np.clip(np.sign(distances) * roots, -low, high)
    places = np.concatenate([[-_FARTHEST], np.arcsinh(distances), [_FARTHEST]])
    return _Column(places, np.pad(roots, 1, "edge"), solved[:, 0], points)


def _side(curve: ProfileCurve, limit: float) -> tuple[Array, Array]:
    """Return distances from the estimate, and the root at each. It is followed up to a limit."""
    profile = curve.profile
    curve.distance(np.sqrt(limit))
    step = curve.sign * profile.errors[0]
    places = places_to_look(profile.likelihood, profile.foci[0], profile.estimate[0], step, limit)
    if (found := survey(curve.height, places, limit)).ridges:
        dips = [np.geomspace(dip.start, dip.stop, _DIP_NODES) for dip in found.dips]
        nodes = np.concatenate([[0.0], places, *dips, *(dip.marks for dip in found.dips)])
        nodes, roots = traced(curve.height, np.unique(nodes))
        return nodes[~np.isnan(roots)], roots[~np.isnan(roots)]
    knots = curve.knots
    nodes = np.union1d(np.linspace(knots[:-1], knots[1:], _BETWEEN), knots)
    return nodes, np.maximum.accumulate(curve.root(nodes))
