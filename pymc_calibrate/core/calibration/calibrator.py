"""The calibrated level at one place: search its domain for the worst case, then report afresh."""

from copy import copy
from dataclasses import replace
from functools import cached_property

import numpy as np
from scipy.stats import chi2

from pymc_calibrate.core.arrays import Array
from pymc_calibrate.core.calibration import discrete
from pymc_calibrate.core.geometry.base import Domain
from pymc_calibrate.core.geometry.paths import Place
from pymc_calibrate.core.geometry.space import Plan, SearchSpace
from pymc_calibrate.core.levels import Anchor, Shares, Tally
from pymc_calibrate.core.problem import new_seeds
from pymc_calibrate.core.search import sensitivity
from pymc_calibrate.core.search.manifolds import Manifold
from pymc_calibrate.core.search.race import Sample, Surface, effort
from pymc_calibrate.core.search.supremum import Supremum, find_supremum, outdoes
from pymc_calibrate.core.statistics.null import NullSampler

_FIRST_SEARCH, _LATER_SEARCH = 30_000, 8_000  # Their usual refits, at full effort.
_NEAR_TIE = 0.1  # Fifty times the loosest tolerance of a refit.


def expected_refits(plan: Plan, points: int) -> int:
    """Guess the cost of a contour with so many searched points, for the time that is left."""
    method = plan.method
    if plan.plugin or not method.adaptive:
        fixed = 2 * method.iterations * method.batch_size * method.starts
        return points * (plan.draws + (0 if plan.plugin else fixed))
    searches = _FIRST_SEARCH + (points - 1) * _LATER_SEARCH
    return points * plan.draws + round(effort(plan.draws) * searches)


class Calibrator:
    """Finds calibrated levels of one statistic.

    Every reported value uses one set of seeds that no search sees. Sharing them keeps a contour
    smooth, so that its monotone envelope does not collect noise.
    """

    def __init__(self, sampler: NullSampler, plan: Plan, rng: np.random.Generator) -> None:
        self.sampler, self.plan, self._rng = sampler, plan, rng
        self.statistic, self.fit = sampler.statistic, sampler.statistic.fit
        self.geometry = self.statistic.geometry
        self.space = SearchSpace(self.fit, plan, sampler.workers, self.geometry.likelihood)
        self._seeds, self._method = new_seeds(rng, plan.draws), self.geometry.settings(plan.method)
        self._reported: tuple[Array, Array, Shares] | None = None

    @cached_property
    def _few_outcomes(self) -> bool:
        return discrete.is_coarse(self.fit.problem, self.fit.frame)

    @cached_property
    def coarse(self) -> bool:
        """Whether the contour has visible jumps, so that it must not be interpolated."""
        return self._few_outcomes or discrete.has_ties(self.sampler)

    @cached_property
    def _quick(self) -> NullSampler:
        """The sampler for most draws. Where ties are rare, only those near one need be exact."""
        rarely = self.fit.problem.discrete and not self.coarse
        return self.sampler.roughly() if rarely else self.sampler

    @cached_property
    def _slopes(self) -> Array:
        """The statistic's slopes at the MAP. A fixed or unwhitened search does without."""
        size, method = self.fit.problem.size, self._method
        if not (method.adaptive and method.tangent and method.whiten):
            return np.empty((0, size))
        seeds = new_seeds(self._rng, sensitivity.PROBES)
        return sensitivity.slopes(self._local(self._quick), size, seeds)

    def _split(self, manifold: Manifold, tangent: Array | None) -> sensitivity.Split | None:
        tangent = np.eye(self.fit.problem.size) if tangent is None else tangent
        return sensitivity.split(self._slopes, tangent) if manifold.dimension > 1 else None

    def _local(self, sampler: NullSampler) -> Sample:
        return lambda local, seeds: sampler(self.space.frame.to_point(local), seeds)

    def pilot(self, count: int) -> Array:
        """Return the sorted roots of some draws at the MAP."""
        return _sorted_roots(self._quick(self.fit.point, new_seeds(self._rng, count)))

    def at(self, place: Place, neighbour: Anchor | None = None) -> Anchor:
        """Calibrate at one of the geometry's places, starting from a neighbour's worst case."""
        domain = self.geometry.domain(place, self.space)
        threshold, centre = domain.threshold, domain.centre
        if centre is None or threshold == 0:
            return Anchor(threshold, worst=centre)
        if domain.accepted:
            return self.accepted(threshold, centre)
        if domain.manifold is None:
            return self._report(threshold, self._best_of([centre, *domain.starts], threshold))
        anchor = self._search(domain, domain.manifold, neighbour)
        anchor = anchor or replace(self._report(threshold, centre), converged=False)
        if self.plan.bound or domain.least_ratio is None or anchor.worst is None:
            return anchor
        excess = self.fit.pdr(anchor.worst)[0][0] - domain.least_ratio(anchor.worst)
        return replace(anchor, ran_away=bool(excess > chi2.isf(1e-6, domain.manifold.dimension)))

    def accepted(self, threshold: float, point: Array) -> Anchor:
        """Return an anchor with the level 1, whose roots lower no level between it and another."""
        shares = (np.arange(self.plan.draws) + 0.5) / self.plan.draws
        roots = 2.0 * np.sqrt(threshold) + 1.0 + np.sqrt(chi2.ppf(shares, 1))
        return Anchor(threshold, Tally(roots.size, 0, roots.size), point, roots)

    def _best_of(self, points: list[Array], threshold: float) -> Array:
        """Choose among isolated points, on draws that are not reported."""
        local = self.fit.frame.to_local(np.array(points))
        apart = [
            point
            for at, point in enumerate(points)
            if (np.linalg.norm(local[:at] - local[at], axis=1) > 0.01).all()
        ]
        if len(apart) == 1:
            return points[0]
        seeds, cutoff = new_seeds(self._rng, self.plan.draws), self.statistic.cutoff(threshold)
        return max(apart, key=lambda at: Tally.of(self._quick(at, seeds), cutoff).exceedances)

    def _search(
        self, domain: Domain, manifold: Manifold, neighbour: Anchor | None
    ) -> Anchor | None:
        """Return None if no start can be placed, as where the statistic never gets this large."""
        frame, statistic, threshold = self.space.frame, self.statistic, domain.threshold

        def placed(points: list[Array]) -> list[Array]:
            found = (manifold.place(frame.to_local(point)) for point in points)
            return [point for point in found if point is not None]

        warm = []
        if neighbour is not None and neighbour.roots is not None and neighbour.worst is not None:
            warm = placed([neighbour.worst, *neighbour.others])
        cold = placed(list(domain.starts))
        if not warm + cold:
            return None
        cutoff = float(statistic.cutoff(threshold))
        surface = Surface(
            self._local(self._quick),
            cutoff,
            lambda local: statistic.cutoff(statistic.observed(frame.to_point(local))),
            self._split(manifold, domain.tangent),
            lambda: self._local(copy(self._quick)),
            self.sampler.workers.together,
        )
        method, draws = self._method, self.plan.draws
        if neighbour is not None and neighbour.challenges is not None:
            own = frame.to_local(neighbour.challenges.worst)  # type: ignore[arg-type]
            if not warm or not outdoes(surface, manifold, warm[0], own, method, draws, self._rng):
                return neighbour.challenges
            warm, cold = [warm[0], own], []
        polished = manifold.dimension > 0 and method.adaptive and self._few_outcomes
        if polished and manifold.dimension == 1:  # A scatter along a line misses nothing.
            found = Supremum((warm + cold)[0])
        else:
            found = find_supremum(surface, manifold, warm, cold, method, draws, self._rng)
        if polished:
            spread = [found.point, *found.others, *cold]
            best = discrete.polish(self.sampler, frame, manifold, spread, cutoff, draws, self._rng)
            found = Supremum(best)
        anchor = self._report(threshold, frame.to_point(found.point))
        others = tuple(frame.to_point(point) for point in found.others)
        return replace(anchor, others=others, converged=found.converged)

    def _report(self, threshold: float, point: Array) -> Anchor:
        if self._reported is None or not np.array_equal(self._reported[0], point):
            exact = self._few_outcomes and discrete.enumerated(self.sampler, point, self._seeds)
            self._reported = point, *(exact or self._quick.draw(point, self._seeds))
        _, statistics, shares = self._reported
        near = np.flatnonzero(np.abs(statistics - threshold) < _NEAR_TIE)
        if near.size and self._quick is not self.sampler:
            statistics[near] = self.sampler(point, self._seeds[near])
        tally = Tally.of(statistics, self.statistic.cutoff(threshold))
        return Anchor(threshold, tally, point, _sorted_roots(statistics), shares=shares)


def _sorted_roots(statistics: Array) -> Array:
    return np.sort(np.sqrt(np.where(np.isnan(statistics), np.inf, statistics)).astype(np.float32))
