"""Stopping early, where all that is asked is whether a level exceeds some α.

Draws stop once their exceedances show that it does, as in Besag and Clifford's test. Only a value
that has had all of its draws is at most α, so stopping adds no false rejection.
"""

from collections.abc import Iterator

import numpy as np
from scipy.special import bdtrc

from pymc_calibrate.core.arrays import Array, Seeds
from pymc_calibrate.core.calibration.calibrator import Calibrator
from pymc_calibrate.core.calibration.precision import Precision
from pymc_calibrate.core.geometry.paths import Place
from pymc_calibrate.core.geometry.space import Plan, least_limit
from pymc_calibrate.core.levels import Anchor, Shares, Tally
from pymc_calibrate.core.statistics.null import NullSampler

_FIRST_LOOK = 32
_RISK = 5e-4  # At each look, of stopping for a level that is α.


def is_above(tally: Tally, alpha: float) -> bool:
    """Tell whether so many exceedances have settled that the level exceeds α."""
    return bool(bdtrc(tally.exceedances - 1, tally.draws, alpha) < _RISK)


def looks(sampler: NullSampler, point: Array, threshold: float, seeds: Seeds) -> Iterator[Anchor]:
    """Yield the p-value at a point from twice as many draws each time, and last from all."""
    statistics, counts = np.empty(0), np.zeros(2)
    while (done := statistics.size) < seeds.size:
        more, shares = sampler.draw(point, seeds[done : max(2 * done, _FIRST_LOOK)])
        statistics, counts = np.append(statistics, more), counts + more.size * np.array(shares)
        tally = Tally.of(statistics, sampler.statistic.cutoff(threshold))
        yield Anchor(threshold, tally, point, shares=Shares(*(counts / tally.draws).tolist()))


class Glance(Calibrator):
    """Looks at each domain's likeliest start alone, with no search and before any bound is known.

    A supremum is at least the p-value at any of its points. So if one that every bound holds is
    above α, it has `settled` the question.
    """

    def __init__(
        self, sampler: NullSampler, plan: Plan, rng: np.random.Generator, alpha: float
    ) -> None:
        super().__init__(sampler, plan, rng)
        self._alpha = alpha
        self._limit = least_limit(plan.outside_prob) if plan.search == "bounded" else np.inf
        self.settled: Anchor | None = None

    def at(
        self, place: Place, neighbour: Anchor | None = None, precision: Precision | None = None
    ) -> Anchor:
        domain, frame = self.geometry.domain(place, self.space), self.space.frame
        found, points = Anchor(domain.threshold), [domain.centre]
        if domain.centre is None or domain.threshold == 0 or domain.accepted or self.settled:
            return found
        if domain.manifold is not None:
            placed = map(domain.manifold.place, frame.to_local(np.array(domain.starts)))
            points = [frame.to_point(local) for local in placed if local is not None]
        heights = self.space.likelihood.ratio(np.array(points))[0] if points else np.empty(0)
        if not (heights <= self._limit).any():
            return found
        point, seeds = np.array(points)[np.argmin(heights)], self._seeds[: self.plan.draws // 2]
        for look in looks(self.sampler.near(point), point, domain.threshold, seeds):
            if look.tally and is_above(look.tally, self._alpha):
                self.settled = look
            if self.settled or look.level < self._alpha:
                break
        return found
