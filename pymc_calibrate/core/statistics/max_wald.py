"""The largest marginal Wald statistic among some scalars, which may outnumber the parameters.

Its region is a box of intervals with one multiplier, as in Tukey's and Working and Hotelling's
methods.
"""

from functools import cached_property

import numpy as np
from scipy.optimize import brentq
from scipy.special import chdtrc, ndtri
from scipy.stats import chi2, qmc

from pymc_calibrate.core.arrays import Array
from pymc_calibrate.core.fitting.fit import Frame
from pymc_calibrate.core.fitting.objective import NO_CURVATURE
from pymc_calibrate.core.fitting.refit import Refits
from pymc_calibrate.core.fitting.rescue import MISSED
from pymc_calibrate.core.geometry.faces import Faces
from pymc_calibrate.core.problem import values_of
from pymc_calibrate.core.statistics.base import ThresholdStatistic

_STEP = 1e-3  # Of central differences, in standard errors.
_STIFF = 1e3  # Along an axis that bends so much more than was thought, the step was too long.
_PASSES = 4
_NUMBERS = 2_000_000  # The most that one array of differences holds.
_DIRECTIONS, _BINS = 8_192, 256  # They leave the large-sample multiplier an error of about 0.1%.


def _ends(points: Array, axes: Array) -> Array:
    """Return the rows at which to difference: by sign, then by axis, then by point."""
    steps = _STEP * axes.swapaxes(0, 1)
    return np.concatenate([points + steps, points - steps]).reshape(-1, points.shape[1])


def _differences(rows: Array, count: int) -> Array:
    """Turn the rows at `_ends` into slopes: by point, then by axis."""
    ahead, behind = rows.reshape(2, -1, count, rows.shape[1])
    # In a copy, no product's rounding depends on the number of points.
    return ((ahead - behind) / (2.0 * _STEP)).swapaxes(0, 1).copy()


class MaxWald(ThresholdStatistic):
    """The largest of the scalars' squared distances from their estimates, in standard errors."""

    name, title, abbreviation = "max_wald", "Largest Wald statistic", "Max Wald"
    scope, geometry_type = "simultaneous", Faces
    uses_information, alternative = True, "pdr"

    def values(self, points: Array) -> Array:
        """Return the scalars at each row of points."""
        return values_of(self.foci, points, self.fit.problem.context)

    def _slopes(self, points: Array, axes: Array) -> Array:
        return _differences(self.values(_ends(points, axes)), len(points))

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

    def standardised(self, values: Array) -> Array:
        """Return the signed distances of the scalars' values from `estimate`, in `errors`."""
        return (values - self.estimate) / self.errors

    def at(self, values: Array) -> Array:
        """Return the observed statistic for each row of the scalars' values."""
        return np.fmin(np.max(self.standardised(values) ** 2, axis=-1), np.inf)

    def observed(self, points: Array) -> Array:
        return self.at(self.values(points))

    def distances(self, point: Array) -> tuple[Array, Array]:
        """Return the scalars `standardised` at a point, and their Jacobian."""
        frame = self.fit.wald_frame
        jacobian = (frame.inverse @ self._slopes(point[None], frame.basis[None])[0]).T
        return self.standardised(self.values(point)[0]), jacobian / self.errors[:, None]

    def with_gradient(self, points: Array) -> tuple[Array, Array]:
        points, context = np.atleast_2d(points), self.fit.problem.context
        values = self.values(points)
        distances = self.standardised(values)
        gradients = [
            2.0 * row[at] / self.errors[at] * self.foci[at](point, context)[0, 1:]
            for point, row, at in zip(points, distances, np.abs(distances).argmax(1), strict=True)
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

    def refits(self, points: Array, datasets: Array, preconditioner: Frame) -> Refits:
        found = super().refits(points, datasets, preconditioner)
        points, datasets = np.atleast_2d(points), np.atleast_2d(datasets)
        targets, size = self.values(points), points.shape[1]
        fitted = np.flatnonzero(np.isfinite(found.values))
        most = max(1, _NUMBERS // (2 * size * max(size, len(self.foci))))
        for start in range(0, fitted.size, most):
            rows = fitted[start : start + most]
            modes = found.modes[rows]
            axes = self._whitened(modes, datasets[rows % len(datasets)], preconditioner.basis)
            variances = (self._slopes(modes, axes) ** 2).sum(axis=1)
            offsets = self.values(modes) - targets[rows % len(targets)]
            found.values[rows] = np.max(offsets**2 / variances, axis=1)
        missed = fitted[~np.isfinite(found.values[fitted])]
        found.values[missed], found.endings[missed] = np.nan, MISSED
        return found

    def _whitened(self, modes: Array, datasets: Array, basis: Array) -> Array:
        """Return axes that are orthonormal under each mode's information, or NaN.

        Where that is flat, as along a plateau, the axis is merely very long. A scalar that moves
        along it then has a statistic near zero, which is its limit.
        """
        problem = self.fit.problem
        density = problem.expected_density or problem.density
        given = modes if problem.expected_density else datasets
        axes, rows = np.tile(basis, (len(modes), 1, 1)), np.arange(len(modes))
        for _ in range(_PASSES):
            gradients = density(_ends(modes[rows], axes[rows]), given[rows], problem.context)
            local = -_differences(gradients[:, 1:], rows.size) @ axes[rows].mT
            valid = np.isfinite(local).all(axis=(1, 2))
            axes[rows[~valid]] = np.nan
            rows, local = rows[valid], local[valid]
            bends, vectors = np.linalg.eigh((local + local.mT) / 2.0)
            lengths = np.maximum(np.abs(bends), NO_CURVATURE) ** -0.5
            # The others cannot be measured beside a stiff axis, so they wait for the next pass.
            stiff = bends[:, -1] > _STIFF
            lengths[stiff] = np.minimum(lengths[stiff], 1.0)
            axes[rows] = lengths[..., None] * vectors.mT @ axes[rows]
            if not (rows := rows[stiff]).size:
                break
        axes[rows] = np.nan
        return axes
