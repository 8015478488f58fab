"""The one way from questions to answers: find each fit's bound, then search within it."""

from collections.abc import Callable, Iterator, Sequence
from copy import deepcopy
from dataclasses import replace
from typing import Any

import numpy as np
from scipy.stats import chi2

from pymc_calibrate.core.calibration.contour import Contour, crossing, walk
from pymc_calibrate.core.geometry.space import Bound, farthest_points
from pymc_calibrate.core.jobs.base import Job, Samplers, Search
from pymc_calibrate.core.statistics.likelihood_ratio import LikelihoodRatio


class BoundJob(Search[Bound | None, float]):
    """Finds the likelihood region that misses the truth with at most the given probability."""

    def run(self, sampler: Samplers) -> None:
        calibrator, outside_prob = self.calibrator(sampler), self.question
        contour, path = Contour(), calibrator.geometry.path()
        # A strong prior can leave B so small that the region would hardly hold the MAP.
        least = float(chi2.isf(outside_prob, 1))
        walk(contour, calibrator, path, outside_prob, np.sqrt(least), ladder=())
        # Interpolation is safe once an anchor on each side of the crossing lies near it.
        for _ in range(3):
            limit, level = crossing(contour, calibrator.statistic, outside_prob)
            position = float(np.sqrt(max(limit, least)))
            gap = min(abs(at / position - 1) for at in contour.searched)
            if level > outside_prob or gap < 0.08:
                break
            contour.add(calibrator, path, position)
        limit, level = crossing(contour, calibrator.statistic, outside_prob)
        limit, likelihood = max(limit, least), calibrator.space.likelihood
        failed = contour.anchors[contour.searched[-1]].failed
        far = farthest_points(likelihood, limit)
        self.outcome.result = Bound(likelihood, limit, level, far, outside_prob, failed)


class Pipeline:
    """Some jobs, and the searches for the `bounds` that they need, which each start from `rng`."""

    def __init__(self, jobs: Sequence[Job[Any]], rng: np.random.Generator) -> None:
        plans = {job.bounded_by: job.plan for job in jobs if job.bounded_by}
        self.bounds = {
            fit: BoundJob(LikelihoodRatio(fit), plan, deepcopy(rng), plan.outside_prob, None, 2)
            for fit, plan in plans.items()
        }
        self.jobs = [*self.bounds.values(), *jobs]

    @property
    def n_refits(self) -> int:
        """The refits made so far."""
        return sum(job.outcome.n_refits for job in self.jobs)

    def stages(self, on_bound: Callable[[Bound], None]) -> Iterator[list[Job[Any]]]:
        """Yield the jobs that can run side by side. The caller runs each list before the next."""
        yield [job for job in self.jobs if job.bounded_by is None]
        later = []
        for fit, first in self.bounds.items():
            if (bound := first.outcome.result) is not None:
                on_bound(bound)
                for job in (job for job in self.jobs if job.bounded_by is fit):
                    job.plan = replace(job.plan, bound=bound)
                    later.append(job)
        if later:
            yield later
