"""The score of a calibrated test: its statistic's root, which a whole test turns into a p-value."""

from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from pymc_calibrate.core.arrays import Array
from pymc_calibrate.core.calibration.precision import BoundBudget, Budget, expected_refits
from pymc_calibrate.core.calibration.walk import quantile
from pymc_calibrate.core.fitting.estimators import MLE
from pymc_calibrate.core.fitting.fit import Fit
from pymc_calibrate.core.fitting.mode import NoModeError, scattered
from pymc_calibrate.core.geometry.base import Hypothesis
from pymc_calibrate.core.geometry.space import Plan
from pymc_calibrate.core.jobs.base import Samplers
from pymc_calibrate.core.jobs.hypothesis import HypothesisJob
from pymc_calibrate.core.jobs.pipeline import Pipeline
from pymc_calibrate.core.levels import UnreachableError
from pymc_calibrate.core.planning.score import SURE, Needed, Score
from pymc_calibrate.core.statistics.base import MarginalStatistic
from pymc_calibrate.core.statistics.marginal_fab import MarginalFAB
from pymc_calibrate.core.statistics.one_sided import OneSided, to_score


class Test(NamedTuple):
    """A hypothesis, the side of a one-sided alternative or 0, a level, and how it is calibrated."""

    hypothesis: Hypothesis
    side: int
    alpha: float
    plan: Plan


class SignificanceScore(Score):
    """The hypothesis is a point, or a range of one scalar."""

    estimator = MLE
    first_checks, most_checks = 4, 32

    def __init__(self, fit: Fit, test: Test) -> None:
        super().__init__(fit, test.hypothesis.foci)
        if fit.problem.discrete:  # Its critical values jump, and a few would often agree by chance.
            self.first_checks = self.most_checks // 2
        self.test, (_, low, high), plan = test, test.hypothesis, test.plan
        both, self._starts = MarginalFAB(fit, self.foci), {}
        for sign, end in ({0: low} if (low == high).all() else {-1: low, 1: high}).items():
            if np.isfinite(end).all():
                if (solved := both.profile(end)) is None:
                    raise UnreachableError(end)
                self._starts[sign] = solved[1]
        usual = np.sqrt(both.large_sample_threshold(test.alpha))
        self.threshold = float(-ndtri(test.alpha) if test.side else usual)
        bound = BoundBudget(plan.draws, plan.outside_prob).at(plan.outside_prob)
        self.check_refits = expected_refits(plan, [bound, Budget(plan.draws).full])

    def _statistic(self, fit: Fit) -> MarginalStatistic:
        both = MarginalFAB(fit, self.foci)
        return OneSided(both, self.test.side) if self.test.side else both

    def _as_score(self, roots: Array | float) -> Array:
        return to_score(roots) if self.test.side else np.asarray(roots)

    def scores(self, points: Array, datasets: Array) -> Array:
        statistic, found = self._statistic(self.fit), []
        for sign, start in self._starts.items():
            values, _, modes = statistic.refits(start, datasets, self.preconditioner(start))
            errors = statistic.values(modes) - statistic.values(start[None])
            within = (sign * errors[:, 0] < 0) & (not self.test.side)
            found.append(np.where(within, 0.0 * values, self._as_score(np.sqrt(values))))
        return np.max(found, axis=0)

    def needed(
        self, point: Array, dataset: Array, sampler: Samplers, rng: np.random.Generator
    ) -> Needed:
        (hypothesis, _, alpha, plan), problem = self.test, self.fit.problem.tempered(1.0)
        try:
            fit = MLE.find(problem.with_observed(dataset), scattered(point, rng), rng)[0]
            job = HypothesisJob(self._statistic(fit), plan, rng, hypothesis)
            Pipeline([job], rng.spawn(1)[0]).run_here(sampler)
        except (NoModeError, UnreachableError):
            return Needed(SURE)
        own, anchors = self.scores(point[None], dataset[None])[0], job.outcome.result
        best = max(anchors, key=lambda anchor: anchor.level)
        if best.roots is None:  # Nothing was simulated, as where the bound misses the hypothesis.
            rejects = best.level + job.plan.added <= alpha
            return Needed(min(self.threshold, own - 1e-6) if rejects else max(self.threshold, own))
        if (level := alpha - job.plan.added - best.failed) * (best.roots.size + 1) < 1.0:
            return Needed(SURE)
        roots = np.array([quantile(best.roots, level), np.sqrt(best.threshold)])
        wanted, reached = self._as_score(roots)
        return Needed(own + wanted - reached)
