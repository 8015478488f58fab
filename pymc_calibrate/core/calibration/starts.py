"""Where a search may start: directions in which the worst case may lie, and a region's tips."""

import numpy as np

from pymc_calibrate.core.arrays import Array
from pymc_calibrate.core.fitting.fit import Fit, curvature, local_height
from pymc_calibrate.core.fitting.region import Region
from pymc_calibrate.core.search.manifolds import LevelSet

AXES = 6
"""The most axes of one kind that supply starts."""


def guesses(fit: Fit) -> Array:
    """Return unit directions, whitened, in which the worst case may lie.

    The prior biases the MAP most away from its own mode, and along the axes where it is
    strongest. The other axes are those along which the posterior is most skewed.
    """
    problem, frame, size = fit.problem, fit.frame, fit.problem.size
    away = frame.basis @ problem.log_likelihood(fit.point, problem.observed)[0, 1:]
    likelihood = curvature(problem.density, frame, problem.observed, problem.without_prior)
    shares, axes = np.linalg.eigh(np.nan_to_num(likelihood))
    strong = axes.T[shares < 0.95][: AXES // 2]
    marginal = (frame.basis / np.linalg.norm(frame.basis, axis=0)).T
    skews = np.sqrt(fit.pdr(frame.to_point(2.0 * marginal))[0]) - 2.0
    skewed = marginal[np.argsort(-np.abs(skews), kind="stable")]
    directions = np.vstack([strong, skewed])[: min(AXES, 2 * size)]
    if np.linalg.norm(away) > 1e-6:
        directions = np.vstack([away / np.linalg.norm(away), directions])
    return np.stack([directions, -directions], axis=1).reshape(-1, size)


def farthest_points(region: Region, limit: float) -> list[Array]:
    """Return the local maxima of the Wald statistic within the bound, highest first."""
    fit = region.fit
    frame = fit.wald_frame if fit.beyond is None else fit.frame
    height = local_height(region.walled(region.walls), frame)
    boundary = LevelSet(height, limit, fit.problem.size)
    found: list[Array] = []
    for direction in frame.to_local(fit.frame.to_point(guesses(fit))):
        point = boundary.place(direction)
        if point is None:
            return []
        rate = 1.0
        for _ in range(200):
            moved = boundary.retract(point, rate * boundary.project(point, point))
            gain = np.linalg.norm(moved) / np.linalg.norm(point) - 1.0
            point, rate = (moved, 1.5 * rate) if gain > 0 else (point, rate / 3.0)
            if 0 <= gain < 1e-5 or rate < 1e-3:
                break
        if all(np.linalg.norm(point - other) > 0.3 * np.linalg.norm(point) for other in found):
            found.append(point)
    return [frame.to_point(point) for point in sorted(found, key=np.linalg.norm, reverse=True)]
