"""Single calibrated values: of a hypothesis, or at one point."""

import numpy as np

from pymc_calibrate.core.arrays import Array
from pymc_calibrate.core.calibration.decision import is_above, looks
from pymc_calibrate.core.calibration.precision import Budget
from pymc_calibrate.core.geometry.base import Hypothesis
from pymc_calibrate.core.geometry.space import Plan
from pymc_calibrate.core.jobs.base import Samplers, Search
from pymc_calibrate.core.levels import Anchor, Tally
from pymc_calibrate.core.problem import new_seeds
from pymc_calibrate.core.statistics.base import Statistic
from pymc_calibrate.core.statistics.null import NullSampler


class HypothesisJob(Search[list[Anchor], Hypothesis]):
    """Finds the anchors among which a contour is highest within a hypothesis."""

    def __init__(
        self, statistic: Statistic, plan: Plan, rng: np.random.Generator, hypothesis: Hypothesis
    ) -> None:
        ranges = np.isfinite(hypothesis[1:]).any(axis=0) & (hypothesis.low < hypothesis.high)
        expected = [Budget(plan.draws).full] * (1 + int(ranges.sum()))
        super().__init__(statistic, plan, rng, hypothesis, [], expected)
        if statistic.accepts(hypothesis):
            self.bounded_by = None

    def run(self, sampler: Samplers) -> None:
        calibrator = self.calibrator(sampler)
        self.outcome.result = calibrator.geometry.probe(self.question, calibrator)


class PointJob(Search[list[Anchor], Array]):
    """Evaluates the p-value function at one point. Its plan has no search."""

    def run(self, sampler: Samplers) -> None:
        own = sampler(self.statistic.fresh())
        self.outcome.result = [pointwise(own, self.question, self.plan.draws, self.rng)]


def pointwise(
    sampler: NullSampler, point: Array, draws: int, rng: np.random.Generator, alpha: float = 1.0
) -> Anchor:
    """Return the p-value at one point, with no search. It is rough if it surely exceeds `alpha`."""
    statistic, geometry = sampler.statistic, sampler.statistic.geometry
    threshold = geometry.threshold(place := geometry.place_of(point))
    if statistic.is_level(place):
        return Anchor(threshold, Tally(draws, 0, draws), point)
    if statistic.vanishes:
        return Anchor(0.0)
    for look in looks(sampler.near(point), point, threshold, new_seeds(rng, draws)):
        if look.tally and is_above(look.tally, alpha):
            break
    return look
