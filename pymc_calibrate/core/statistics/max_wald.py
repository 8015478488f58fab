"""The largest marginal Wald statistic among some scalars."""

import numpy as np

from pymc_calibrate.core.arrays import Array
from pymc_calibrate.core.fitting.fit import Frame
from pymc_calibrate.core.fitting.objective import NO_CURVATURE
from pymc_calibrate.core.fitting.refit import Refits
from pymc_calibrate.core.fitting.rescue import MISSED
from pymc_calibrate.core.geometry.faces import Faces
from pymc_calibrate.core.statistics.simultaneous import (
    SimultaneousStatistic,
    differences,
    either_side,
)

_STIFF = 1e3  # Along an axis that bends so much more than was thought, the step was too long.
_PASSES = 4
_NUMBERS = 2_000_000  # The most that one array of differences holds.


class MaxWald(SimultaneousStatistic):
    """The largest of the scalars' squared distances from their estimates, in standard errors."""

    name, title, abbreviation = "max_wald", "Largest Wald statistic", "Max Wald"
    geometry_type = Faces
    uses_information, alternative = True, "max_lr"

    def standardised(self, values: Array) -> Array:
        return (values - self.estimate) / self.errors

    def steepness(self, values: Array) -> Array:
        return 1.0 / self.errors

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
            gradients = density(either_side(modes[rows], axes[rows]), given[rows], problem.context)
            local = -differences(gradients[:, 1:], rows.size) @ axes[rows].mT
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
