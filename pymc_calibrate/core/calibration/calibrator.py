"""The calibrated level at one place: search its domain for the worst case, then report afresh."""

from collections.abc import Callable
from copy import copy
from dataclasses import replace
from functools import cached_property, partial
from typing import Any

import numpy as np
from scipy.stats import chi2

from pymc_calibrate.core.arrays import Array
from pymc_calibrate.core.calibration import discrete
from pymc_calibrate.core.calibration.journal import Found, Journal
from pymc_calibrate.core.calibration.precision import PILOT_DRAWS, Precision
from pymc_calibrate.core.geometry.base import Domain, Domains, Geometry
from pymc_calibrate.core.geometry.paths import Place
from pymc_calibrate.core.geometry.space import Plan, SearchSpace
from pymc_calibrate.core.levels import Anchor, Shares, Tally
from pymc_calibrate.core.problem import new_seeds
from pymc_calibrate.core.search import sensitivity
from pymc_calibrate.core.search.manifolds import Manifold
from pymc_calibrate.core.search.race import FULL_DRAWS, ROUGH, Sample, Surface
from pymc_calibrate.core.search.supremum import Supremum, find_supremum
from pymc_calibrate.core.statistics.null import NullSampler

_NEAR_TIE = 0.1  # Fifty times the loosest tolerance of a refit.
_SMALL_SHARE = 0.001  # A plan with a smaller `outside_prob` is after small values.
_LEADS = 6  # As many anchors as one side usually has, so that its 95% end is among them.


class Calibrator:
    """Finds calibrated levels of one statistic.

    Every reported value uses the first of one list of seeds, which no search sees. Sharing them
    keeps a contour smooth, so that its monotone envelope does not collect noise.

    Attributes
    ----------
    domains
        What it searches: by default, the statistic's `geometry`.
    searched
        The anchors so far. A search with no solved neighbour also tries their latest worst cases.
    """

    def __init__(
        self,
        sampler: NullSampler,
        plan: Plan,
        rng: np.random.Generator,
        journal: Journal | None = None,
        domains: Domains | None = None,
    ) -> None:
        self.sampler, self.plan, self._journal = sampler, plan, journal or Journal()
        self.statistic, self.fit = sampler.statistic, sampler.statistic.fit
        self.domains = domains = domains or self.geometry
        self.space = SearchSpace(self.fit, plan, sampler.workers, domains.likelihood, domains.scale)
        self.searched: list[Anchor] = []
        self._rng, self._method = rng, domains.settings(plan.method)
        self._entropy, self._steps = new_seeds(rng, 2).tolist(), 0
        self.renew()

    @cached_property
    def geometry(self) -> Geometry:
        """The statistic's own domains."""
        return self.statistic.geometry

    def renew(self) -> None:
        """Take new seeds for the reported values, so that two ends do not err together."""
        self._seeds = new_seeds(self._rng, self.plan.draws)
        self._reported: tuple[Array, Array, Shares] | None = None

    def _step(self, find: Callable[[np.random.Generator], Found], *question: Any) -> Found:
        """Do work that simulates, with random numbers of its own, unless the journal has it."""
        self._steps += 1
        seed = [*self._entropy, self._steps]
        given = seed, self.fit.point, self.space.limit, *question
        return self._journal.recall(given, lambda: find(np.random.default_rng(seed)))

    @cached_property
    def _few_outcomes(self) -> bool:
        return discrete.is_coarse(self.fit.problem, self.fit.frame)

    @property
    def _rare(self) -> bool:
        return 0 < self.plan.outside_prob < _SMALL_SHARE

    @cached_property
    def coarse(self) -> bool:
        """Whether the contour has visible jumps, so that it must not be interpolated."""
        return self._few_outcomes or discrete.has_ties(copy(self.sampler))

    @cached_property
    def _quick(self) -> NullSampler:
        """The sampler for most draws. Where ties are rare, only those near one need be exact."""
        rarely = self.fit.problem.discrete and not self.coarse
        return self.sampler.roughly() if rarely else self.sampler

    @cached_property
    def _steering(self) -> NullSampler:
        return self._quick.for_search() if self._method.smoothing else self._quick

    @cached_property
    def _slopes(self) -> Array:
        """The statistic's slopes at the MAP. A fixed or unwhitened search does without."""
        size, method, sample = self.fit.problem.size, self._method, self._local(copy(self._quick))
        if not (method.adaptive and method.tangent and method.whiten):
            return np.empty((0, size))
        return self._step(
            lambda rng: sensitivity.slopes(sample, size, new_seeds(rng, sensitivity.PROBES))
        )

    def _split(self, domain: Domain) -> sensitivity.Split | None:
        if domain.manifold is None or domain.manifold.dimension < 2:
            return None
        tangent = np.eye(self.fit.problem.size) if domain.tangent is None else domain.tangent
        return sensitivity.split(self._slopes, tangent)

    def _local(self, sampler: NullSampler) -> Sample:
        return lambda local, seeds: sampler(self.space.frame.to_point(local), seeds)

    @cached_property
    def pilot(self) -> Array:
        """The sorted roots of some draws at the MAP."""
        sampler, count = copy(self._quick), min(self.plan.draws, PILOT_DRAWS)
        return self._step(lambda rng: _sorted_roots(sampler(self.fit.point, new_seeds(rng, count))))

    def at(
        self, place: Place, neighbour: Anchor | None = None, precision: Precision | None = None
    ) -> Anchor:
        """Calibrate at one of the geometry's places, starting from a neighbour's worst case.

        By default the value gets all of the plan's draws.
        """
        domain = self.domains.domain(place, self.space)
        threshold, centre = domain.threshold, domain.centre
        if centre is None or threshold == 0:
            return Anchor(threshold, worst=centre)
        if domain.accepted:
            return self.accepted(threshold, centre)
        wanted = precision or Precision(self.plan.draws, self.plan.draws)
        # What several steps share is found before any of them, so that none pays for it.
        steering, split = self._steering, self._split(domain)

        def find(rng: np.random.Generator) -> Anchor:
            if domain.manifold is None:
                best = self._best_of([centre, *domain.starts], threshold, wanted.draws, rng)
                return self._report(threshold, best, wanted.draws)
            surface = self._surface(steering.near(centre), threshold, split)
            found = self._search(domain, domain.manifold, surface, neighbour, wanted.search, rng)
            if found is None:
                return replace(self._report(threshold, centre, wanted.draws), converged=False)
            worst, *others = map(self.space.frame.to_point, (found.point, *found.others))
            anchor = self._report(threshold, worst, wanted.draws, found.error)
            away = self._ran_away(domain, domain.manifold, worst)
            anchor = replace(anchor, others=tuple(others), discord=found.discord)
            return replace(anchor, converged=found.converged, ran_away=away)

        self.searched.append(anchor := self._step(find, place, threshold, wanted))
        return anchor

    def accepted(self, threshold: float, point: Array) -> Anchor:
        """Return an anchor with the level 1, whose roots lower no level between it and another."""
        shares = (np.arange(self.plan.draws) + 0.5) / self.plan.draws
        roots = 2.0 * np.sqrt(threshold) + 1.0 + np.sqrt(chi2.ppf(shares, 1))
        return Anchor(threshold, Tally(roots.size, 0, roots.size), point, roots)

    def _ran_away(self, domain: Domain, manifold: Manifold, worst: Array) -> bool:
        if self.plan.bound or domain.least_ratio is None:
            return False
        excess = self.fit.pdr(worst)[0][0] - domain.least_ratio(worst)
        return bool(excess > chi2.isf(1e-6, manifold.dimension))

    def _best_of(
        self, points: list[Array], threshold: float, draws: int, rng: np.random.Generator
    ) -> Array:
        """Choose among isolated points, on draws that are not reported."""
        local = self.fit.frame.to_local(np.array(points))
        apart = [
            point
            for at, point in enumerate(points)
            if (np.linalg.norm(local[:at] - local[at], axis=1) > 0.01).all()
        ]
        if len(apart) == 1:
            return points[0]
        seeds, cutoff = new_seeds(rng, draws), self.statistic.cutoff(threshold)
        return max(apart, key=lambda at: Tally.of(self._quick.near(at)(at, seeds), cutoff).value)

    def _surface(
        self, sampler: NullSampler, threshold: float, split: sensitivity.Split | None
    ) -> Surface:
        statistic, frame = self.statistic.fresh(), self.space.frame
        return Surface(
            self._local(sampler),
            float(statistic.cutoff(threshold)),
            lambda local: statistic.cutoff(statistic.observed(frame.to_point(local))),
            split,
            lambda: self._local(copy(sampler)),
            sampler.workers.together,
        )

    def _search(
        self,
        domain: Domain,
        manifold: Manifold,
        surface: Surface,
        neighbour: Anchor | None,
        draws: int,
        rng: np.random.Generator,
    ) -> Supremum | None:
        """Return None if no start can be placed, as where the statistic never gets this large."""
        frame, method = self.space.frame, self._method

        def placed(points: list[Array]) -> list[Array]:
            found = (manifold.place(frame.to_local(point)) for point in points)
            return [point for point in found if point is not None]

        warm = []
        if neighbour is not None and neighbour.roots is not None and neighbour.worst is not None:
            warm = placed([neighbour.worst, *neighbour.others])
        leads = [] if warm else [anchor.worst for anchor in self.searched[-_LEADS:]]
        cold = placed([*domain.starts, *(lead for lead in leads if lead is not None)])
        if not warm + cold:
            return None
        polished = manifold.dimension > 0 and method.adaptive and self._few_outcomes
        if polished and manifold.dimension == 1:  # A scatter along a line misses nothing.
            found = Supremum((warm + cold)[0])
        else:
            found = find_supremum(surface, manifold, warm, cold, method, draws, rng)
        spread = [found.point, *found.others, *cold]
        polish = partial(discrete.polish, copy(self.sampler), frame, manifold, spread)
        if polished:
            return Supremum(polish(surface.cutoff, draws, rng, self._rare))
        if self._is_jagged_line(manifold, found, draws):
            return replace(found, point=polish(surface.cutoff, draws, rng))
        return found

    def _is_jagged_line(self, manifold: Manifold, found: Supremum, draws: int) -> bool:
        """Tell whether a full search ran along a line where counts leave many peaks to miss."""
        problem = self.fit.problem
        exact = problem.discrete and not problem.approximate  # Its outcomes can be reweighted.
        line = manifold.dimension == 1 and bool(self.statistic.held)
        return exact and line and found.discord > ROUGH and draws >= FULL_DRAWS

    def _report(self, threshold: float, point: Array, draws: int, error: float = 0.0) -> Anchor:
        seeds, last = self._seeds[:draws], self._reported
        if last is None or last[1].size != draws or not np.array_equal(last[0], point):
            own = copy(self.sampler), point, seeds, self._rare
            exact = self._few_outcomes and discrete.enumerated(*own)
            self._reported = last = point, *(exact or copy(self._quick).draw(point, seeds))
        statistics = last[1].copy()
        near = np.flatnonzero(np.abs(statistics - threshold) < _NEAR_TIE)
        if near.size and self._quick is not self.sampler:
            statistics[near] = copy(self.sampler)(point, seeds[near])
        tally = replace(Tally.of(statistics, self.statistic.cutoff(threshold)), search_error=error)
        return Anchor(threshold, tally, point, _sorted_roots(statistics), shares=last[2])


def _sorted_roots(statistics: Array) -> Array:
    return np.sort(np.sqrt(np.where(np.isnan(statistics), np.inf, statistics)).astype(np.float32))
