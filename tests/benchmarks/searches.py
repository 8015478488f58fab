"""Counts the refits with which a search comes near a supremum. Nothing here is timed."""

from unittest.mock import patch

import numpy as np

from pymc_calibrate import SPRSA
from pymc_calibrate.core.calibration.calibrator import Calibrator, Plan
from pymc_calibrate.core.problem import new_seeds
from pymc_calibrate.core.search.race import Race
from pymc_calibrate.core.statistics.null import NullSampler

NEAR = 0.01
SEEDS = range(1, 6)
JUDGE = new_seeds(np.random.default_rng(0), 20_000)


def level(statistic, threshold, point):
    return np.mean(~(NullSampler(statistic)(point, JUDGE) < threshold))


def leaders(statistic, threshold, method, draws, seed):
    """Return the refits spent and the leading point, at each ranking of a search's starts."""
    counts, found, rank = [], [], Race.rank
    sampler = NullSampler(statistic, on_refits=counts.append)
    calibrator = Calibrator(sampler, Plan(draws, method), np.random.default_rng(seed))

    def watched(race, runners, most):
        ranked = rank(race, runners, most)
        found.append((sum(counts), calibrator._frame.to_point(ranked[0].best)))
        return ranked

    with patch.object(Race, "rank", watched):
        calibrator.at_threshold(threshold)
    return found


def supremum(statistic, threshold):
    thorough = SPRSA(starts=8, batch_size=100)
    return level(statistic, threshold, leaders(statistic, threshold, thorough, 10_000, 0)[-1][1])


def default_refits(statistic, threshold, best, budgets):
    """Return when the seeds' mean comes near and stays near, and when the search stops.

    Its effort is set by `draws`, for which the first of the budgets that ends near is taken.
    """
    for draws in budgets:
        runs = [leaders(statistic, threshold, SPRSA(), draws, seed) for seed in SEEDS]
        arrivals = []
        for stage in reversed(range(max(map(len, runs)))):
            refits, points = zip(*(run[min(stage, len(run) - 1)] for run in runs), strict=True)
            if np.mean([level(statistic, threshold, point) for point in points]) < best - NEAR:
                break
            arrivals.append(np.mean(refits))
        if arrivals:
            return arrivals[-1], arrivals[0]
    return np.inf, np.inf


def published_refits(statistic, threshold, best, **changes):
    """Return the least refits at which the seeds' mean is near, and whether it ever was.

    The paper's algorithm pays for its steps alone, not for our check of its convergence.
    """

    def suffices(iterations):
        method = SPRSA.published(iterations=iterations, **changes)
        points = [leaders(statistic, threshold, method, 100, seed)[-1][1] for seed in SEEDS]
        return np.mean([level(statistic, threshold, point) for point in points]) >= best - NEAR

    full = SPRSA.published().iterations
    budgets = [round(100 * 2 ** (power / 2)) for power in range(18)]
    least = next(filter(suffices, budgets[:11]), None)
    # The long budgets take minutes each, so they are tried only if the paper's own suffices.
    if least is None and suffices(full):
        least = next(filter(suffices, budgets[11:]), full)
    return 2 * (least or full), least is not None
