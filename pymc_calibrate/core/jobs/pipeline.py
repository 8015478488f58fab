"""The one way from questions to answers: find each fit's bound, then search within it."""

from collections.abc import Callable, Iterator, Sequence
from copy import deepcopy
from dataclasses import replace
from typing import Any

import numpy as np

from pymc_calibrate.core.calibration.bound import find_bound
from pymc_calibrate.core.calibration.precision import BoundBudget, Budget
from pymc_calibrate.core.fitting.fit import Fit
from pymc_calibrate.core.geometry.space import Bound, Plan
from pymc_calibrate.core.jobs.base import Job, Samplers, Search
from pymc_calibrate.core.statistics.likelihood_ratio import LikelihoodRatio


class BoundJob(Search[Bound | None, Budget]):
    """Finds the likelihood region that misses the truth with at most the plan's `outside_prob`."""

    def __init__(self, fit: Fit, plan: Plan, rng: np.random.Generator) -> None:
        budget = BoundBudget(plan.draws, plan.outside_prob)
        expected = [budget.at(plan.outside_prob)]
        super().__init__(LikelihoodRatio(fit), plan, rng, budget, None, expected)

    def run(self, sampler: Samplers) -> None:
        self.outcome.result = find_bound(self.calibrator(sampler), self.question)


class Pipeline:
    """Some jobs, and the searches for the `bounds` that they need, which each start from `rng`."""

    def __init__(self, jobs: Sequence[Job[Any]], rng: np.random.Generator) -> None:
        plans = {job.bounded_by: job.plan for job in jobs if job.bounded_by}
        self.bounds = {fit: BoundJob(fit, plan, deepcopy(rng)) for fit, plan in plans.items()}
        self.jobs = [*self.bounds.values(), *jobs]

    @property
    def n_refits(self) -> int:
        """The refits made so far."""
        return sum(job.outcome.n_refits for job in self.jobs)

    def run_here(self, sampler: Samplers) -> None:
        """Run the jobs in turn, as a part of another."""
        for stage in self.stages(lambda _: None):
            for job in stage:
                job.run(sampler)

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
