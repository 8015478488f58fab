"""One replication of a study: simulate, analyse as a user would, and test."""

from contextlib import suppress
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from pymc_calibrate.core.arrays import Array
from pymc_calibrate.core.calibration.calibrator import Calibrator
from pymc_calibrate.core.calibration.decision import Glance
from pymc_calibrate.core.calibration.precision import Budget, expected_refits
from pymc_calibrate.core.checks.hmc import sample_posterior
from pymc_calibrate.core.fitting.estimators import MAP, Estimator
from pymc_calibrate.core.fitting.fit import Fit
from pymc_calibrate.core.fitting.mode import NoModeError, scattered
from pymc_calibrate.core.geometry.base import Hypothesis
from pymc_calibrate.core.geometry.space import Plan
from pymc_calibrate.core.jobs.base import Job, Samplers, Search, stream
from pymc_calibrate.core.jobs.hypothesis import pointwise
from pymc_calibrate.core.jobs.pipeline import Pipeline
from pymc_calibrate.core.levels import Anchor, UnreachableError
from pymc_calibrate.core.problem import Focus, Problem, evaluate_foci, new_seeds
from pymc_calibrate.core.statistics.base import Statistic
from pymc_calibrate.core.statistics.null import NullSampler


class Target(NamedTuple):
    """A statistic of some scalars, and what it tests: by default, the truth."""

    kind: type[Statistic]
    foci: tuple[Focus, ...]
    hypothesis: Hypothesis | None = None


@dataclass(frozen=True)
class Study:
    """What all replications share. With an `alpha`, a value that surely exceeds it is rough."""

    problem: Problem
    initial_point: Array
    targets: tuple[Target, ...]
    plan: Plan
    posterior: bool
    seed: int
    alpha: float | None = None

    @property
    def methods(self) -> list[str]:
        """The methods that are compared."""
        return ["calibrated", "asymptotic", "pointwise", *["posterior"] * self.posterior]


class Record(NamedTuple):
    """What one target gave on one data set, named as in checkpoints. Lists are by method."""

    possibility: list[float]
    mcse: list[float]
    failed_refits: float = np.nan
    at_edge: float = np.nan
    no_mode: float = np.nan
    converged: bool = False
    failure: str = ""


def replicate(
    problem: Problem, start: Array, truth: Array, rng: np.random.Generator, estimator: Estimator
) -> Fit:
    """Simulate a data set at the truth and fit it from the starts that a user would have."""
    [observed] = problem.simulate(truth, new_seeds(rng, 1))
    return estimator.find(problem.with_observed(observed), scattered(start, rng), rng)[0]


class _Test(NamedTuple):
    """A hypothesis or None for the truth, the truth, any posterior draws, and the study's α."""

    hypothesis: Hypothesis | None
    truth: Array
    draws: Array | None
    alpha: float | None


class _TestJob(Search[Record | None, _Test]):
    """Tests a hypothesis. The pointwise method is told the truth, and tests that."""

    def _anchors(self, calibrator: Calibrator) -> list[Anchor]:
        geometry, (hypothesis, truth, _, _) = calibrator.geometry, self.question
        if hypothesis is None:
            # The search learns of the truth only what a user's question would tell it: its place.
            return [calibrator.at(geometry.place_of(truth))]
        return geometry.probe(hypothesis, calibrator)

    def glance(self, sampler: Samplers) -> None:
        """Finish now, with no bound and no search, if the level is plainly above α."""
        if (alpha := self.question.alpha) is None:
            return
        added = self.plan.outside_prob if self.bounded_by else 0.0
        own, rng = sampler(self.statistic.fresh()), self.rng.spawn(1)[0]
        glance = Glance(own, self.plan, rng, max(alpha - added, 0.0))
        with suppress(UnreachableError):
            threshold = self._anchors(glance)[0].threshold
            if glance.settled:
                self._record(sampler(glance.statistic), threshold, glance.settled, added)

    def run(self, sampler: Samplers) -> None:
        anchors = self._anchors(calibrator := self.calibrator(sampler))
        best = max(anchors, key=lambda anchor: anchor.level)
        self._record(sampler(calibrator.statistic), anchors[0].threshold, best, self.plan.added)

    def _record(self, sampler: NullSampler, threshold: float, best: Anchor, added: float) -> None:
        statistic, (hypothesis, truth, draws, alpha) = sampler.statistic, self.question
        if hypothesis is None:
            values = evaluate_foci(statistic.foci, truth, statistic.fit.problem.context)[0]
            hypothesis = Hypothesis(statistic.foci, values, values)
        exact = pointwise(sampler, truth, self.plan.draws, self.rng, alpha or 1.0)
        asymptotic = statistic.asymptotic(statistic.nearest(hypothesis), threshold)
        levels = [min(1.0, best.level + added), asymptotic, exact.level, np.nan]
        if draws is not None:
            levels[3] = statistic.posterior_level(hypothesis, threshold, draws)
        errors = [best.mcse, 0.0, exact.mcse, np.nan]
        self.outcome.result = Record(levels, errors, best.failed, *best.shares, best.converged)


class ReplicationJob(Job[list[Record]]):
    """Evaluates each method's contour for each target."""

    def __init__(self, study: Study, index: int, truth: Array, context: Array) -> None:
        plan, targets = study.plan, study.targets
        bounded = plan.search == "bounded" and any(target.kind.needs_bound for target in targets)
        each = expected_refits(plan, [Budget(plan.draws).full]) + plan.draws
        super().__init__([], (len(targets) + bounded) * each)
        self.study, self.index, self.truth, self.context = study, index, truth, context

    def _stream(self, *names: object) -> np.random.Generator:
        return stream(self.study.seed, "replication", self.index, *names)

    def fit(self, estimator: Estimator = MAP) -> Fit:
        """Simulate this replication's data set, and fit it."""
        problem, start = self.study.problem.with_context(self.context), self.study.initial_point
        return replicate(problem, start, self.truth, self._stream("data"), estimator)

    def _blank(self, failure: str) -> Record:
        values = [np.nan] * len(self.study.methods)
        return Record(values, list(values), failure=failure)

    def _records(self, sampler: Samplers) -> list[Record]:
        study, draws, jobs = self.study, None, []
        needed = sorted({target.kind.estimator for target in study.targets}, reverse=True)
        fits = {estimator: self.fit(estimator) for estimator in needed}
        if study.posterior:
            with suppress(NoModeError):  # The sampler needs a MAP, which the targets may not.
                draws = sample_posterior(fits.get(MAP) or self.fit(), self._stream("posterior"))
        for row, (kind, foci, hypothesis) in enumerate(study.targets):
            statistic, rng = kind(fits[kind.estimator], foci), self._stream("target", row)
            question = _Test(hypothesis, self.truth, draws, study.alpha)
            jobs.append(job := _TestJob(statistic, study.plan, rng, question, None))
            job.glance(sampler)
        unsettled = [job for job in jobs if job.outcome.result is None]
        Pipeline(unsettled, self._stream("bound")).run_here(sampler)
        count = len(study.methods)
        found = (job.outcome.result for job in jobs)
        return [Record(row.possibility[:count], row.mcse[:count], *row[2:]) for row in found if row]

    def run(self, sampler: Samplers) -> None:
        count = len(self.study.targets)
        try:
            self.outcome.result = self._records(sampler)
        except NoModeError as error:
            self.outcome.result = [self._blank(f"no mode: {error.defect}")] * count
        except UnreachableError:
            self.outcome.result = [self._blank("no mode given the true value")] * count
