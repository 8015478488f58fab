"""Where a search may go, and where it may start.

`docs/method.md` shows why a bound on the search keeps the calibration valid.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.stats import chi2

from pymc_calibrate.core.arrays import Array
from pymc_calibrate.core.fitting.fit import Fit, Frame, curvature, local_height
from pymc_calibrate.core.fitting.likelihood import Likelihood
from pymc_calibrate.core.fitting.walls import highest_limit
from pymc_calibrate.core.search.manifolds import LevelSet
from pymc_calibrate.core.search.settings import SPRSA
from pymc_calibrate.core.workers import Workers

AXES = 6
"""The most axes of one kind that supply starts."""


@dataclass(frozen=True, eq=False)
class Bound:
    """The region {B ≤ limit}, which misses the truth with `outside_prob`.

    Attributes
    ----------
    far
        Its tips. The model is least like it is at the MAP there, so searches start there too.
    wanted
        The `outside_prob` that was asked for, which may not have been reached.
    failed
        The share of the refits at the limit that failed, which `outside_prob` includes.
    """

    likelihood: Likelihood
    limit: float
    outside_prob: float
    far: list[Array]
    wanted: float
    failed: float

    @property
    def is_open(self) -> bool:
        """Whether it reaches to infinity, as toward a group scale of zero."""
        return bool(self.likelihood.open_ends(self.limit).size)


def least_limit(outside_prob: float) -> float:
    """Return the least limit of any bound. A strong prior could shrink one onto the MAP."""
    return float(chi2.isf(outside_prob, 1))


@dataclass(frozen=True)
class Plan:
    """How each calibrated level is found. The `bound` is added once it is known."""

    draws: int
    method: SPRSA
    search: str = "unbounded"
    outside_prob: float = 0.0
    bound: Bound | None = None

    @property
    def plugin(self) -> bool:
        """Whether there is no search."""
        return self.search == "plugin"

    @property
    def added(self) -> float:
        """What bounding the search adds to each level."""
        return self.bound.outside_prob if self.bound else 0.0


class SearchSpace:
    """The parameters that a plan lets searches visit.

    Attributes
    ----------
    scale
        The frame in which the searched sets are round: one given, a likelihood's or the fit's.
    frame
        The one that the search moves in.
    limit
        The largest B that counts as likely.
    tips
        Where the Wald statistic is largest within the bound. Empty if there is no bound.
    """

    def __init__(
        self,
        fit: Fit,
        plan: Plan,
        workers: Workers,
        likelihood: Likelihood | None,
        scale: Frame | None = None,
    ) -> None:
        self.fit, self.plugin, self.bound, self.workers = fit, plan.plugin, plan.bound, workers
        likelihood = plan.bound.likelihood if plan.bound else likelihood
        self.likelihood = likelihood or Likelihood(fit)
        self.scale = scale or (likelihood.frame if likelihood else fit.frame)
        self.frame = self.scale if plan.method.whiten else Frame(fit.point, np.eye(fit.point.size))
        self.limit = plan.bound.limit if plan.bound else highest_limit(fit.problem.size)
        self.tips = plan.bound.far if plan.bound else []

    @cached_property
    def guesses(self) -> Array:
        """Steps of one standard error, in the units of the set that is searched."""
        steps = _guesses(self.fit) @ self.fit.frame.basis
        return steps / np.linalg.norm(steps @ self.scale.inverse, axis=1, keepdims=True)


def _guesses(fit: Fit) -> Array:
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


def farthest_points(likelihood: Likelihood, limit: float) -> list[Array]:
    """Return the local maxima of the Wald statistic within the bound, highest first."""
    fit = likelihood.fit
    frame = fit.wald_frame if fit.beyond is None else fit.frame
    height = local_height(likelihood.walled(likelihood.walls), frame)
    boundary = LevelSet(height, limit, fit.problem.size)
    found: list[Array] = []
    for direction in frame.to_local(fit.frame.to_point(_guesses(fit))):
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
