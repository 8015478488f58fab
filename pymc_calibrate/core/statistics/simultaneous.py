"""What the largest of some scalars' statistics has, whichever those are.

Its region is a box of intervals with one multiplier, as in Tukey's and Working and Hotelling's
methods. The scalars may outnumber the parameters.
"""

from abc import abstractmethod
from functools import cached_property

import numpy as np
from scipy.optimize import brentq
from scipy.special import chdtrc, ndtri
from scipy.stats import chi2, qmc

from pymc_calibrate.core.arrays import Array
from pymc_calibrate.core.problem import values_of
from pymc_calibrate.core.statistics.base import ThresholdStatistic

_STEP = 1e-3  # Of central differences, in standard errors.
_DIRECTIONS, _BINS = 8_192, 256  # They leave the large-sample multiplier an error of about 0.1%.


def either_side(points: Array, axes: Array) -> Array:
    """Return the rows at which to difference: by sign, then by axis, then by point."""
    steps = _STEP * axes.swapaxes(0, 1)
    return np.concatenate([points + steps, points - steps]).reshape(-1, points.shape[1])


def differences(rows: Array, count: int) -> Array:
    """Turn the rows at `either_side` into slopes: by point, then by axis."""
    ahead, behind = rows.reshape(2, -1, count, rows.shape[1])
    # In a copy, no product's rounding depends on the number of points.
    return ((ahead - behind) / (2.0 * _STEP)).swapaxes(0, 1).copy()


class SimultaneousStatistic(ThresholdStatistic):
    """The largest square of the scalars' `standardised` distances from their estimates."""

    scope = "simultaneous"

    @abstractmethod
    def standardised(self, values: Array) -> Array:
        """Return the signed root of each scalar's own statistic, for rows of their values."""

    @abstractmethod
    def steepness(self, values: Array) -> Array:
        """Return the derivatives of `standardised`."""

    def values(self, points: Array) -> Array:
        """Return the scalars at each row of points."""
        return values_of(self.foci, points, self.fit.problem.context)

    def _slopes(self, points: Array, axes: Array) -> Array:
        return differences(self.values(either_side(points, axes)), len(points))

    @cached_property
    def estimate(self) -> Array:
        """The scalars at the MAP."""
        return self.values(self.fit.point)[0]

    @cached_property
    def _at_map(self) -> Array:
        return self._slopes(self.fit.point[None], self.fit.wald_frame.basis[None])[0].T

    @cached_property
    def errors(self) -> Array:
        """The scalars' standard errors, by the delta method."""
        return np.linalg.norm(self._at_map, axis=1)

    @cached_property
    def normals(self) -> Array:
        """A unit row for each scalar: the way in which it rises, in the fit's `wald_frame`."""
        return self._at_map / self.errors[:, None]

    @cached_property
    def span(self) -> Array:
        """Orthonormal rows in that frame. Across all of them, no scalar moves to first order."""
        _, sizes, axes = np.linalg.svd(self.normals, full_matrices=False)
        return axes[sizes > 1e-5 * sizes[0]]

    @property
    def degrees_of_freedom(self) -> int:
        return len(self.span)

    def at(self, values: Array) -> Array:
        """Return the observed statistic for each row of the scalars' values."""
        return np.fmin(np.max(self.standardised(values) ** 2, axis=-1), np.inf)

    def observed(self, points: Array) -> Array:
        return self.at(self.values(points))

    def distances(self, point: Array) -> tuple[Array, Array]:
        """Return the scalars `standardised` at a point, and their Jacobian."""
        frame = self.fit.wald_frame
        jacobian = (frame.inverse @ self._slopes(point[None], frame.basis[None])[0]).T
        [values] = self.values(point)
        return self.standardised(values), jacobian * self.steepness(values)[:, None]

    def with_gradient(self, points: Array) -> tuple[Array, Array]:
        points, context = np.atleast_2d(points), self.fit.problem.context
        values = self.values(points)
        distances = self.standardised(values)
        rises, largest = 2.0 * distances * self.steepness(values), np.abs(distances).argmax(axis=1)
        gradients = [
            row[at] * self.foci[at](point, context)[0, 1:]
            for point, row, at in zip(points, rises, largest, strict=True)
        ]
        return self.at(values), np.array(gradients)

    @cached_property
    def _shrinkage(self) -> Array:
        """Quantiles of T over the chi-square statistic of `span`. In large samples they are
        independent, since the first depends on a Normal vector's direction alone.
        """
        vectors = ndtri(qmc.Sobol(len(self.span), seed=0).random(_DIRECTIONS).clip(1e-12))
        largest = np.zeros(_DIRECTIONS)
        for normal in self.normals @ self.span.T:
            largest = np.maximum(largest, (vectors @ normal) ** 2)
        return np.sort(largest / (vectors**2).sum(axis=1)).reshape(_BINS, -1).mean(axis=1)

    def large_sample(self, thresholds: Array | float) -> Array:
        scaled = np.divide.outer(thresholds, self._shrinkage)
        return chdtrc(self.degrees_of_freedom, scaled).mean(axis=-1)

    def large_sample_threshold(self, level: float) -> float:
        most = 1.01 * chi2.isf(level, self.degrees_of_freedom)
        return float(brentq(lambda at: self.large_sample(at) - level, 0.0, most))
