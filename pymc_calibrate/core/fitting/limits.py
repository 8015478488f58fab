"""Fits whose mode is on the edge of the space or at infinity, and frames for lopsided densities."""

import numpy as np
from scipy.optimize import brentq

from pymc_calibrate.core.arrays import Array
from pymc_calibrate.core.fitting.fit import Fit, Frame, climb, curvature, whiten
from pymc_calibrate.core.problem import Focus, Problem

_NEARLY = 4e-3  # The Newton decrement at which a climb toward a limit is as good as there.
_LENGTHS = np.geomspace(1e-3, 1e3, 97)
_LEVEL = 2.0  # A density that falls by under a half in so many of a frame's units is on a plateau.


def drops(problem: Problem, point: Array, steps: Array) -> Array:
    """Return how far the log density falls along each step (row 0) and against it (row 1)."""
    values = problem.log_density(np.vstack([point, point + steps, point - steps]))[:, 0]
    falls = (values[0] - values[1:]).reshape(2, -1)
    return np.where(np.isnan(falls), np.inf, falls)


def scales(problem: Problem, point: Array) -> Array:
    """Find, for each coordinate alone, a step over which the log density bends by about one."""
    low, high = np.full(point.size, -40.0), np.full(point.size, 40.0)
    target = max(1.0, 1e-9 * abs(problem.log_density(point)[0, 0]))
    for _ in range(9):
        middle = (low + high) / 2.0
        small = np.abs(drops(problem, point, np.diag(np.exp(middle))).sum(axis=0)) < target
        low, high = np.where(small, middle, low), np.where(small, high, middle)
    return np.where(low > 39.0, 1.0, np.exp(low))


def _curvature(problem: Problem, frame: Frame) -> Array:
    return curvature(problem.density, frame, problem.observed, problem.context)


def steep_frame(problem: Problem, point: Array) -> Frame | None:
    """Return a frame in which each axis is as long as the density's fall from 1/2 to 2.

    For a Normal density that is a standard deviation. Beside a plateau the Hessian makes the axis
    far too long, and this measures it on its steeper side. None if some axis never falls so far.
    """
    diagonal = Frame(point, np.diag(scales(problem, point)))
    axes = np.linalg.eigh(np.nan_to_num(_curvature(problem, diagonal)))[1].T @ diagonal.basis
    units = np.full(point.size, np.inf)
    for index, axis in enumerate(axes):
        for falls in drops(problem, point, np.outer(_LENGTHS, axis)):
            heights = np.log(np.clip(np.maximum.accumulate(falls), 1e-9, 1e9))
            near, far = np.interp(np.log([0.5, 2.0]), heights, _LENGTHS, right=np.inf)
            units[index] = min(units[index], far - near if far < np.inf else far)
    return Frame(point, units[:, None] * axes) if np.isfinite(units).all() else None


def standard_error(fit: Fit, focus: Focus, frame: Frame) -> float:
    """Return how far a scalar moves while the density falls by about a half.

    Its slope tells that, unless the fit is on a plateau, where a probability hardly moves at all.
    """
    problem, point = fit.problem, fit.point
    [row] = focus(point, problem.context)
    error = float(np.linalg.norm(slope := frame.basis @ row[1:]))
    if focus.kernel is None or not error > 0:
        return error
    axis = slope @ frame.basis / error
    if drops(problem, point, _LEVEL * axis[None]).max() > 0.5:
        return error
    steps = np.outer(_LENGTHS[_LENGTHS > _LEVEL], axis)
    for step, falls in zip(steps, drops(problem, point, steps).T, strict=True):
        if falls.max() > 0.5:
            there = focus(point + (step if falls[0] > 0.5 else -step), problem.context)[0, 0]
            return max(error, float(np.nan_to_num(abs(there - row[0]), posinf=0.0)))
    return error


def _back_on_slope(problem: Problem, frame: Frame) -> Frame:
    """Undo a long step onto the plateau, where an optimiser could not tell which way it rises."""
    point, slight = frame.origin, _NEARLY / 30.0

    def excess(length: float, step: Array) -> float:
        return float(min(drops(problem, point, length * step[None])[0, 0], 1.0)) - slight

    for step in (*frame.basis, *-frame.basis):
        if excess(1.0, step) < 0 < excess(_LENGTHS[-1], step) and excess(10.0, -step) < 0:
            point = point + brentq(excess, 1.0, _LENGTHS[-1], (step,), xtol=0.01) * step
    return Frame(point, frame.basis)


def limit_fit(problem: Problem, starts: list[Array], height: float) -> Fit | None:
    """Return the fit if the density levels off at this height, on the way to an edge."""
    data = problem.density, problem.observed, problem.context
    # A start that is far along the plateau would leave the frame's origin there.
    for start in sorted(starts, key=lambda start: float(np.linalg.norm(start))):
        diagonal = Frame(start, np.diag(scales(problem, start)))
        frame = Frame(start, whiten(diagonal.basis, _curvature(problem, diagonal), 1e-6))
        for tolerance in (_NEARLY, _NEARLY / 30.0):  # The first may stop on a slight slope.
            [value], _, [point] = climb(*data, frame, tolerance=tolerance)
            if not value > height - 0.1 or (steep := steep_frame(problem, point)) is None:
                break
            frame = _back_on_slope(problem, steep)
            point = frame.origin
            [limit], _, [beyond] = climb(*data, frame)
            short = limit - problem.log_density(point)[0, 0]
            moved = np.linalg.norm(frame.to_local(beyond)) > 1.0  # On a ridge it would stay.
            if limit > height - 0.01 and short < _NEARLY and moved:
                wald_frame = Frame(point, whiten(frame.basis, _curvature(problem, frame)))
                return Fit(problem, float(limit), frame, wald_frame, beyond)
    return None
