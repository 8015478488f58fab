"""The last stage of a search when the data take few distinct values.

The p-value function then jumps wherever an outcome crosses the threshold, and its supremum is the
tip of a tooth that the smoothed search cannot see. One pool of simulated outcomes, reweighted by
the likelihood, gives the hard p-value at many nearby points with almost no noise between them.
"""

import numpy as np
from scipy.special import logsumexp

from pymc_calibrate.core.arrays import Array, Mask, Seeds
from pymc_calibrate.core.fitting.fit import Frame
from pymc_calibrate.core.fitting.rescue import AT_EDGE, NO_MODE
from pymc_calibrate.core.levels import Shares
from pymc_calibrate.core.problem import Problem, new_seeds
from pymc_calibrate.core.search.manifolds import Manifold
from pymc_calibrate.core.statistics.null import Endings, NullSampler

_POOL_DRAWS = 1_500
_POOL_POINTS = 12
_REFITS_PER_DRAW = 3
_NOT_REFITTED = -1
_MOST_ENUMERATED = 4  # Observations. More of them have too many outcomes for draws to exhaust.
_RARE_DRAWS = 200_000  # They meet a hundred times the outcomes that add up to 0.0005.
_UNSEEN = 10.0  # Draws' worth of probability that the outcomes which never came up may have.


def _outcomes(problem: Problem, frame: Frame, datasets: Array) -> tuple[Array, Array]:
    """Return one data set for each distinct likelihood function, and how often each came up."""
    rng = np.random.default_rng(0)
    keys = [
        problem.log_density(frame.to_point(rng.normal(0, 0.1, problem.size)), datasets)[:, 1:]
        @ (rng.standard_normal(problem.size) @ frame.basis)
        for _ in range(2)
    ]
    # Rounding splits a few classes in two, which costs time but no accuracy.
    rounded = np.round(np.nan_to_num(keys[0]), 8) + 1j * np.round(np.nan_to_num(keys[1]), 8)
    _, first, counts = np.unique(rounded, return_index=True, return_counts=True)
    return datasets[first], counts.astype(float)


def is_coarse(problem: Problem, frame: Frame) -> bool:
    """Tell whether single outcomes are likely enough to leave visible jumps in a contour."""
    if not problem.discrete:
        return False
    count = int(np.clip(2_000_000 // problem.observed.size, 100, 600))
    datasets = problem.simulate(frame.origin, new_seeds(np.random.default_rng(0), count))
    return _often_equal(_outcomes(problem, frame, datasets)[1])


def has_ties(sampler: NullSampler) -> bool:
    """Tell whether a statistic has such ties, as one of a discrete part of a mixed model does."""
    fit = sampler.statistic.fit
    if not fit.problem.discrete or not sampler.statistic.foci:
        return False
    statistics = sampler(fit.point, new_seeds(np.random.default_rng(0), 200))
    roots = np.round(np.sqrt(statistics[np.isfinite(statistics)]), 4)
    return _often_equal(np.unique(roots, return_counts=True)[1].astype(float))


def _often_equal(counts: Array) -> bool:
    """Tell whether two draws coincide with a chance that a contour's Monte Carlo error shows."""
    return bool(counts @ (counts - 1) > counts.sum() * (counts.sum() - 1) / 150)


def _distinct(datasets: Array) -> tuple[Array, Array]:
    """Return `np.unique` of the rows with their counts, which is several times slower itself."""
    ordered = datasets[np.lexsort(datasets.T[::-1])]
    starts = np.flatnonzero(np.append(True, (ordered[1:] != ordered[:-1]).any(axis=1)))
    return ordered[starts], np.diff(starts, append=len(ordered)).astype(float)


def enumerated(
    sampler: NullSampler, point: Array, seeds: Seeds, rare: bool = False
) -> tuple[Array, Shares] | None:
    """Return draws of T in their exact proportions, if the seeds meet nearly every outcome.

    Monte Carlo error in a tooth's height would move an interval's end by the whole tooth. Small
    values rest on `rare` outcomes, which take more seeds to meet.
    """
    problem = sampler.statistic.fit.problem
    if problem.observed.size > _MOST_ENUMERATED or problem.approximate:
        return None
    draws, more = seeds.size, max(_RARE_DRAWS - seeds.size, 0) * rare
    seeds = np.append(seeds, new_seeds(np.random.default_rng(seeds[:2]), more))
    datasets, seen = _distinct(problem.simulate(point, seeds))
    masses = np.exp(problem.log_likelihood(point, datasets)[:, 0])
    if not -1e-9 < 1.0 - masses.sum() < min(_UNSEEN / draws, 0.002):
        return None
    if (np.abs(np.sqrt(seen) - np.sqrt(masses * seeds.size)) > 2.5).any():  # Five standard errors.
        return None  # A user's simulator may differ from the likelihood, and it has the last word.
    statistics, endings = sampler.refit(point, datasets)
    if np.isnan(statistics).any():
        return None
    order = np.argsort(statistics)
    # Rounding, and the outcomes that never came up, go to the largest statistic.
    totals = np.append(np.floor(np.cumsum(masses[order])[:-1] * draws), draws)
    counts = np.diff(totals, prepend=0.0).astype(int)
    return np.repeat(statistics[order], counts), Shares(float(masses @ (endings == AT_EDGE)))


def polish(
    sampler: NullSampler,
    frame: Frame,
    manifold: Manifold,
    starts: list[Array],
    cutoff: float,
    draws: int,
    rng: np.random.Generator,
    rare: bool = False,
) -> Array:
    """Return the point with the largest hard p-value, by a random search that closes in.

    Where that is the chance of `rare` outcomes, the pool is larger.
    """
    fit = sampler.statistic.fit
    problem = fit.problem

    def scatter(centres: list[Array], count: int, spread: float) -> list[Array]:
        points = []
        for index in range(count):
            centre = centres[index % len(centres)]
            tangent = manifold.project(centre, rng.standard_normal(centre.size))
            length = spread * manifold.radius(centre) / np.sqrt(manifold.dimension)
            points.append(manifold.retract(centre, length * tangent))
        return points

    sources = frame.to_point(np.array(starts[:1] + scatter(starts, _POOL_POINTS - 1, 0.5)))
    each = _RARE_DRAWS // _POOL_POINTS if rare else min(draws // 8, _POOL_DRAWS)
    each = max(100, min(1_000_000 // problem.observed.size, each))
    drawn = np.concatenate([problem.simulate(point, new_seeds(rng, each)) for point in sources])
    datasets, counts = _outcomes(problem, fit.frame, drawn)
    mixture = logsumexp([problem.log_likelihood(at, datasets)[:, 0] for at in sources], axis=0)

    pooled = np.full(len(datasets), np.nan), np.full(len(datasets), _NOT_REFITTED, np.int8)

    def refitted(point: Array, rows: Mask) -> tuple[Array, Endings]:
        if not sampler.statistic.held:
            return sampler.refit(point, datasets[rows])
        # A marginal statistic is the same all over its slice, so each outcome is refitted once.
        statistics, endings = pooled
        new = rows & (endings == _NOT_REFITTED)
        statistics[new], endings[new] = sampler.refit(point, datasets[new])
        return statistics[rows], endings[rows]

    def p_value(local: Array) -> float:
        point = frame.to_point(local)
        ratios = np.exp(problem.log_likelihood(point, datasets)[:, 0] - mixture)
        weights = np.nan_to_num(counts * ratios / each)
        kept = weights > 1e-5
        statistics, endings = refitted(point, kept)
        answered = max(1.0 - weights[kept] @ (endings == NO_MODE), 1e-9)
        return float(weights[kept] @ (statistics >= cutoff) / answered)

    count = int(np.clip(_REFITS_PER_DRAW * draws // len(datasets), 24, 320))
    scored = [(p_value(point), point) for point in starts]
    for spread, share, leaders in ((0.6, 2, len(starts)), (0.15, 4, 5), (0.04, 8, 3), (0.01, 8, 2)):
        scored.sort(key=lambda pair: -pair[0])
        centres = [point for _, point in scored[:leaders]]
        scored += [(p_value(point), point) for point in scatter(centres, count // share, spread)]
    return max(scored, key=lambda pair: pair[0])[1]
