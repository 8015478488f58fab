"""Densities with many peaks: scans that find them, and second climbs for simulated data."""

from typing import NamedTuple

import numpy as np
from scipy.signal import find_peaks

from pymc_calibrate.core.arrays import Array, Mask
from pymc_calibrate.core.fitting.fit import Fit, Frame
from pymc_calibrate.core.problem import Problem

_GLANCE = np.sinh(np.linspace(-6.4, 6.4, 41))  # In standard errors, up to 300.
_POINTS, _EVEN = 4_001, 30.0  # A full scan has even steps within so many standard errors.
_PRIOR_FALL = 8.0  # It ends where the log prior has fallen so far, or at the last of `_REACHES`.
_REACHES = np.geomspace(10.0, 1e5, 41)
_PROMINENCE = 0.5
_MOST_PEAKS, _PER_PEAK = 32, 4
_OWN_PEAK = 2.0  # In standard errors. A climb from so near a mode would return to it.
_TIE = 1e-2  # In log density, above the error of a refit.


class Scan(NamedTuple):
    """The highest `peaks` along the lines that have others, and a `mesh` of points among them."""

    peaks: Array
    mesh: Array


def scan(problem: Problem, frame: Frame) -> Scan:
    """Move each coordinate alone from the frame's origin, as far as the prior allows."""
    origin, height = frame.origin, problem.log_density(frame.origin)[0, 0]
    peaks, meshes = [np.empty((0, origin.size))], [np.empty((0, origin.size))]
    for move in np.diag(1.0 / np.linalg.norm(frame.inverse, axis=1)):
        glance = origin + np.outer(_GLANCE, move)
        glance = glance[_peaks_of(problem, glance)]
        peaks.append(glance[problem.log_density(glance)[:, 0] > height + _PROMINENCE])
        if len(glance) < 2:
            continue
        ends = [sign * _reach(problem, origin, sign * move) for sign in (-1.0, 1.0)]
        low, high = np.arcsinh(np.divide(ends, _EVEN))
        steps = _EVEN * np.sinh(np.linspace(low, high, _POINTS))
        points = origin + np.outer(steps, move)
        rows = _peaks_of(problem, points)[:_MOST_PEAKS]
        knots = np.union1d(rows, [0, _POINTS - 1])
        places = np.linspace(0, knots.size - 1, _PER_PEAK * (knots.size - 1) + 1)
        peaks.append(points[rows])
        meshes.append(points[np.interp(places, np.arange(knots.size), knots).astype(int)])
    found = np.vstack(peaks)
    order = np.argsort(-problem.log_density(found)[:, 0], kind="stable")
    return Scan(found[order[:_MOST_PEAKS]], np.vstack(meshes))


def _peaks_of(problem: Problem, points: Array) -> Array:
    """Return the rows at which the density peaks, highest first."""
    heights = problem.log_density(points)[:, 0]
    rows = np.flatnonzero(np.isfinite(heights))
    heights = heights[rows]
    # Far down a slope, an integral's error can look like a peak.
    least = np.maximum(_PROMINENCE, 0.01 * (heights.max(initial=-np.inf) - heights))
    found = find_peaks(heights, prominence=least)[0]
    return rows[found[np.argsort(-heights[found], kind="stable")]]


def _reach(problem: Problem, origin: Array, move: Array) -> float:
    points = origin + np.outer(np.append(0.0, _REACHES), move)
    prior = (problem.log_density(points) - problem.log_likelihood(points, problem.observed))[:, 0]
    falls = (np.fmax.accumulate(prior) - prior)[1:] / problem.prior_weight
    return float(_REACHES[~(falls < _PRIOR_FALL)].min(initial=_REACHES[-1]))


def best_elsewhere(fit: Fit, modes: Array, datasets: Array) -> Array:
    """Return, for each data set, the highest of the fit's restarts that lies off its own mode."""
    assert fit.restarts is not None
    local, heights = fit.frame.to_local(modes), []
    for restart in fit.restarts:
        apart = np.linalg.norm(local - fit.frame.to_local(restart), axis=1) > _OWN_PEAK
        heights.append(np.where(apart, fit.problem.log_density(restart, datasets)[:, 0], np.nan))
    return fit.restarts[np.fmax(heights, -np.inf).argmax(axis=0)]


def is_higher(fit: Fit, rivals: Array, modes: Array, datasets: Array) -> Mask:
    """Tell which rivals beat the modes. Of two mirror images, the one nearer the MAP wins."""
    heights = [fit.problem.log_density(at, datasets)[:, 0] for at in (rivals, modes)]
    away, own = (np.linalg.norm(fit.frame.to_local(at), axis=1) for at in (rivals, modes))
    return heights[0] - heights[1] > np.where(away < own - _OWN_PEAK, -_TIE, _TIE)
