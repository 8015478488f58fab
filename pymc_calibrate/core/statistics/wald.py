"""The Wald statistic: equation 11 of the paper."""

from functools import cache

import numpy as np

from pymc_calibrate.core.arrays import Array
from pymc_calibrate.core.fitting.fit import Fit
from pymc_calibrate.core.fitting.objective import Objective, least_step, loss_at
from pymc_calibrate.core.fitting.profile import Profile
from pymc_calibrate.core.fitting.refit import Steps
from pymc_calibrate.core.native.compiling import cached, keep_small, routine
from pymc_calibrate.core.native.kernels import Kernel, jitted_kernel
from pymc_calibrate.core.native.vectors import add, dot
from pymc_calibrate.core.problem import Focus, are_curved
from pymc_calibrate.core.statistics.base import JointStatistic


@routine
def _wald(
    objective: Objective, mode: Array, point: Array, inverse: Array, _tolerance: float, spare: Array
) -> float:
    """Return d'Hd, from two gradients along d, or NaN where the curvature is not positive."""
    keep_small()
    offset, local, trial, gradient = spare[0], spare[1], spare[2], spare[3]
    add(offset, mode, -1.0, point)
    for row in range(point.size):
        local[row] = dot(inverse[row], offset)
    length = np.sqrt(dot(local, local))
    if length < 1e-9:
        return 0.0
    scale, total = max(1e-4, least_step(mode, inverse)) / length, 0.0
    for sign in (1.0, -1.0):
        add(trial, mode, sign * scale, offset)
        if loss_at(objective, 0, trial, gradient) == np.inf:
            return np.nan
        total += sign * dot(gradient, local)
    return total / (2.0 * scale) if total > 0.0 else np.nan


def _quadratic(point: Array, frame: Array, _context: Array) -> tuple[Array]:
    size = point.size
    out = np.empty(size + 1)
    for index in range(size + 1):
        out[index] = 0.0
    for row in range(1, size + 1):
        local = 0.0
        for index in range(size):
            local += frame[row * size + index] * (point[index] - frame[index])
        out[0] -= local * local / 2.0
        for index in range(size):
            out[index + 1] -= local * frame[row * size + index]
    return (out,)


@cache
def _quadratic_kernel(size: int) -> Kernel:
    return jitted_kernel(cached()(_quadratic), size + 1)


class _QuadraticProfile(Profile):
    """Minimises the observed Wald statistic with some scalars held fixed."""

    def __init__(self, fit: Fit, foci: tuple[Focus, ...]) -> None:
        super().__init__(fit, foci, fit.wald_frame)
        self._peak, self._box = 0.0, None

    @property
    def _density(self) -> tuple[Kernel, Array, Array]:
        packed = np.concatenate([self.fit.point, self._frame.inverse.T.ravel()])
        return _quadratic_kernel(self.fit.point.size), packed, self.fit.problem.context

    def _gradient(self, point: Array) -> Array:
        return 2.0 * self._frame.to_local(point)

    def __call__(self, values: Array) -> tuple[float, Array] | None:
        if are_curved(self.foci):
            return super().__call__(values)
        offsets = (np.atleast_1d(values) - self.estimate) / self.errors
        slopes = self._frame.basis.T[[focus.index for focus in self.foci]]
        local = np.linalg.lstsq(slopes / self.errors[:, None], offsets)[0]
        return float(local @ local), self._frame.to_point(local)


class Wald(JointStatistic):
    """The squared distance from the MAP, in the metric of the information there."""

    name, title, abbreviation = "wald", "Wald statistic", "Wald"
    steps = Steps(routine=_wald)
    uses_information, alternative = True, "pdr"

    def with_gradient(self, points: Array) -> tuple[Array, Array]:
        frame = self.fit.wald_frame
        local = frame.to_local(np.atleast_2d(points))
        return (local**2).sum(axis=1), 2.0 * local @ frame.inverse.T

    def profile(self, foci: tuple[Focus, ...]) -> Profile:
        return _QuadraticProfile(self.fit, foci)
