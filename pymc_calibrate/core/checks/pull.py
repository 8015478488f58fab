"""Measures whether the prior makes a null distribution wide, and along which coordinates."""

from dataclasses import replace

import numpy as np

from pymc_calibrate.core.arrays import Array
from pymc_calibrate.core.problem import new_seeds
from pymc_calibrate.core.statistics.base import Statistic
from pymc_calibrate.core.statistics.null import NullSampler

_DRAWS = 200
_WEIGHT = 0.01  # The weight of the log prior, as for a Normal one that is ten times as wide.
_CLEARLY = 0.8  # Well beyond the Monte Carlo error of two quantiles on the same data sets.


def pulled_coordinates(statistic: Statistic, point: Array) -> list[int] | None:
    """Return the coordinates whose prior inflates T at a point, or none if a wide one does too.

    None means that too many refits failed to tell.
    """
    fit, problem = statistic.fit, statistic.fit.problem
    seeds = new_seeds(np.random.default_rng(0), _DRAWS)
    draws = [
        NullSampler(type(statistic)(replace(fit, problem=version), statistic.foci))(point, seeds)
        for version in (problem, problem.tempered(_WEIGHT * problem.prior_weight))
    ]
    roots = np.sqrt(np.array(draws)[:, np.isfinite(draws).all(axis=0)])
    if roots.shape[1] < _DRAWS / 2:
        return None
    if np.quantile(roots[1], 0.9) > _CLEARLY * np.quantile(roots[0], 0.9):
        return []
    slopes = (problem.log_density(point) - problem.log_likelihood(point, problem.observed))[0, 1:]
    pulls = np.nan_to_num(np.abs(slopes)) * np.linalg.norm(fit.frame.basis, axis=0)
    # Far along a plateau the prior is steep, and moves nothing that the data can see.
    felt = pulls * (np.clip(point, *fit.walls.starts) == point)
    pulls = felt if felt.max() > 1.0 else pulls
    return [int(at) for at in np.argsort(-pulls) if pulls[at] >= pulls.max() / 2.0]
