"""The marginal Wald statistic: equation 15 of the paper.

A refit gets it from a few gradients in place of a Hessian, or NaN where the curvature is not
positive.
"""

from functools import cached_property

import numpy as np

from pymc_calibrate.core.arrays import Array
from pymc_calibrate.core.fitting.objective import (
    DIFFERENCE,
    NO_CURVATURE,
    Objective,
    fill_foci,
    least_step,
    loss_at,
)
from pymc_calibrate.core.fitting.refit import Steps
from pymc_calibrate.core.native.compiling import keep_small, leaf, routine
from pymc_calibrate.core.native.vectors import add, copy, dot, move, solve
from pymc_calibrate.core.problem import evaluate_foci
from pymc_calibrate.core.statistics.base import MarginalStatistic

_WIDE = 1e-3  # The step of central differences, in standard errors.


@leaf
def _divide(
    objective: Objective, mode: Array, vector: Array, width: float, tolerance: float, spare: Array
) -> bool:
    """Solve Hx = vector in place, by conjugate gradients. `spare[0]` is the mode's gradient."""
    keep_small()
    gradient, residual, direction, product, trial = spare[0], spare[1], spare[2], spare[3], spare[4]
    copy(residual, vector)
    copy(direction, vector)
    add(vector, vector, -1.0, vector)
    squared, form = dot(residual, residual), 0.0
    for _ in range(2 * mode.size + 10):
        scale = width / np.sqrt(dot(direction, direction))
        move(trial, mode, scale, direction, objective.basis)
        if loss_at(objective, 0, trial, product) == np.inf:
            return False
        add(product, product, -1.0, gradient)
        curvature = dot(direction, product) / scale
        if not curvature > 0.0:
            return False
        step = squared / curvature
        form += step * squared
        add(vector, vector, step, direction)
        add(residual, residual, -step / scale, product)
        previous, squared = squared, dot(residual, residual)
        if squared * max(1.0, step) < tolerance * form:
            return True
        add(direction, residual, squared / previous, direction)
    return False


@leaf
def _whiten(objective: Objective, mode: Array, width: float, axes: Array, spare: Array) -> bool:
    """Fill in axes that are orthonormal under H, by Gram and Schmidt's method.

    This is for a mode at which one direction is stiffer by many orders, as when a variance nearly
    vanishes. Differences along a mixed direction then show nothing of the others, so each axis is
    measured again until it is free of the earlier ones and of unit length.
    """
    keep_small()
    ahead, behind, trial = spare[1], spare[2], spare[3]
    for row in range(mode.size):
        axis, settled = axes[row], False
        for index in range(mode.size):
            axis[index] = 1.0 * (index == row)
        for _ in range(12):
            for step, gradient in ((width, ahead), (-width, behind)):
                move(trial, mode, step, axis, objective.basis)
                if loss_at(objective, 0, trial, gradient) == np.inf:
                    return False
            add(ahead, ahead, -1.0, behind)
            whole = left = dot(axis, ahead) / (2.0 * width)
            if not whole > NO_CURVATURE * dot(axis, axis):
                return False
            for earlier in range(row):
                share = dot(axes[earlier], ahead) / (2.0 * width)
                add(axis, axis, -share, axes[earlier])
                left -= share * share
            scale = 1.0 / np.sqrt(max(left, 1e-2 * whole))
            for index in range(mode.size):
                axis[index] *= scale
            if settled := left > 0.99 * whole and 0.25 < whole < 4.0:
                break
        if not settled:
            return False
    return True


@routine
def _marginal_wald(
    objective: Objective, mode: Array, _point: Array, inverse: Array, tolerance: float, spare: Array
) -> float:
    """Return the Wald statistic of the scalars, with their covariance by the delta method."""
    keep_small()
    count, slopes = objective.targets.size, objective.slopes
    error, solved, covariance = spare[5, :count], spare[6], spare[7 : 7 + count]
    if loss_at(objective, 0, mode, spare[0]) == np.inf:
        return np.nan
    fill_foci(objective, mode, error)
    add(error, error, -1.0, objective.targets)
    width = max(DIFFERENCE, least_step(mode, inverse))
    axes, whitened = spare[7 + count : 7 + count + mode.size], False
    for row in range(count):
        copy(solved, slopes[row])
        if not _divide(objective, mode, solved, width, min(10.0 * tolerance, 1e-3), spare):
            whitened = whitened or _whiten(objective, mode, max(_WIDE, width), axes, spare)
            if not whitened:
                return np.nan
            add(solved, slopes[row], -1.0, slopes[row])
            for index in range(mode.size):
                add(solved, solved, dot(axes[index], slopes[row]), axes[index])
        for other in range(count):
            covariance[row, other] = dot(solved, slopes[other])
    weighted = solved[:count]
    copy(weighted, error)
    return dot(weighted, error) if solve(covariance, 0.0, weighted, covariance) else np.nan


class MarginalWald(MarginalStatistic):
    """The scalars' squared distance from their estimate, in standard errors."""

    name, title, abbreviation = "marginal_wald", "Marginal Wald statistic", "Wald"
    steps = Steps(routine=_marginal_wald)
    uses_information, alternative = True, "marginal_pdr"

    @cached_property
    def covariance(self) -> Array:
        """The scalars' covariance by the delta method."""
        jacobian = evaluate_foci(self.foci, self.fit.point, self.fit.problem.context)[1]
        slopes = jacobian @ self.fit.wald_frame.basis.T
        return slopes @ slopes.T

    @property
    def root_slope(self) -> float:
        return self.profile.errors[0] / np.sqrt(self.covariance[0, 0])

    def _form(self, values: Array) -> Array:
        errors = np.sqrt(np.diag(self.covariance))
        offsets = (values - self.profile.estimate) / errors
        weighted = np.linalg.solve(self.covariance / np.outer(errors, errors), offsets.T)
        return np.sum(offsets * weighted.T, axis=-1)

    def at(self, values: Array) -> float:
        return float(self._form(values))

    def observed(self, points: Array) -> Array:
        return self._form(self.values(points))
